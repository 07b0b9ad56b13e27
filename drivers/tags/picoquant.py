"""The T2 records of PicoQuant's HydraHarp 400 and MultiHarp, as their libraries hand them over.

From the top, a record has a "special" bit, 6 bits of channel and 25 of time (PicoQuant's `tttrmode` demos).
"""

import numpy as np
from numpy.typing import NDArray

from drivers.tags.stream import Tags

SYNC_CHANNEL = 0
"""The number given to the sync input. The other inputs count from 1, as on the front panel."""
TIME_BITS = 25
SYNC = 0b1_000000
OVERFLOW = 0b1_111111


class T2Decoder:
    """Decodes the records of one measurement, chunk by chunk."""

    def __init__(self, tick_ps: int) -> None:
        self._tick_ps = tick_ps
        self._overflows = 0

    def __call__(self, records: NDArray[np.uint32]) -> Tags:
        """Return the clicks among the next records, those on the sync input included."""
        kinds = records >> TIME_BITS
        ticks = (records & ((1 << TIME_BITS) - 1)).astype(np.int64)
        # An overflow's time says how many it stands for. Old firmware leaves it 0, which means one.
        overflows = self._overflows + np.cumsum(np.where(kinds == OVERFLOW, np.maximum(ticks, 1), 0))
        self._overflows = int(overflows[-1]) if len(records) else self._overflows
        clicks = kinds <= SYNC
        channels = np.where(kinds == SYNC, SYNC_CHANNEL, kinds + 1)
        return Tags.of(((overflows << TIME_BITS) + ticks)[clicks] * self._tick_ps, channels[clicks])

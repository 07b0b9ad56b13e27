"""PicoQuant's 32-bit records, as its libraries hand them over and as its PTU files hold them.

From the top, a record has a channel, in T3 mode a fine time, and a counter of ticks (T2) or of sync pulses
(T3). The layouts are those of PicoQuant's `tttrmode` and `Read_PTU` demos.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from drivers.tags.stream import Tags

SYNC_CHANNEL = 0
"""The number given to the sync input. The other inputs count from 1, as on the front panel."""

_SPECIAL, _OVERFLOW = 0b1_000000, 0b1_111111
_PICOHARP_SPECIAL = 0b1111


class RecordLayout(NamedTuple):
    """Where the fields of a record lie, and how its counter overflows."""

    counter_bits: int
    fine_bits: int
    overflow_counts: int
    numbers_overflows: bool = True
    """Whether the counter field of an overflow record says how many overflows it stands for."""

    @property
    def is_picoharp_300(self) -> bool:
        """Its channel has 4 bits. The other devices have 6, below a bit that marks special records."""
        return self.counter_bits + self.fine_bits == 28


T2 = RecordLayout(25, 0, 1 << 25)
_T3 = RecordLayout(10, 15, 1 << 10)
RECORD_LAYOUTS = {
    0x00010203: RecordLayout(28, 0, 210_698_240, numbers_overflows=False),  # PicoHarp 300
    0x00010303: RecordLayout(16, 12, 1 << 16, numbers_overflows=False),
    0x00010204: RecordLayout(25, 0, 33_552_000, numbers_overflows=False),  # HydraHarp, version 1
    0x00010304: _T3._replace(numbers_overflows=False),
    # HydraHarp, TimeHarp 260 N and P, and MultiHarp or PicoHarp 330
    **dict.fromkeys((0x01010204, 0x00010205, 0x00010206, 0x00010207), T2),
    **dict.fromkeys((0x01010304, 0x00010305, 0x00010306, 0x00010307), _T3),
}
"""By the record type in the header of a PTU file."""


class RecordDecoder:
    """Decodes the records of one measurement, chunk by chunk. T3 mode needs the time between sync pulses."""

    def __init__(self, layout: RecordLayout, tick_ps: int, sync_period_ps: float = 0.0) -> None:
        self._layout = layout
        self._tick_ps = tick_ps
        self._sync_period_ps = sync_period_ps
        self._overflows = 0

    def __call__(self, records: NDArray[np.uint32]) -> Tags:
        """Return the clicks among the next records, those on the sync input included."""
        layout = self._layout
        counter = (records & ((1 << layout.counter_bits) - 1)).astype(np.int64)
        clicks, channels, is_overflow = self._kinds(records)
        # Old firmware leaves the number of overflows 0, which means one.
        steps = np.where(is_overflow, np.maximum(counter, 1) if layout.numbers_overflows else 1, 0)
        overflows = self._overflows + np.cumsum(steps, dtype=np.int64)
        self._overflows = int(overflows[-1]) if len(records) else self._overflows
        counts = (overflows * layout.overflow_counts + counter)[clicks]
        if not layout.fine_bits:
            return Tags.of(counts * self._tick_ps, channels[clicks])
        fine_ps = self._fine(records[clicks]).astype(np.int64) * self._tick_ps
        return Tags.of(np.rint(counts * self._sync_period_ps).astype(np.int64) + fine_ps, channels[clicks])

    def _kinds(self, records: NDArray[np.uint32]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """Return which records are clicks, their channels, and which are overflows. The rest are markers."""
        layout = self._layout
        top = records >> (layout.counter_bits + layout.fine_bits)
        if layout.is_picoharp_300:
            markers = (self._fine(records) if layout.fine_bits else records) & 0b1111
            return top != _PICOHARP_SPECIAL, top, (top == _PICOHARP_SPECIAL) & (markers == 0)
        clicks = top < _SPECIAL if layout.fine_bits else top <= _SPECIAL  # T3 has no records of the sync
        return clicks, np.where(top == _SPECIAL, SYNC_CHANNEL, top + 1), top == _OVERFLOW

    def _fine(self, records: NDArray[np.uint32]) -> NDArray[Any]:
        return records >> self._layout.counter_bits & ((1 << self._layout.fine_bits) - 1)

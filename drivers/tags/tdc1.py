"""The timestamp stream of the S-Fifteen TDC1.

An event is a little-endian 32-bit word: 27 bits of time, a bit that marks a filler, and 4 bits for the inputs
that fired. Fillers come twice in each turn of the time counter, and may have an input's bit set.
"""

import numpy as np

from drivers.tags.stream import DisorderError, Tags, Unwrapper, from_masks

TICK_PS = 2000
TIME_BITS = 27
WORD_BYTES = 4
FILLER = 0b10000
_LONGEST_STEP = (1 << (TIME_BITS - 1)) + (1 << 16)  # from one filler to the next, with room to spare


class Tdc1Decoder:
    """Decodes one stream, chunk by chunk. A step back of more than `disorder_ps` is a fault."""

    def __init__(self, disorder_ps: int = 0) -> None:
        self._unwrap = Unwrapper(TIME_BITS, disorder_ps // TICK_PS)

    def __call__(self, data: bytes) -> Tags:
        """Return the clicks in the next whole words. `DisorderError` means that they are not events."""
        words = np.frombuffer(data, "<u4").astype(np.int64)
        before = self._unwrap.last
        ticks = self._unwrap(words >> 5)
        steps = np.diff(ticks) if before is None else np.diff(ticks, prepend=before)
        if (steps > _LONGEST_STEP).any():
            raise DisorderError("the times of the tags jump, as they do when bytes are lost or changed")
        clicks = words & FILLER == 0
        return from_masks(ticks[clicks] * TICK_PS, words[clicks])

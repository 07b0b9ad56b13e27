"""The engine's inner loops. Importing this module compiles them, or loads them from numba's cache on disk.

Whether a tag has a neighbour is as hard to predict as a coin, so the loops keep lists in place of branches.
Their indices are unsigned, which spares numba its test for negative ones.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from drivers.tags.stream import Times

_BLOCK = 2048
_MARGIN = 1 << 56
_LARGEST = (1 << 63) - 1

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(signature: str) -> Callable[[Function], Function]:
    def compile_now(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(signature, cache=True, nogil=True)(function))
        except (RuntimeError, OSError):  # no cache folder can be written, or the disk is full
            return cast(Function, numba.njit(signature, nogil=True)(function))

    return compile_now


@_compiled("void(u2[::1], u2[::1], i8[::1])")
def count_singles(channels: NDArray[np.uint16], wanted: NDArray[np.uint16], singles: Times) -> None:
    """Add the tags on each wanted channel to its singles."""
    for place, channel in enumerate(wanted):
        found = np.uint32(0)
        for index in range(len(channels)):
            found = np.uint32(found + (channels[uint64(index)] == channel))
        singles[place] += found


@_compiled("UniTuple(i8, 2)(i8[::1], i8)")
def disorder_of(times: Times, latest: int) -> tuple[int, int]:
    """Return the most by which a time is earlier than one before it or than `latest`, and the new latest.

    Times so extreme that their differences could overflow, as in a damaged file, count as endless disorder.
    """
    signs = (times[0] - latest) | (times[0] + _MARGIN) | (times[0] + 2 * _MARGIN)
    for index in range(len(times) - 1):
        time = times[uint64(index + 1)]
        signs |= (time - times[uint64(index)]) | (time + _MARGIN) | (time + 2 * _MARGIN)
    if signs >= 0:  # none of those has its sign bit set
        return 0, times[-1]
    disorder = 0
    for time in times:
        if not -_MARGIN <= time <= _LARGEST - 2 * _MARGIN:
            return _LARGEST, latest
        latest = max(latest, time)
        disorder = max(disorder, latest - time)
    return disorder, latest


@_compiled("void(i8[::1], u2[::1], i8, i8, u2[:, ::1], i8[::1], i8, i8, i8[:, ::1])")
def bin_differences(
    times: Times,
    channels: NDArray[np.uint16],
    first: int,
    reach: int,
    rows: NDArray[np.uint16],
    starts: Times,
    width: int,
    spacing: int,
    counts: Times,
) -> None:
    """Bin the differences between each tag from `first` on and the tags before it, as far back as `reach`.

    The first tag must be out of every other's reach. `rows` gives the row of `starts` and `counts` for two
    channels; its last row and column stand for all higher channels.
    """
    highest = uint64(len(rows) - 1)
    span = uint64(spacing * (counts.shape[1] - 1) + width)
    per_spacing = 1.0 / spacing
    seekers = np.empty(_BLOCK, uint64)
    hit_rows, hit_offsets = np.empty(_BLOCK, uint64), np.empty(_BLOCK, np.int64)
    for block in range(first, len(times), _BLOCK):
        seeking = uint64(0)
        for index in range(block, min(block + _BLOCK, len(times))):
            seekers[seeking] = index
            seeking += uint64(times[uint64(index)] - times[uint64(index - 1)] <= reach)
        back = uint64(1)
        while seeking:
            still, hits = uint64(0), uint64(0)
            for place in range(seeking):
                later = seekers[place]
                earlier = later - back
                one, other = min(uint64(channels[earlier]), highest), min(uint64(channels[later]), highest)
                row = uint64(rows[one, other])
                offset = (times[later] - times[earlier]) * (2 * (one < other) - 1) - starts[row]
                hit_rows[hits], hit_offsets[hits] = row, offset
                hits += uint64(uint64(offset) < span)
                seekers[still] = later
                still += uint64(times[later] - times[earlier - uint64(1)] <= reach)
            for place in range(hits):
                offset = hit_offsets[place]
                column = np.int64((offset + 0.5) * per_spacing)  # exact, and quicker than a division
                counts[hit_rows[place], uint64(column)] += offset - column * spacing < width
            seeking, back = still, back + uint64(1)

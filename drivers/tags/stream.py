"""What a stream of time tags is, and the pieces that its decoders share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Times = NDArray[np.int64]

MOST_DISORDER_PS = 10_000_000
"""How much earlier than a tag before it a tag may be. A quTAG's tags are out of order by up to 0.1 µs."""


class Tags(NamedTuple):
    """A chunk of a stream: when each click came, and on which channel."""

    times_ps: Times
    channels: NDArray[np.uint16]

    @classmethod
    def of(cls, times_ps: Any, channels: Any) -> Self:
        """Make a chunk from any two sequences of integers."""
        return cls(
            np.require(times_ps, np.int64, ("C", "A", "W")), np.require(channels, np.uint16, ("C", "A", "W"))
        )

    def where(self, kept: NDArray[Any] | slice) -> "Tags":
        """Return the tags that a mask, a slice or a list of indices selects."""
        return Tags(self.times_ps[kept], self.channels[kept])


def joined(*chunks: Tags) -> Tags:
    """Return a copy of the chunks, one after another."""
    times_ps, channels = zip(*chunks, strict=True)
    return Tags(np.concatenate(times_ps), np.concatenate(channels))


Take = Callable[[Tags], None]
"""What a stream is handed to, chunk by chunk."""


@runtime_checkable
class Tagger(Protocol):
    """A counter that can also hand over the time of every click."""

    @property
    def tick_ps(self) -> int:
        """The step of its clock."""

    def stream(self, seconds: float, take: Take) -> float:
        """Hand one gate's tags to `take`, with no delays added, and return the gate time really used.

        The gate opens no earlier than this call. If tags were lost, `TransientError` is raised, and all
        that was handed over must be dropped.
        """


class DisorderError(ValueError):
    """Time runs backwards in a stream by more than a tagger's own disorder explains."""


class Unwrapper:
    """Turns the readings of a counter that overflows into times that go on growing.

    A step back of up to `disorder` ticks is a tag out of order, and any other is an overflow.
    """

    def __init__(self, bits: int, disorder: int = 0) -> None:
        self._mask = (1 << bits) - 1
        self._disorder = disorder
        self.last: int | None = None
        """The latest unwrapped reading."""

    def __call__(self, ticks: Times) -> Times:
        """Unwrap the next readings."""
        if not len(ticks):
            return ticks
        before = int(ticks[0]) if self.last is None else self.last
        steps = ((np.diff(ticks, prepend=before) + self._disorder) & self._mask) - self._disorder
        unwrapped: Times = before + np.cumsum(steps)
        self.last = int(unwrapped[-1])
        return unwrapped


def from_masks(times_ps: Times, masks: NDArray[Any]) -> Tags:
    """Make a tag for each input that fired in an event. Bits 0 to 3 of a mask are channels 1 to 4."""
    fired = np.flatnonzero(np.unpackbits(masks.astype(np.uint8)[:, None], axis=1, count=4, bitorder="little"))
    return Tags.of(times_ps[fired >> 2], (fired & 3) + 1)

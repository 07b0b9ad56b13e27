"""Notice a counter that repeats its last reading, or that never starts again from zero."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from drivers.protocols import Reading

_IMPOSSIBLE = math.log(1e-10)  # no run has nearly so many gates
_SHORT_GATE = 0.1  # of the gate before
_TELLING_COUNTS = 100
# Rises that are worth a look. A lone detector's counts often rise, as its analyser turns.
_RISES, _RISES_OF_ONE_CHANNEL = 2, 4


class CounterFault(NamedTuple):
    """What is wrong, and the first trial that it may have spoilt."""

    message: str
    first_trial: int


class CounterWatch:
    """Compares each gate's singles with those of the gate before. `count` takes a gate that is no trial."""

    def __init__(self, channels: Sequence[int], count: Callable[[float], Reading]) -> None:
        self._channels, self._count = channels, count
        self._counts: list[float] = []
        self._asked_s = self._log_chance = 0.0
        self._same_since = self._growing_since = self._rises = 0
        self._patience = _RISES if len(channels) > 1 else _RISES_OF_ONE_CHANNEL

    def fault_in(self, reading: Reading, asked_s: float, trial: int) -> CounterFault | None:
        """Take in the reading for a trial, and return the fault that it proves, if any."""
        counts, before, before_s = self._singles(reading), self._counts, self._asked_s
        self._counts, self._asked_s = counts, asked_s
        if counts == before:
            return self._repeated(counts)
        self._same_since, self._log_chance = trial, 0.0
        if not before or any(now < then for now, then in zip(counts, before, strict=True)):
            self._growing_since, self._rises = trial, 0
            return None
        longer = max(asked_s / before_s, 1.0)
        risen = sum(now - 3 * now**0.5 > longer * then for now, then in zip(counts, before, strict=True))
        self._rises += risen >= min(len(counts), 2)
        if self._rises < self._patience or sum(counts) < _TELLING_COUNTS:
            return None
        return self._kept_in_a_short_gate(reading)

    def _repeated(self, counts: list[float]) -> CounterFault | None:
        # No source gives a count of n more often than one whose mean is n: once in √(2πn) gates.
        self._log_chance -= sum(math.log(math.tau * each) for each in counts if each) / 2
        if self._log_chance > _IMPOSSIBLE:
            return None
        return CounterFault(
            "The counter gave exactly the same counts again, which the noise of real photons rules out. It "
            "has hung, or its driver returns an old reading.",
            self._same_since,
        )

    def _kept_in_a_short_gate(self, last: Reading) -> CounterFault | None:
        """Light may well grow for a while, but then a much shorter gate counts less."""
        self._rises, self._patience = 0, 4 * self._patience
        short = self._count(_SHORT_GATE * self._asked_s)
        has_one_length = last.seconds / 2 < short.seconds <= last.seconds
        if has_one_length or any(
            now < then for now, then in zip(self._singles(short), self._counts, strict=True)
        ):
            return None
        return CounterFault(
            "The counter's counts only ever grow, even in a much shorter gate, so it does not start each "
            "gate from zero. Its driver must clear it, or return the difference between two readings.",
            self._growing_since,
        )

    def _singles(self, reading: Reading) -> list[float]:
        return [reading.singles[channel] for channel in self._channels]

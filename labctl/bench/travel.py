"""How long a bench's mounts take for a move: at first as their drivers say, and then as measured."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Floats
from labctl.bench.description import Bench
from labctl.bench.drivers import mount_driver_of
from labctl.bench.instruments import mounts_by_role

SLOW_TURN_S = 0.25
"""With a longer `typical_turn_s`, short moves are worth planning for."""

_TYPICAL_TURN_DEG = 45.0
_TIMING_STD_S = 0.05
_PRIOR_STD = np.array([10.0, 3.0, 1.0])  # of the overhead in seconds, and of the two factors
_MOVES_TO_KNOW_A_FAULT = 5


class TravelTime:
    """A move takes an overhead, plus the longest turn, plus the others if the mounts move one after another.

    Each turn is first timed at its driver's speed. The overhead, and a factor on each of the other two
    terms, are fitted to the moves so far.
    """

    def __init__(self, bench: Bench, roles: Sequence[str]) -> None:
        mounts = mounts_by_role(bench)
        drivers = [mount_driver_of(mounts[name]) for name in roles]
        self._speeds_deg_s = np.array([driver.speed_deg_s for driver in drivers])
        self._factors = np.array([max(driver.overhead_s for driver in drivers), 1.0, 0.0])
        self._information = np.diag(_PRIOR_STD**-2)
        self._weighted = self._information @ self._factors
        self._moves = 0

    @property
    def typical_turn_s(self) -> float:
        """What a move of ordinary length takes beyond its overhead: the most that a short one can save."""
        return float(self.seconds(np.full(len(self._speeds_deg_s), _TYPICAL_TURN_DEG)) - self._factors[0])

    def seconds(self, turns_deg: ArrayLike) -> Floats:
        """Return the time of moves, given each mount's change of reading along the last axis."""
        return np.asarray(self._terms(turns_deg) @ self._factors)

    def learn(self, turns_deg: ArrayLike, seconds: float) -> None:
        """Take note of a move."""
        terms = self._terms(turns_deg)
        retried = self._moves >= _MOVES_TO_KNOW_A_FAULT and seconds > 3 * (terms @ self._factors) + 1
        if terms[1] == 0 or retried:
            return
        self._moves += 1
        self._information = self._information + np.outer(terms, terms) / _TIMING_STD_S**2
        self._weighted = self._weighted + terms * seconds / _TIMING_STD_S**2
        self._factors = np.linalg.solve(self._information, self._weighted).clip(min=0.0)

    def _terms(self, turns_deg: ArrayLike) -> Floats:
        turns_s = np.abs(turns_deg) / self._speeds_deg_s
        longest_s = turns_s.max(axis=-1)
        return np.stack([np.ones_like(longest_s), longest_s, turns_s.sum(axis=-1) - longest_s], axis=-1)

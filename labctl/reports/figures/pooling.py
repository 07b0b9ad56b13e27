"""Add up consecutive trials, so that a figure of a million trials is as clear as one of a hundred."""

import math

import numpy as np

from labctl.base.arrays import Floats, Integers
from labctl.records.progress import SHORTEST_OUTAGE_S
from labctl.records.reader import Columns

_MOST_POOLS = 200
_FEWEST_POOLS = 20


def after_outages(trials: Columns) -> Integers:
    """Return the indices of the trials that follow a pause or a fault."""
    busy_s = trials["seconds"] + np.nan_to_num(trials.get("move_s", np.zeros(1)))
    idle_s = np.diff(trials["time_s"]) - busy_s[1:]
    usual_s = np.median(idle_s) if idle_s.size else 0.0
    return 1 + np.flatnonzero(idle_s > SHORTEST_OUTAGE_S + 2 * usual_s)


class Pools:
    """Equal runs of consecutive trials. Given the photons, many faint trials make fewer, fuller pools.

    A new pool begins at each of the indices in `breaks`.
    """

    def __init__(
        self,
        trials: int,
        photons: float = math.inf,
        photons_each: float = 50.0,
        breaks: Integers | None = None,
    ) -> None:
        wanted = min(max(photons / photons_each, _FEWEST_POOLS), _MOST_POOLS)
        self.size = math.ceil(trials / wanted) if trials > 2 * _FEWEST_POOLS else 1
        """Trials in each pool; the last, and those next to a break, may have fewer."""
        self._breaks = np.empty(0, int) if breaks is None else breaks
        self._starts = np.union1d(np.arange(0, trials, self.size), self._breaks)
        self._sizes = np.diff(self._starts, append=trials)

    def sums(self, values: Floats) -> Floats:
        """Add along the first axis, which runs over the trials."""
        return np.add.reduceat(values, self._starts, axis=0)

    def means(self, values: Floats) -> Floats:
        """Average one value per trial."""
        return np.asarray(self.sums(values) / self._sizes)

    def with_gaps(self, pooled: Floats) -> Floats:
        """Put NaN at each break, so that no line is drawn across it."""
        return np.insert(pooled, np.searchsorted(self._starts, self._breaks), np.nan)

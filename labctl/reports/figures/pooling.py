"""Add up consecutive trials, so that a figure of a million trials is as clear as one of a hundred."""

import math

import numpy as np

from labctl.base.arrays import Floats

_MOST_POOLS = 200
_FEWEST_POOLS = 20


class Pools:
    """Equal runs of consecutive trials. Given the photons, many faint trials make fewer, fuller pools."""

    def __init__(self, trials: int, photons: float = math.inf, photons_each: float = 50.0) -> None:
        wanted = min(max(photons / photons_each, _FEWEST_POOLS), _MOST_POOLS)
        self.size = math.ceil(trials / wanted) if trials > 2 * _FEWEST_POOLS else 1
        """Trials in each pool; the last may have fewer."""
        self._starts = np.arange(0, trials, self.size)
        self._sizes = np.diff(self._starts, append=trials)

    def sums(self, values: Floats) -> Floats:
        """Add along the first axis, which runs over the trials."""
        return np.add.reduceat(values, self._starts, axis=0)

    def means(self, values: Floats) -> Floats:
        """Average one value per trial."""
        return np.asarray(self.sums(values) / self._sizes)

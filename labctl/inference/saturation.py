"""How scatter limits what one setting can teach: the simple picture by which a run is steered.

If scatter has x times the variance of a setting's shot noise, its n photons are worth n / (1 + x). The
result itself does not use this picture, but the whole likelihood of `labctl.inference.scattered`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Floats
from labctl.inference.observations import Observations

DARKEST_SHARE = 0.01  # a rough estimate of the state cannot promise a darker port


class ScatterLevel(NamedTuple):
    """The scatter of one setting, averaged over settings."""

    turn_variance: float
    """Of the analysers' axes, in square radians along one direction on the sphere."""
    gain_variance: float
    """Of the relative light at a detector."""

    def per_photon(self, share: float | Floats) -> float | Floats:
        """Return x for each photon offered, if a typical detector gets that share of them."""
        return self.turn_variance + self.gain_variance * share


class Discount:
    """Weighs down trials by the scatter that they share with the earlier ones at their setting."""

    def __init__(self, level: ScatterLevel) -> None:
        self.level = level
        self.photons = 0.0
        """All that were counted, at their full weight."""
        self._setting, self._excess = np.nan, 0.0

    def apply(self, trials: Observations, settings: ArrayLike, bloch: Floats) -> Observations:
        """Return the trials with the counts that they are worth. `settings` numbers their settings."""
        counts, variance = trials.counts, trials.variance
        analogue = variance > 0
        seen = np.where(analogue, counts**2 / np.where(analogue, variance, 1.0), counts).sum(axis=1)
        shares = trials.operators[..., 0] + trials.operators[..., 1:] @ bloch
        offered = seen / np.maximum(shares.sum(axis=1), DARKEST_SHARE)
        excess = offered * self.level.per_photon(np.maximum(shares.mean(axis=1), DARKEST_SHARE))

        settings = np.broadcast_to(settings, seen.shape)
        total = self._excess + np.cumsum(excess) - excess
        moved = settings != np.append(self._setting, settings[:-1])
        before = total - np.maximum.accumulate(np.where(moved, total, 0.0))
        self._setting, self._excess = settings[-1], before[-1] + excess[-1]

        weights = (1 / ((1 + before) * (1 + before + excess)))[:, None]
        self.photons += float(seen.sum())
        scale = np.where(analogue, 1.0, weights)
        return trials._replace(
            counts=counts * scale,
            exposure=trials.exposure * scale,
            background=trials.background * scale,
            variance=variance / weights,
        )

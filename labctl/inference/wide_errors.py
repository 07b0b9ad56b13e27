"""Error bars that allow for more than counting statistics, around the same estimate."""

import math
from functools import cached_property

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.estimate import Estimate
from labctl.inference.intervals import Quantity, summarise
from labctl.inference.merits import Merit
from labctl.inference.rank import doubtful_weights, rank_bias


class WideErrors:
    """An estimate's errors, judged by `samples` from a posterior that allows for some fault.

    They are never smaller than the estimate's own. If the fault has biased it, they include the bias.
    """

    def __init__(self, estimate: Estimate, samples: Floats) -> None:
        self._estimate = estimate
        self.samples = samples

    @cached_property
    def covariance(self) -> Floats:
        """The mean square error of the estimate's Bloch vector."""
        narrow = self._estimate.covariance
        shift = self.samples.mean(axis=0) - self._estimate.samples.mean(axis=0)
        excess, directions = np.linalg.eigh(np.cov(self.samples.T) + np.outer(shift, shift) - narrow)
        return np.asarray(narrow + (directions * np.maximum(excess, 0.0)) @ directions.T)

    def widen(self, merit: Merit, narrow: Quantity) -> Quantity:
        """Return a figure of merit with its wide error and interval, given the estimate's own."""
        values = merit.function(self.samples)
        if merit.curved:
            bias = merit.curvature_bias(self.samples, values)
        else:
            bias = rank_bias(doubtful_weights(self.samples), values)
        wide = summarise(narrow.value, values, merit.lowest, merit.highest, bias)
        shift = float(values.mean() - merit.function(self._estimate.samples).mean())
        std = max(math.hypot(wide.std, shift), narrow.std)
        return Quantity(narrow.value, std, min(wide.low, narrow.low), max(wide.high, narrow.high))

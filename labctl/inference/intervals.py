"""From posterior samples to a 95 % interval that can reach a bound such as purity 1."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.arrays import Floats

_TAILS = (0.025, 0.975)


@dataclass(frozen=True)
class Quantity:
    """A figure with its standard error and its 95 % interval."""

    value: float
    std: float
    low: float
    high: float


class Bound(NamedTuple):
    """An end of a quantity's range."""

    value: float
    constraints: int
    """How many of the state's coordinates must be just right to be there: 1 for a photon to be pure."""


def summarise(value: float, samples: Floats, lowest: Bound | None, highest: Bound | None) -> Quantity:
    """Return the samples' central interval, stretched to the estimate and to any bound within reach."""
    low, high = np.quantile(samples, _TAILS).tolist()
    width = high - low
    if lowest and low - lowest.value < _reach(lowest) * width:
        low, value = lowest.value, max(value, lowest.value)
    if highest and highest.value - high < _reach(highest) * width:
        high, value = highest.value, min(value, highest.value)
    return Quantity(value, float(samples.std()), min(low, value), max(high, value))


def _reach(bound: Bound) -> float:
    """Return the gap, in widths of the interval, that a state on the bound exceeds in 5 % of runs.

    No quantile ever equals the bound, though the truth may. The distance to it is then a sum of squares, one
    per constraint, so its posterior is a non-central chi-square whose non-centrality is itself a chi-square.
    """
    from scipy.special import chdtri, chndtrix  # slow to import, and a fit alone does not need it

    near, far = chndtrix(_TAILS, bound.constraints, chdtri(bound.constraints, 0.05))
    return float(near / (far - near))

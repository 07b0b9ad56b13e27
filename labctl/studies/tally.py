"""Running sums over a case's runs. Their size does not depend on how many runs there were."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labctl.base.arrays import Floats


@dataclass(frozen=True)
class Tally:
    """For each quantity, the sum of its values at each rung, and of their products between rungs."""

    runs: int = 0
    sums: dict[str, Floats] = field(default_factory=dict)
    products: dict[str, Floats] = field(default_factory=dict)
    axes: list[list[list[float]]] = field(default_factory=list)
    """For the first `Case.kept_axes` runs, the axis measured at each rung."""

    @classmethod
    def of(cls, values: dict[str, Floats], axes: list[list[list[float]]]) -> "Tally":
        """Sum up (runs, rungs) arrays."""
        sums = {name: each.sum(axis=0) for name, each in values.items()}
        products = {name: np.einsum("ni,nj->ij", each, each) for name, each in values.items()}
        return cls(len(next(iter(values.values()))), sums, products, axes)

    def __add__(self, later: "Tally") -> "Tally":
        sums = {name: self.sums.get(name, 0.0) + each for name, each in later.sums.items()}
        products = {name: self.products.get(name, 0.0) + each for name, each in later.products.items()}
        return Tally(self.runs + later.runs, sums, products, self.axes + later.axes)

    def mean(self, name: str, rung: int) -> float:
        """Return a quantity's mean over the runs."""
        return float(self.sums[name][rung]) / self.runs

    def std(self, name: str, rung: int) -> float:
        """Return the standard error of that mean."""
        return math.sqrt(max(self._covariance(name)[rung, rung], 0.0))

    def log_ratio(self, name: str, first: int, last: int) -> tuple[float, float]:
        """Return the logarithm of one mean over another, and its standard error: they may share runs."""
        low, high = self.mean(name, first), self.mean(name, last)
        gradient = np.array([-1 / low, 1 / high])
        variance = gradient @ self._covariance(name)[np.ix_([first, last], [first, last])] @ gradient
        return math.log(high / low), math.sqrt(max(variance, 0.0))

    def _covariance(self, name: str) -> Floats:
        means = self.sums[name] / self.runs
        return (self.products[name] / self.runs - np.outer(means, means)) / (self.runs - 1)

    def to_dict(self) -> dict[str, Any]:
        """Return the tally for JSON, which keeps every digit."""
        sums = {name: [each.tolist(), self.products[name].tolist()] for name, each in self.sums.items()}
        return {"runs": self.runs, "sums": sums, "axes": self.axes}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Tally":
        """Undo `to_dict`."""
        sums, products = (
            {name: np.array(pair[part], dtype=float) for name, pair in content["sums"].items()}
            for part in (0, 1)
        )
        return cls(int(content["runs"]), sums, products, list(content["axes"]))

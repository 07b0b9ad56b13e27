"""Fit a model to readings, with a covariance that covers any misfit.

Each Gauss-Newton step weighs the readings by the variances that the last one predicts (Fisher scoring).
For counts this converges to the Poisson maximum likelihood, and stays smooth where a port is dark.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import approx_fprime, lsq_linear
from scipy.special import chdtrc

from calibration.arrays import Floats
from calibration.errors import CalibrationError
from calibration.file import FitQuality
from calibration.readings import Readings

_MISFIT_P_VALUE = 1e-3
_MISFIT_SCALE = 1.5  # any real bench misfits a little at millions of photons, and the wider errors cover that
_MAX_STEPS = 100


class Unknown(NamedTuple):
    """A number to fit, and the Gaussian prior that holds it where the readings say nothing."""

    prior: float
    prior_std: float
    low: float = -math.inf
    high: float = math.inf


class Solution(NamedTuple):
    values: dict[str, float]
    covariance: Floats
    fit: FitQuality
    scatter: float
    """χ² over the degrees of freedom, in the readings' own units if their errors are unknown."""

    def covariance_of(self, names: Sequence[str]) -> tuple[tuple[float, ...], ...]:
        """Return the covariance of some unknowns, whatever the others may be."""
        indices = [list(self.values).index(name) for name in names]
        return tuple(map(tuple, self.covariance[np.ix_(indices, indices)].tolist()))

    def std(self, name: str) -> float:
        return math.sqrt(self.covariance_of([name])[0][0])

    def misfit(self, likely_causes: str) -> list[str]:
        """Return a warning if the readings scatter about the fit by more than their noise."""
        chi_square, freedom = self.fit.chi_square, self.fit.dof
        slight = self.fit.error_scale < _MISFIT_SCALE
        if chi_square is None or slight or chdtrc(freedom, chi_square) > _MISFIT_P_VALUE:
            return []
        return [
            f"The readings scatter {self.fit.error_scale:.1f} times as much as their noise explains "
            f"(χ² = {chi_square:.0f} for {freedom} degrees of freedom), and the errors were widened to "
            f"match. Likely causes: {likely_causes}."
        ]


def regress(
    readings: Readings,
    unknowns: Mapping[str, Unknown],
    predict: Callable[[dict[str, float], Floats], Floats],
    constraints: Callable[[dict[str, float]], Sequence[float]] = lambda values: (),
    *,
    whitening: Floats | None = None,
    start: Mapping[str, float] | None = None,
) -> Solution:
    """Fit ``predict(values, variance)`` to the readings. Each constraint should be 0 ± 1.

    If the readings scatter, the matrix `whitening` makes their standardised misses independent again.
    The covariance ignores bounds, so a parameter that ends on one keeps its full uncertainty.
    """
    prior, prior_std, low, high = np.array(list(unknowns.values())).T
    size = readings.values.size

    def values_at(offsets: Floats) -> dict[str, float]:
        return dict(zip(unknowns, (prior + prior_std * offsets).tolist(), strict=True))

    def residuals(offsets: Floats, variance: Floats) -> Floats:
        values = values_at(offsets)
        misses = (readings.values - predict(values, variance)) / np.sqrt(variance)
        flat = misses.ravel() if whitening is None else whitening @ misses.ravel()
        return np.concatenate([flat, offsets, constraints(values)])

    errors_known = readings.counted or readings.power_meter
    lowest, highest = (low - prior) / prior_std, (high - prior) / prior_std
    first = np.array([(start or {}).get(name, each.prior) for name, each in unknowns.items()])
    offsets = ((first - prior) / prior_std).clip(lowest, highest)
    expected = readings.values
    if start:
        expected = predict(values_at(offsets), readings.variance(expected))
    widening = 1.0 if errors_known else 1e-4 * float(readings.values.max())
    for steps in range(_MAX_STEPS):
        variance = readings.variance(expected, widening)
        before = residuals(offsets, variance)
        jacobian = approx_fprime(offsets, residuals, 1e-7, variance)
        step = lsq_linear(jacobian, -before, (lowest - offsets, highest - offsets), method="bvls").x
        # Weights and fit can chase each other where a port is nearly dark. Shorter steps end that.
        step *= min(1.0, 10 / (steps + 1))
        for _ in range(20):
            after = residuals(offsets + step, variance)
            if after @ after <= before @ before:
                break
            step /= 2
        offsets += step
        orthogonal, triangle = np.linalg.qr(jacobian)
        # A parameter that its prior holds costs the readings no freedom.
        freedom = readings.independent - float((orthogonal[:size] ** 2).sum())
        if freedom < 0.9:
            raise CalibrationError(
                f"There are too few settings for this fit: {len(readings.values)}. Measure at more angles."
            )
        widened_misses = after[:size].reshape(readings.values.shape)
        misses = widened_misses * np.sqrt(variance / readings.variance(expected))
        chi_square = float((misses**2).sum())
        expected = predict(values_at(offsets), variance)
        least = 1.0 if errors_known else 1e-12 * float(readings.values.max())
        used, widening = widening, max(widening * float((widened_misses**2).sum()) / freedom, least)
        if np.linalg.norm(jacobian @ step) < 0.02 and abs(widening / used - 1) < 0.02:
            break
    else:
        raise CalibrationError("The fit did not converge. Check that the light stayed the same throughout.")

    root = prior_std[:, None] * np.linalg.inv(triangle)
    per_gate = np.copysign(np.linalg.norm(misses, axis=1), misses[:, 0])
    if errors_known:
        quality = FitQuality(chi_square, round(freedom), math.sqrt(used), tuple(per_gate.round(2).tolist()))
    else:
        quality = FitQuality(None, round(freedom), 1.0, tuple((per_gate / math.sqrt(used)).round(2).tolist()))
    values = dict(zip(unknowns, (prior + prior_std * offsets).clip(low, high).tolist(), strict=True))
    return Solution(values, root @ root.T, quality, chi_square / freedom)

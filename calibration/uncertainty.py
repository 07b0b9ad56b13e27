"""How well a fit went, and how its covariance is carried into other results."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from calibration.arrays import Floats

Covariance = Sequence[Sequence[float]]


@dataclass(frozen=True)
class FitQuality:
    """How well the model describes the measurements."""

    chi_square: float | None
    """None for readings in arbitrary units, whose errors are judged by their scatter alone."""
    dof: int
    error_scale: float = 1.0
    """The factor by which the measurements' errors were widened to cover the misfit."""
    residuals: tuple[float, ...] = ()
    """For each gate in turn, the transmitted port's excess over the fit, in unwidened standard errors."""


def principal_steps(covariance: Covariance) -> Floats:
    """Return a row for each principal direction: one sigma along it. Their squares add up to variances."""
    if not covariance:
        return np.empty((0, 0))
    std, correlation = _correlation(covariance)
    variances, directions = np.linalg.eigh(correlation)
    return np.asarray((directions * np.sqrt(variances.clip(min=0))).T * std)


def covariance_fault(parameters: Sequence[str], covariance: Covariance, known: Collection[str]) -> str | None:
    """Say what makes the covariance of some of the `known` parameters unusable, if anything."""
    size = len(parameters)
    if len(set(parameters)) < size:
        return "a parameter is listed twice"
    if unknown := set(parameters) - set(known):
        return f"there is no parameter {min(unknown)!r}"
    if [len(row) for row in covariance] != [size] * size:
        return f"the covariance must have {size} rows of {size} numbers, one for each parameter"
    if size:
        with np.errstate(all="ignore"):  # A damaged entry can overflow.
            correlation = _correlation(covariance)[1]
        is_symmetric = np.abs(correlation).max() < 2 and np.allclose(correlation, correlation.T)
        if not is_symmetric or np.linalg.eigvalsh(correlation)[0] < -1e-6:
            return "the covariance must be symmetric and positive"
    return None


def _correlation(covariance: Covariance) -> tuple[Floats, Floats]:
    """Divide out the parameters' units, which span many orders of magnitude."""
    matrix = np.array(covariance)
    std = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.where(std > 0, std, 1.0)
    return std, matrix / np.outer(scale, scale)

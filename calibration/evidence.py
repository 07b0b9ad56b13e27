"""Decide which of several random effects the residuals of a fit ask for, and how large each is.

An effect adds ``size² × Z Zᵀ`` to the covariance of residuals that would otherwise be independent with
variance 1. Its evidence is the Bayes factor against leaving it out, with a log-normal prior on its size.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from calibration.arrays import Floats

_LOG_SIZES = np.linspace(-3.0, 6.0, 91)  # around the usual size, which is taken to be right to a factor e
_LOG_PRIOR = -(_LOG_SIZES**2) / 2 - np.logaddexp.reduce(-(_LOG_SIZES**2) / 2)
_MOST_PASSES = 8
_SETTLED = 0.1  # relative change of a size


class Effect(NamedTuple):
    """Something that may disturb the residuals."""

    shapes: Sequence[Floats]
    """The matrix Z, whose columns each get an independent amount. Of several, the likeliest is taken."""
    usual_size: float
    least_odds: float
    """The Bayes factor that it needs to be kept."""


class Finding(NamedTuple):
    """The evidence for an effect."""

    log_odds: float
    size: float
    """The root of the posterior mean of its variance."""
    shape: int


def weigh(effect: Effect, residuals: Floats, root: Floats | None = None, near: int | None = None) -> Finding:
    """Weigh one effect, given the Cholesky factor of the covariance without it, among shapes `near` one."""
    white = residuals if root is None else solve_triangular(root, residuals, lower=True, check_finite=False)
    variances = (effect.usual_size * np.exp(_LOG_SIZES)) ** 2
    findings = []
    for index, shape in enumerate(effect.shapes):
        if near is not None and abs(index - near) > 1:
            continue
        columns = shape if root is None else solve_triangular(root, shape, lower=True, check_finite=False)
        strengths, directions = np.linalg.eigh(columns.T @ columns)
        gains = 1 + np.outer(variances, strengths.clip(min=0))
        scores = (white @ columns @ directions) ** 2
        posterior = _LOG_PRIOR + (variances[:, None] * scores / gains - np.log(gains)).sum(axis=1) / 2
        log_odds = float(np.logaddexp.reduce(posterior))
        findings.append(Finding(log_odds, math.sqrt(np.exp(posterior - log_odds) @ variances), index))
    return max(findings)


def select(effects: Sequence[Effect], residuals: Floats, start: dict[int, Finding]) -> dict[int, Finding]:
    """Return the effects to keep, by their place in the list. Each is weighed in turn, given the others."""
    kept = dict(start)
    parts = {index: _covariance(effects[index], each) for index, each in kept.items()}

    def root_of_kept() -> Floats:
        return np.asarray(
            cholesky(sum(parts.values(), np.eye(len(residuals))), lower=True, check_finite=False)
        )

    # The likeliest come first, or an effect that only resembles the true one could take its place.
    first_root = root_of_kept()
    others = {i: weigh(each, residuals, first_root) for i, each in enumerate(effects) if i not in kept}
    turns = [*sorted(kept), *sorted(others, key=others.__getitem__, reverse=True)]
    for _ in range(_MOST_PASSES):
        settled, root = True, None
        for index in turns:
            effect, before = effects[index], kept.pop(index, None)
            if parts.pop(index, None) is not None or root is None:
                root = root_of_kept()
            found = weigh(effect, residuals, root, before and before.shape)
            if found.log_odds > math.log(effect.least_odds):
                kept[index], parts[index], root = found, _covariance(effect, found), None
                settled &= before is not None and abs(found.size / before.size - 1) < _SETTLED
            else:
                settled &= before is None
        if settled:
            break
    return kept


def _covariance(effect: Effect, found: Finding) -> Floats:
    columns = found.size * effect.shapes[found.shape]
    return np.asarray(columns @ columns.T)

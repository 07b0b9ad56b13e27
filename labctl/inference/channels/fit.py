"""The most likely Choi state, by Newton's method behind a barrier that keeps it positive."""

import math
from copy import copy

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import rho_from_bloch
from labctl.inference.barrier import barrier_derivatives
from labctl.inference.channels.forms import LOSS
from labctl.inference.channels.rates import RateEvidence
from labctl.inference.linearised import Linearised
from labctl.inference.observations import Observations

HEDGE = 0.5
"""The weight of log det ρ in the hedged fit, which stays off the edge and so has a finite information."""

_AT_THE_EDGE = 2e-4
_WEIGHT_RATIO = 8.0
_WITHIN_REACH = 10.0
_SETTLED = 1e-3  # of the barrier's weight, in log-likelihood still to gain
_MOST_STEPS = 200
_MOST_HALVINGS = 20


def free_components(lossy: bool) -> list[int]:
    """Return the components of the Choi state that are fitted: 15, or 12 if the trace is preserved."""
    return [index for index in range(15) if lossy or index not in LOSS]


def hedged_fit(data: Observations, rates: RateEvidence | None, start: Floats | None = None) -> Floats:
    """Return the hedged estimate. It preserves the trace unless `rates` is given; so must `start`."""
    return _maximise(data, rates, np.zeros(15) if start is None else start, HEDGE)


def likeliest_fit(data: Observations, rates: RateEvidence | None, hedged: Floats) -> Floats:
    """Return the maximum of the likelihood, by lowering the barrier of the hedged estimate."""
    return _maximise(data, rates, hedged, _AT_THE_EDGE)


def _maximise(data: Observations, rates: RateEvidence | None, start: Floats, final_weight: float) -> Floats:
    """Start with a barrier heavy enough for the distance to go, or the steps would jam at the curved edge."""
    model, weight = Linearised(data, start), final_weight
    newton = _Newton(model, rates)
    while newton.step(weight)[1] > _WITHIN_REACH * weight:
        weight *= _WEIGHT_RATIO
    for _ in range(_MOST_STEPS):
        step, gain = newton.step(weight)
        last = weight < 2 * final_weight
        moved = None if gain < (_SETTLED if last else 1.0) * weight else _stepped(model, rates, weight, step)
        if moved:
            model, newton = moved, _Newton(moved, rates)
        elif last:
            break
        else:
            weight /= _WEIGHT_RATIO
    return model.bloch


def _stepped(model: Linearised, rates: RateEvidence | None, weight: float, step: Floats) -> Linearised | None:
    """Take as much of a step as helps. Returns None if rounding hides any gain."""
    value, step = _objective(model, rates, weight), step * min(1.0, 0.9 * _reach(model.bloch, step))
    for halvings in range(_MOST_HALVINGS):
        trial = Linearised(model.data, model.bloch + step / 2**halvings)
        if _objective(trial, rates, weight) > value:
            return trial
    return None


def _reach(choi: Floats, step: Floats) -> float:
    """Return how many such steps lead to the edge of the positive matrices."""
    weights, vectors = np.linalg.eigh(rho_from_bloch(choi))
    scaled = vectors / np.sqrt(weights)
    fall = -np.linalg.eigvalsh(scaled.conj().T @ (rho_from_bloch(step) - np.eye(4) / 4) @ scaled)[0]
    return float(1 / fall) if fall > 0 else math.inf


def _objective(model: Linearised, rates: RateEvidence | None, weight: float) -> float:
    weights = np.linalg.eigvalsh(rho_from_bloch(model.bloch))
    if weights[0] < 1e-14:
        return -math.inf
    misfit = model.deviance() + (rates.chi_square(model.bloch) if rates else 0.0)
    return weight * float(np.log(weights).sum()) - misfit / 2


class _Newton:
    """The gradients and negated Hessians of the log-likelihood and the barrier, at one Choi state."""

    def __init__(self, model: Linearised, rates: RateEvidence | None) -> None:
        counts, self._free = model.data.counts, free_components(rates is not None)
        pull = (counts - model.expected) / np.where(model.variance > 0, model.variance, np.inf)
        observed = copy(model)
        if not model.data.variance.any():  # the counts' own curvature: an empty port has none
            observed.variance = model.expected**2 / np.maximum(counts, 1e-12)
        self._slope, self._curvature = np.tensordot(pull, model.gradients(), 2), observed.overlaps()
        if rates:
            self._slope[LOSS] += rates.slope(model.bloch)
            self._curvature[np.ix_(LOSS, LOSS)] += rates.information
        self._barrier_slope, lower = np.zeros(15), np.zeros((15, 15))
        barrier_derivatives(model.bloch, self._barrier_slope, lower)
        self._barrier_curvature = np.tril(lower) + np.tril(lower, -1).T

    def step(self, weight: float) -> tuple[Floats, float]:
        """Return the step for a barrier of that weight, and twice what it should gain."""
        free, step = self._free, np.zeros(15)
        slope = self._slope + weight * self._barrier_slope
        curvature = (self._curvature + weight * self._barrier_curvature)[free][:, free]
        step[free] = np.linalg.lstsq(curvature, slope[free], rcond=1e-15)[0]
        return step, float(slope @ step)

"""Draw states from the posterior that allows for the faults found."""

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.inference.causes.faults import Cause, port_faults
from labctl.inference.causes.fitting import Fit, covariance_root, fit_faults, whitened
from labctl.inference.causes.pooling import Trials
from labctl.inference.causes.search import Diagnosis
from labctl.inference.posterior import draw_confined
from labctl.inference.turning import turned_states

_FLAWED_OPTICS = {Cause.AXES, Cause.DETECTORS, Cause.LEAKAGE}
_SCENARIOS = 40
DRAWS_EACH, SETTLING_DRAWS = 45, 5


def draw_allowing_for(diagnosis: Diagnosis, rng: np.random.Generator) -> Floats:
    """Return Bloch vectors, drawn for each credible fit and for each size that its faults may have."""
    shares = np.diff(np.rint(_SCENARIOS * np.cumsum(diagnosis.weights)), prepend=0).astype(int)
    fits = [_with_port_faults(fit, diagnosis.trials) for fit in diagnosis.fits]
    return np.vstack(
        [
            _draw(fit, sizes, np.argsort(diagnosis.trials.progress), rng)
            for fit, share in zip(fits, shares, strict=True)
            for sizes in _spread_of_sizes(fit, share, rng).tolist()
        ]
    )


def _with_port_faults(fit: Fit, trials: Trials) -> Fit:
    """Uncalibrated optics seldom have just one flaw, and the one that was found can hide the others."""
    found = {fault.cause for fault in fit.point.faults}
    if trials.calibrated or not found & _FLAWED_OPTICS:
        return fit
    others = [fault for fault in port_faults(trials) if fault.cause not in found]
    return fit_faults(trials.data, fit, others) if others else fit


def _spread_of_sizes(fit: Fit, scenarios: int, rng: np.random.Generator) -> Floats:
    """Return (scenarios, faults) sizes, at evenly spaced quantiles of each posterior."""
    levels = (np.arange(scenarios) + 0.5) / max(scenarios, 1)
    return np.column_stack(
        [
            fault.prior[0][np.searchsorted(np.cumsum(chances), rng.permutation(levels))]
            for fault, chances in zip(fit.point.faults, fit.size_chances, strict=True)
        ]
    )


def _draw(fit: Fit, sizes: list[float], in_time: NDArray[np.intp], rng: np.random.Generator) -> Floats:
    point = fit.point
    root = covariance_root(point.spreads(sizes))
    residuals, gradients = whitened(root, point.residuals), whitened(root, point.gradients)
    slope, curvature = residuals @ gradients, gradients.T @ gradients
    states = draw_confined(point.bloch, slope, curvature, rng, SETTLING_DRAWS + DRAWS_EACH)[SETTLING_DRAWS:]
    left = residuals - (states - point.bloch) @ gradients.T
    # Turns are applied exactly, since a straight step from a nearly pure state would leave the sphere.
    for fault, amounts, size in zip(point.faults, point.amounts, sizes, strict=True):
        if fault.shared_turn:
            shape = len(states), *fault.columns.shape[1:3]
            states = turned_states(states, rng.normal(0, fault.shared_turn * size, shape))
        elif fault.shared_turns is not None:
            drawn = size * _standard_amounts(size * whitened(root, point.response(fault)), left, rng)
            states = turned_states(states, np.einsum("aik,dk->dai", fault.shared_turns, drawn))
        elif fault.cause == Cause.STATE_DRIFT:
            # The intervals should hold every state that it passed through, the first and the last included.
            moments = np.interp(rng.uniform(-1, 2, len(states)), (0, 1), (0, len(fault.columns) - 1))
            states = turned_states(states, -(fault.columns @ amounts)[in_time[moments.round().astype(int)]])
    return states


def _standard_amounts(response: Floats, left: Floats, rng: np.random.Generator) -> Floats:
    """Draw a fault's amounts, in units of its size, given each state's whitened residuals."""
    explained, directions = np.linalg.eigh(response.T @ response)
    noise = rng.standard_normal((len(left), len(explained))) * np.sqrt((1 - explained).clip(min=0))
    return np.asarray(left @ response + noise @ directions.T)

"""Maximise log L + weight × log det ρ over the states of one photon or two, with all else held fixed.

This is the compiled inner step of `labctl.inference.joint`, and the whole fit if nothing else is unknown.

A weight of ½ gives the hedged estimate, and a vanishing weight the exact maximum-likelihood one. Newton's
method jams against the edge of the state space when it starts far away at high counts, so the weight is
lowered step by step from the number of photons. Where the gradient vanishes, log L is within
weight × dimension of its maximum; `converged` reports that this condition was met.
"""

from typing import Any

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import Branch, branch, kernel, subroutine
from labctl.inference.barrier import pair_barrier, photon_barrier
from labctl.inference.binomial import binomial_derivatives, is_binomial
from labctl.inference.likelihood import general_derivatives, photons_seen
from labctl.inference.linalg import dot, factorise, solve
from labctl.inference.observations import Observations

HEDGE = 0.5
ALL_FREE: Any = np.int64(0)
"""In `pinned`, each bit that is set holds that Bloch component at 0."""
_VANISHING_WEIGHT = 1e-10
_VANISHING_EIGENVALUE = 1e-11  # any nearer to the edge, rounding swamps the barrier
_SMALL_EIGENVALUE = 1e-7  # any nearer, it may swamp a direction that the data leave free
_WEIGHT_STEP = 30.0
_DOMINANCE = 10.0
_NEWTON_STEPS = 60
_STARTS = 10
# Far from the top the true Hessian can be indefinite. Damping it more than is needed would stall the climb.
_PROFILED_SHARES = (1.0, 1 - 1e-8, 1 - 1e-6, 1 - 1e-5, 1 - 1e-4, 0.999, 0.99, 0.9, 0.0)
_TOLERANCE = 1e-3  # on the Newton decrement over the weight; the step taken after it squares the error


@subroutine
def fit_hedged(data: Observations, bloch: Floats, pinned: int = ALL_FREE) -> bool:
    """Write the hedged estimate into `bloch`, from a cold start; return whether it converged."""
    bloch.fill(0.0)
    weight = max(photons_seen(data), HEDGE)
    # Long looks at a dark setting can outweigh the photons seen, so that the path jumps to the edge and jams
    # there. A heavy barrier frees the state again, and this time on the right side of the sphere.
    for _ in range(_STARTS):
        if _follow_path(data, bloch, weight, HEDGE, pinned):
            return True
        weight = max(weight / 3, HEDGE)
    return False


@subroutine
def refit_hedged(data: Observations, bloch: Floats, pinned: int = ALL_FREE) -> bool:
    """Update a hedged estimate after more data has arrived; return whether it converged."""
    return _follow_path(data, bloch, HEDGE, HEDGE, pinned) or fit_hedged(data, bloch, pinned)


@subroutine
def remove_hedge(
    data: Observations, bloch: Floats, pinned: int = ALL_FREE, weight: float = _VANISHING_WEIGHT
) -> bool:
    """Lower a hedged estimate's weight, by default to the exact maximum; return whether it converged."""
    return _follow_path(data, bloch, HEDGE, weight, pinned)


@subroutine
def _follow_path(data: Observations, bloch: Floats, weight: float, last_weight: float, pinned: int) -> bool:
    pair, general = branch(len(bloch) > 3), branch(not is_binomial(data))
    return _climb(data, bloch, weight, last_weight, pinned, pair, general)


@kernel
def _climb(
    data: Observations,
    bloch: Floats,
    weight: float,
    last_weight: float,
    pinned: int,
    pair: Branch,
    general: Branch,
) -> bool:
    """Climb by Newton's method, and lower the barrier's weight each time the top is reached.

    Each step goes as far as stays physical and does not overshoot much. Overshoot is judged by the slope,
    since at 10⁹ counts rounding hides changes in log L itself.
    """
    size = len(bloch)
    # Index 0 is the likelihood, 1 the barrier, and 2 what profiling out the brightness takes away.
    slopes, curvatures = np.empty((2, size)), np.empty((3, size, size))
    step, moved, factor = np.zeros(size), np.empty(size), np.empty((size, size))
    steps_left, decrement, converged = _NEWTON_STEPS + 1, 0.0, False
    is_close = False
    length, shrink = 2e-12, 0.5  # the first step has no length, and only looks at the start
    while length > 1e-12 and steps_left > 0:
        for i in range(size):
            moved[i] = bloch[i] + length * step[i]
        if pair is None:
            margin = photon_barrier(moved, slopes[1], curvatures[1])
        else:
            margin = pair_barrier(moved, slopes[1], curvatures[1])
        if converged:  # its last, small step needs no further look at the data
            for i in range(size if margin > 0.0 else 0):
                bloch[i] = moved[i]
            return True
        if margin > 0.0:
            if general is None:
                binomial_derivatives(data, moved, slopes[0], curvatures[0], curvatures[2])
            else:
                general_derivatives(data, moved, slopes[0], curvatures[0], curvatures[2])
        if not (margin > 0.0 and dot(step, slopes[0]) + weight * dot(step, slopes[1]) >= -0.5 * decrement):
            length, shrink = length * shrink, max(shrink**2, 0.5)
            continue
        for i in range(size):
            bloch[i] = moved[i]
        if pair is not None:
            _pin(pinned, slopes, curvatures)
        length, shrink, steps_left = 1.0, 0.9, steps_left - 1
        decrement = _newton_step(slopes, curvatures, weight, weight, factor, step)
        if decrement <= _TOLERANCE * weight + _rounding_floor(curvatures, weight):
            if weight <= last_weight or (weight < HEDGE and margin < _VANISHING_EIGENVALUE):
                converged, steps_left = True, 1
                continue
            is_close |= weight <= HEDGE and margin < _SMALL_EIGENVALUE
            # With the old weight's curvature, the step follows the path of maxima to the new weight.
            old_weight, weight = weight, max(weight / _WEIGHT_STEP, last_weight)
            if _factorise_hessian(curvatures, -_DOMINANCE * old_weight, 1.0, factor):
                weight = last_weight  # the data outweigh the barrier in every direction, so it can go at once
            decrement = _newton_step(slopes, curvatures, weight, old_weight, factor, step)
            steps_left = _NEWTON_STEPS
    return is_close


@subroutine
def _pin(pinned: int, slopes: Floats, curvatures: Floats) -> None:
    """Cut some components off from the others, so that no step moves them."""
    for i in range(slopes.shape[1]):
        if pinned >> i & 1:
            slopes[0, i] = slopes[1, i] = 0.0
            for part in range(3):
                for j in range(slopes.shape[1]):
                    curvatures[part, i, j] = curvatures[part, j, i] = 0.0
            curvatures[0, i, i] = 1e3


@subroutine
def _newton_step(
    slopes: Floats, curvatures: Floats, weight: float, curvature_weight: float, factor: Floats, step: Floats
) -> float:
    """Write the Newton step, and return the decrement: twice the gain that it promises."""
    for profiled_share in _PROFILED_SHARES:
        if _factorise_hessian(curvatures, curvature_weight, profiled_share, factor):
            for i in range(len(step)):
                step[i] = slopes[0, i] + weight * slopes[1, i]
            solve(factor, step)
            return dot(step, slopes[0]) + weight * dot(step, slopes[1])
    return np.nan


@subroutine
def _factorise_hessian(curvatures: Floats, weight: float, profiled_share: float, factor: Floats) -> bool:
    """Write the Cholesky factor of the negated Hessian; return whether that is positive definite."""
    for i in range(len(factor)):
        for j in range(i + 1):
            factor[i, j] = (
                curvatures[0, i, j] + weight * curvatures[1, i, j] - profiled_share * curvatures[2, i, j]
            )
    return factorise(factor)


@subroutine
def _rounding_floor(curvatures: Floats, weight: float) -> float:
    """Return the decrement that is left when the state is right to its last digit."""
    trace = 0.0
    for i in range(curvatures.shape[1]):
        trace += curvatures[0, i, i] + weight * curvatures[1, i, i]
    return 1e-30 * trace

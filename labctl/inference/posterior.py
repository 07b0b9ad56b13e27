"""Draw states from the posterior, with the Bures distribution as the prior.

The log-likelihood is its quadratic expansion plus the exact remainder for every count whose mean the
posterior leaves uncertain by more than a percent or two. Those are few, so a million trials cost no more than
a hundred, and the dark ports of a nearly pure state keep their Poisson shape.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.base.kernel import Branch, branch, kernel, subroutine
from labctl.inference.barrier import barrier_terms, log_bures_density
from labctl.inference.linalg import dot

DRAWS = 4000
_STEPS_PER_DRAW = {3: 8, 15: 60}
_SHARP = 0.015
_MOST_SHARP_COUNTS = 300
_SERIES_BELOW = 0.1  # up to there, four terms give the remainder to a part in 10⁴


class Likelihood(NamedTuple):
    """A log-likelihood around a state of full rank, as a function of the state's `free` components."""

    centre: Floats
    free: NDArray[np.intp]
    slope: Floats
    curvature: Floats
    counts: Floats
    sensitivities: Floats
    """For each count, the gradient of the logarithm of its mean."""


def draw_posterior(likelihood: Likelihood, rng: np.random.Generator, draws: int | None = None) -> Floats:
    """Return (draws, 3 or 15) Bloch vectors."""
    centre, free, slope, curvature, counts, sensitivities = likelihood
    stiffness, directions = np.linalg.eigh(curvature)
    bending_down = directions * stiffness.clip(min=0) @ directions.T  # the rest must not cancel the barrier
    stiffness, directions = np.linalg.eigh(bending_down + barrier_terms(centre)[1][np.ix_(free, free)] / 2)
    spread = (directions / np.sqrt(np.maximum(stiffness, 1.0))).T  # about a standard deviation in each row
    uncertainty = np.linalg.norm(sensitivities @ spread.T, axis=1)
    sharp = np.argsort(-np.abs(counts) * uncertainty**3)[:_MOST_SHARP_COUNTS]
    sharp = sharp[(uncertainty[sharp] > _SHARP) & (counts[sharp] != 0)]
    into_bloch, size = np.eye(len(centre))[free], len(centre)
    return _walk(
        centre,
        slope @ into_bloch,
        into_bloch.T @ curvature @ into_bloch,
        counts[sharp],
        np.ascontiguousarray((sensitivities[sharp] @ into_bloch).T),
        spread @ into_bloch,
        draws or DRAWS,
        _STEPS_PER_DRAW[size],
        int(rng.integers(2**32)),
        branch(size > 3),
    )


@subroutine
def _beyond_parabola(counts: Floats, changes: Floats, rates: Floats, distance: float) -> float:
    """Return the sharp counts' exact remainder, at a distance along a line of their relative changes."""
    total = 0.0
    for row in range(len(counts)):
        change = changes[row] + distance * rates[row]
        if abs(change) < _SERIES_BELOW:
            total += counts[row] * change**3 * (1 / 3 - change * (1 / 4 - change * (1 / 5 - change / 6)))
        elif change > -1.0:
            total += counts[row] * (math.log1p(change) - change + 0.5 * change**2)
        else:
            return -math.inf
    return total


@kernel
def _walk(
    centre: Floats,
    slope: Floats,
    curvature: Floats,
    counts: Floats,
    sensitivities: Floats,
    spread: Floats,
    draws: int,
    steps_per_draw: int,
    seed: int,
    pair: Branch,
) -> Floats:
    """Slice-sample along random lines (Neal, Ann. Statist. 31, 705), scaled to the posterior's spread."""
    np.random.seed(seed)  # numba's own per-thread generator; NumPy's is untouched
    size = len(centre)
    samples = np.empty((draws, size))
    here, there, slope_here = centre.copy(), np.empty(size), slope.copy()
    amounts, direction, bend = np.empty(len(spread)), np.empty(size), np.empty(size)
    changes, rates = np.zeros(len(counts)), np.empty(len(counts))
    height = log_bures_density(here, pair)  # leaves out the parabola, which is measured from `here`
    for step in range(-draws * steps_per_draw // 20, draws * steps_per_draw):
        for k in range(len(amounts)):
            amounts[k] = np.random.standard_normal() / math.sqrt(len(amounts))
        _combine(amounts, spread, direction)
        _combine(direction, curvature, bend)
        _combine(direction, sensitivities, rates)
        rise, fall = dot(slope_here, direction), dot(bend, direction) / 2
        level = height - np.random.exponential(1.0)
        low = -8.0 * np.random.random()
        high = low + 8.0
        while high - low > 1e-9:
            distance = low + (high - low) * np.random.random()
            for i in range(size):
                there[i] = here[i] + distance * direction[i]
            reached = log_bures_density(there, pair)
            if reached > -math.inf:
                reached += _beyond_parabola(counts, changes, rates, distance)
            if reached + distance * (rise - distance * fall) > level:
                here, there, height = there, here, reached
                _advance(slope_here, -distance, bend)
                _advance(changes, distance, rates)
                break
            low, high = (distance, high) if distance < 0.0 else (low, distance)
        if step >= 0:
            for i in range(size):
                samples[step // steps_per_draw, i] = here[i]
    return samples


@subroutine
def _combine(amounts: Floats, rows: Floats, total: Floats) -> None:
    total.fill(0.0)
    for k in range(len(amounts)):
        for i in range(len(total)):
            total[i] += amounts[k] * rows[k, i]


@subroutine
def _advance(vector: Floats, distance: float, rate: Floats) -> None:
    for i in range(len(vector)):
        vector[i] += distance * rate[i]

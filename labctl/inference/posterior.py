"""Draw states from the posterior, with the Bures distribution as the prior.

The log-likelihood is its quadratic expansion plus the exact remainder for every count whose mean the
posterior leaves uncertain by more than a percent or two. Those are few, so a million trials cost no more than
a hundred, and the dark ports of a nearly pure state keep their Poisson shape.
"""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import Branch, branch, kernel, subroutine
from labctl.inference.barrier import barrier_derivatives, log_bures_density
from labctl.inference.likelihood import likelihood_derivatives
from labctl.inference.linalg import dot
from labctl.inference.linearised import Linearised

DRAWS = 4000
_STEPS_PER_DRAW = {3: 8, 15: 60}
_SHARP = 0.015
_MOST_SHARP_COUNTS = 300
_SERIES_BELOW = 0.1  # up to there, four terms give the remainder to a part in 10⁴


def draw_posterior(hedged: Linearised, rng: np.random.Generator, draws: int = DRAWS) -> Floats:
    """Return (draws, 3 or 15) Bloch vectors, given the model at the hedged estimate."""
    centre, size = hedged.bloch, len(hedged.bloch)
    slope, curvature, profiling = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    likelihood_derivatives(hedged.data, centre, slope, curvature, profiling)
    curvature = _symmetric(curvature - profiling)
    spread = _spread(centre, curvature)
    counts, sensitivities = _sharp_counts(hedged, spread)
    seed = int(rng.integers(2**32))
    return _walk(
        centre,
        slope,
        curvature,
        counts,
        sensitivities,
        spread,
        draws,
        _STEPS_PER_DRAW[size],
        seed,
        branch(size > 3),
    )


def draw_confined(
    centre: Floats, slope: Floats, curvature: Floats, rng: np.random.Generator, draws: int
) -> Floats:
    """Return Bloch vectors for a log-likelihood that is a parabola around a state of full rank."""
    size, spread, seed = len(centre), _spread(centre, curvature), int(rng.integers(2**32))
    no_sharp_counts = np.empty(0), np.empty((size, 0))
    return _walk(
        centre,
        slope,
        curvature,
        *no_sharp_counts,
        spread,
        draws,
        _STEPS_PER_DRAW[size],
        seed,
        branch(size > 3),
    )


def _spread(centre: Floats, curvature: Floats) -> Floats:
    """Return in rows the steps of about one standard deviation along the posterior's principal axes."""
    barrier = np.zeros_like(curvature)
    barrier_derivatives(centre, np.empty(len(centre)), barrier)
    stiffness, directions = np.linalg.eigh(curvature + _symmetric(barrier) / 2)
    return np.ascontiguousarray((directions / np.sqrt(np.maximum(stiffness, 1.0))).T)


def _symmetric(lower: Floats) -> Floats:
    return np.tril(lower) + np.tril(lower, -1).T


def _sharp_counts(hedged: Linearised, spread: Floats) -> tuple[Floats, Floats]:
    """Return the counts that need more than a parabola, and in columns the gradients of their log means."""
    data, gradients = hedged.data, hedged.gradients()
    poisson = (data.counts > 0) & (data.variance == 0) & (hedged.signal > 0)
    counts, sensitivities = data.counts[poisson], gradients[poisson] / hedged.expected[poisson][:, None]
    if data.steady_source and poisson.any():  # normalising by the total acts as one negative count
        total = hedged.signal.sum()
        counts = np.append(counts, -total)
        sensitivities = np.vstack([sensitivities, gradients.sum(axis=(0, 1)) / total])
    uncertainty = np.linalg.norm(sensitivities @ spread.T, axis=1)
    sharpest = np.argsort(-np.abs(counts) * uncertainty**3)[:_MOST_SHARP_COUNTS]
    sharpest = sharpest[uncertainty[sharpest] > _SHARP]
    return counts[sharpest], np.ascontiguousarray(sensitivities[sharpest].T)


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
    amounts, direction, bend = np.empty(size), np.empty(size), np.empty(size)
    changes, rates = np.zeros(len(counts)), np.empty(len(counts))
    height = log_bures_density(here, pair)  # leaves out the parabola, which is measured from `here`
    for step in range(-draws * steps_per_draw // 20, draws * steps_per_draw):
        for k in range(size):
            amounts[k] = np.random.standard_normal() / math.sqrt(size)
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

"""Draw states from the posterior, with the Bures distribution as the prior.

The log-likelihood is its quadratic expansion plus the exact remainder for every count whose mean the
posterior leaves uncertain by more than a percent or two. Those are few, so a million trials cost no more than
a hundred, and the dark ports of a nearly pure state keep their Poisson shape.
"""

import math

import numpy as np

from labctl.arrays import Floats
from labctl.inference.barrier import barrier_derivatives, log_bures_density
from labctl.inference.likelihood import likelihood_derivatives
from labctl.inference.linalg import dot
from labctl.inference.linearised import Linearised
from labctl.kernel import kernel

DRAWS = 4000
_STEPS_PER_DRAW = {3: 8, 15: 100}
_SHARP = 0.015
_MOST_SHARP_COUNTS = 300


def draw_posterior(hedged: Linearised, rng: np.random.Generator, draws: int = DRAWS) -> Floats:
    """Return (draws, 3 or 15) Bloch vectors, given the model at the hedged estimate."""
    centre, size = hedged.bloch, len(hedged.bloch)
    slope, curvature, relief = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    likelihood_derivatives(hedged.data, centre, slope, curvature, relief)
    curvature = _symmetric(curvature - relief)

    barrier = np.zeros((size, size))
    barrier_derivatives(centre, np.empty(size), barrier)
    stiffness, directions = np.linalg.eigh(curvature + _symmetric(barrier) / 2)
    spread = np.ascontiguousarray((directions / np.sqrt(np.maximum(stiffness, 1.0))).T)

    counts, sensitivities = _sharp_counts(hedged, spread)
    seed = int(rng.integers(2**32))
    return _walk(centre, slope, curvature, counts, sensitivities, spread, draws, _STEPS_PER_DRAW[size], seed)


def _symmetric(lower: Floats) -> Floats:
    return np.tril(lower) + np.tril(lower, -1).T


def _sharp_counts(hedged: Linearised, spread: Floats) -> tuple[Floats, Floats]:
    """Return the counts that need more than a parabola, and the gradients of the logs of their means."""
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
    return counts[sharpest], np.ascontiguousarray(sensitivities[sharpest])


@kernel
def _log_density(
    bloch: Floats, shift: Floats, slope: Floats, curvature: Floats, counts: Floats, sensitivities: Floats
) -> float:
    total = log_bures_density(bloch)
    if total == -math.inf:
        return total
    total += dot(slope, shift)
    for i in range(len(shift)):
        for j in range(len(shift)):
            total -= 0.5 * shift[i] * curvature[i, j] * shift[j]
    for row in range(len(counts)):
        change = 0.0
        for i in range(len(shift)):
            change += sensitivities[row, i] * shift[i]
        if not change > -1.0:
            return -math.inf
        total += counts[row] * (math.log1p(change) - change + 0.5 * change**2)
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
) -> Floats:
    """Slice-sample along random lines (Neal, Ann. Statist. 31, 705), scaled to the posterior's spread."""
    np.random.seed(seed)  # numba's own per-thread generator; NumPy's is untouched
    size = len(centre)
    samples = np.empty((draws, size))
    here, there, shift, direction = centre.copy(), np.empty(size), np.zeros(size), np.empty(size)
    height = _log_density(here, shift, slope, curvature, counts, sensitivities)
    for step in range(-draws * steps_per_draw // 20, draws * steps_per_draw):
        direction.fill(0.0)
        for k in range(size):
            amount = np.random.standard_normal() / math.sqrt(size)
            for i in range(size):
                direction[i] += amount * spread[k, i]
        level = height - np.random.exponential(1.0)
        low = -8.0 * np.random.random()
        high = low + 8.0
        while high - low > 1e-9:
            distance = low + (high - low) * np.random.random()
            for i in range(size):
                there[i] = here[i] + distance * direction[i]
                shift[i] = there[i] - centre[i]
            reached = _log_density(there, shift, slope, curvature, counts, sensitivities)
            if reached > level:
                here, there, height = there, here, reached
                break
            low, high = (distance, high) if distance < 0.0 else (low, distance)
        if step >= 0:
            for i in range(size):
                samples[step // steps_per_draw, i] = here[i]
    return samples

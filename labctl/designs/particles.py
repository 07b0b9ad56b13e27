"""A particle posterior for one photon under the Bures prior, for the two Bayesian criteria.

A particle is u = (s, √(1 − |s|²)), a point of a hemisphere in four dimensions: there the prior is uniform
and fidelity is (1 + u · v)/2. New trials reweight the particles. Whenever the data has grown by half they
are drawn afresh around the hedged estimate and weighted by the whole likelihood, so that neither a long
run nor one huge block can collapse them.
"""

import math
from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.sphere import bloch_covariance
from labctl.inference.linalg import dot, factorise
from labctl.inference.observations import Observations
from labctl.inference.tracker import PHOTONS, TRIALS, Track

PARTICLES = 512
_REDRAW_GROWTH = 1.5
_TRIALS_SEEN, _PHOTONS_AT_REDRAW = range(2)


class Cloud(NamedTuple):
    """Weighted particles and their moments."""

    points: Floats
    """(particles, 4)."""
    log_weights: Floats
    weights: Floats
    mean: Floats
    """(4,)."""
    covariance: Floats
    """(4, 3): of u with s."""
    tally: Floats


def new_cloud(particles: int = PARTICLES) -> Cloud:
    """Return room for that many particles; the first update draws them."""
    log_weights, weights = np.zeros((2, particles))
    return Cloud(np.zeros((particles, 4)), log_weights, weights, np.zeros(4), np.zeros((4, 3)), np.zeros(2))


@kernel
def update_cloud(cloud: Cloud, track: Track, rng: np.random.Generator) -> None:
    """Bring the particles and their moments up to date with a track."""
    first, end = int(cloud.tally[_TRIALS_SEEN]), int(track.tally[TRIALS])
    if track.tally[PHOTONS] >= _REDRAW_GROWTH * cloud.tally[_PHOTONS_AT_REDRAW]:
        _draw(cloud.points, cloud.log_weights, track.bloch, track.information, rng)
        cloud.tally[_PHOTONS_AT_REDRAW], first = track.tally[PHOTONS], 0
    _weigh(cloud.points, cloud.log_weights, track.store, first, end)
    cloud.tally[_TRIALS_SEEN] = end
    _take_moments(cloud)


@kernel
def _draw(
    points: Floats, log_weights: Floats, bloch: Floats, information: Floats, rng: np.random.Generator
) -> None:
    """Draw the directions of Gaussian 4-vectors, whose heavy tails cover the whole hemisphere.

    A vector made from standard normals g and of length ℓ has a direction of density ∝ (ℓ/|g|)⁴.
    """
    spread, height = bloch_covariance(information), math.sqrt(1.0 - dot(bloch, bloch))
    factorise(spread)
    normal, vector = np.empty(4), np.empty(4)
    for particle in range(len(points)):
        for i in range(4):
            normal[i] = rng.standard_normal()
        vector[3] = normal[3] * height
        for i in range(3):
            shift = 0.0
            for j in range(i + 1):
                shift += spread[i, j] * normal[j]
            vector[i] = normal[3] * bloch[i] + shift
            vector[3] -= shift * bloch[i] / height
        squared_length = dot(vector, vector)
        for i in range(4):
            points[particle, i] = vector[i] / math.copysign(math.sqrt(squared_length), vector[3])
        log_weights[particle] = 2.0 * math.log(dot(normal, normal) / squared_length)


@kernel
def _weigh(points: Floats, log_weights: Floats, store: Observations, first: int, end: int) -> None:
    """Add the log-likelihood of some trials, each at the brightness that explains its total."""
    counts, operators, exposure, background, variance, _ = store
    for trial in range(first, end):
        total = counts[trial, 0] + counts[trial, 1]
        signal = total - background[trial, 0] - background[trial, 1]
        if not signal > 0.0:
            continue
        for particle in range(len(points)):
            plus, minus = operators[trial, 0, 0], operators[trial, 1, 0]
            for i in range(3):
                plus += operators[trial, 0, i + 1] * points[particle, i]
                minus += operators[trial, 1, i + 1] * points[particle, i]
            plus, minus = plus * exposure[trial, 0], minus * exposure[trial, 1]
            for port in range(2):
                mean = signal * (minus if port else plus) / (plus + minus) + background[trial, port]
                if variance[trial, port] > 0.0:
                    log_weights[particle] -= (counts[trial, port] - mean) ** 2 / (2 * variance[trial, port])
                elif counts[trial, port] > 0.0:
                    log_weights[particle] += counts[trial, port] * math.log(max(mean / total, 1e-300))


@kernel
def _take_moments(cloud: Cloud) -> None:
    points, log_weights, weights, mean, covariance, _ = cloud
    highest, total = -math.inf, 0.0
    for log_weight in log_weights:
        highest = max(highest, log_weight)
    for particle in range(len(points)):
        weights[particle] = math.exp(log_weights[particle] - highest)
        total += weights[particle]
    mean.fill(0.0)
    covariance.fill(0.0)
    for particle in range(len(points)):
        weights[particle] /= total
        for i in range(4):
            mean[i] += weights[particle] * points[particle, i]
    for particle in range(len(points)):
        for i in range(4):
            share = weights[particle] * (points[particle, i] - mean[i])
            for j in range(3):
                covariance[i, j] += share * (points[particle, j] - mean[j])

"""HH11 (Huszár and Houlsby), which is also FF00: the most information about the state from the next photon.

The gain is the entropy of the mean outcome less the mean entropy of the outcome, over the particles. It is
worked out for three axes: the best by its second-order expansion, and, since that errs near a pure state,
the mean's direction and the least known axis across it.
"""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.particles import Cloud, new_cloud, update_cloud
from labctl.designs.sphere import align, apply, best_axis, outcome_entropy, row, widest_across
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import Track
from labctl.inference.vectors import Vector, inner


def hh11(rng: np.random.Generator) -> Surveyed:
    """Maximise the mutual information between the state and the next outcome."""
    return Surveyed(_hh11_axis, (new_cloud(), np.eye(3)), rng)


@kernel
def _hh11_axis(track: Track, turn: int, memory: tuple[Cloud, Floats], rng: np.random.Generator) -> Vector:
    cloud, frame = memory
    update_cloud(cloud, track, rng)
    points, _, weights, mean, covariance, _ = cloud
    align(frame, mean)
    centre = (mean[0], mean[1], mean[2])
    best, highest = best_axis(_second_order_gain, (centre, covariance), frame), -math.inf
    for axis in (best, row(frame, 0), widest_across(frame, covariance)):
        gain = outcome_entropy(inner(centre, axis))
        for particle in range(len(points)):
            gain -= weights[particle] * outcome_entropy(inner(row(points, particle), axis))
        if gain > highest:
            best, highest = axis, gain
    return best


@kernel
def _second_order_gain(moments: tuple[Vector, Floats], axis: Vector) -> float:
    centre, covariance = moments
    return inner(axis, apply(covariance, axis)) / (1.0 - inner(centre, axis) ** 2)

"""The second FKF00 criterion (Fischer, Kienle and Freyberger): the highest fidelity after the next photon.

After outcome x, the best guess has a posterior mean fidelity of (1 + |⟨u⟩ₓ|)/2, with u as in `particles`.
The criterion is therefore Σₓ p(x) |⟨u⟩ₓ|. On pure states u is the Bloch vector, as in the original.
"""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.particles import Cloud, new_cloud, update_cloud
from labctl.designs.sphere import align, best_axis, row
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import Track
from labctl.inference.vectors import Vector, inner


def fkf00_fidelity(rng: np.random.Generator) -> Surveyed:
    """Look one photon ahead with the Bayes estimate."""
    return Surveyed(_fidelity_axis, (new_cloud(), np.eye(3)), rng)


@kernel
def _fidelity_axis(track: Track, turn: int, memory: tuple[Cloud, Floats], rng: np.random.Generator) -> Vector:
    cloud, frame = memory
    update_cloud(cloud, track, rng)
    align(frame, cloud.mean)
    return best_axis(_fidelity_gain, (cloud.mean, cloud.covariance), frame)


@kernel
def _fidelity_gain(moments: tuple[Floats, Floats], axis: Vector) -> float:
    """Return 2 Σₓ p(x) |⟨u⟩ₓ| − 2 |⟨u⟩|, where 2 p(±) ⟨u⟩± = (1 ± a · ⟨s⟩) ⟨u⟩ ± cov(u, a · s).

    Only the part of that covariance across ⟨u⟩ gains anything, and the form below keeps its digits.
    """
    mean, covariance = moments
    squared_length = overlap = squared_shift = 0.0
    for i in range(4):
        shift = inner(row(covariance, i), axis)
        squared_length += mean[i] ** 2
        overlap += mean[i] * shift
        squared_shift += shift**2
    length, expected = math.sqrt(squared_length), inner((mean[0], mean[1], mean[2]), axis)
    across = squared_shift - overlap**2 / squared_length
    gain = 0.0
    for outcome in (1.0, -1.0):
        along = length + outcome * (expected * length + overlap / length)
        gain += across / (math.sqrt(along**2 + across) + along)
    return gain

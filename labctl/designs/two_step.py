"""Two-step adaptation: x, y and z, and then a single update to the estimate's own frame."""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.sphere import align, row
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import PHOTONS, Track
from labctl.inference.vectors import Vector

FIRST_STEP_PHOTONS = 300


def two_step(rng: np.random.Generator, first_photons: float = FIRST_STEP_PHOTONS) -> Surveyed:
    """After the first step, cycle through the estimate's direction and two axes across it."""
    return Surveyed(_two_step_axis, (np.eye(3), np.array([float(first_photons)])), rng)


@kernel
def _two_step_axis(
    track: Track, turn: int, memory: tuple[Floats, Floats], rng: np.random.Generator
) -> Vector:
    """Equal thirds in the state's own frame minimise tr(H F⁻¹) for infidelity."""
    frame, update_at = memory
    if track.tally[PHOTONS] >= update_at[0]:
        align(frame, track.bloch)
        update_at[0] = math.inf
    return row(frame, turn % 3)

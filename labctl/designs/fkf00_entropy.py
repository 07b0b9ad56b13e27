"""The first FKF00 criterion (Fischer, Kienle and Freyberger): the outcome of the highest entropy.

Every axis perpendicular to the estimate ties, and the least known of them is taken. None tells the Bloch
vector's length, which the original's pure states did not need, so every third setting lies along it.
"""

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.sphere import align, bloch_covariance, row, widest_across
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import Track
from labctl.inference.vectors import Vector


def fkf00_entropy(rng: np.random.Generator) -> Surveyed:
    """Measure across the estimate twice, and then along it."""
    return Surveyed(_entropy_axis, np.eye(3), rng)


@kernel
def _entropy_axis(track: Track, turn: int, frame: Floats, rng: np.random.Generator) -> Vector:
    align(frame, track.bloch)
    return row(frame, 0) if turn % 3 == 2 else widest_across(frame, bloch_covariance(track.information))

"""N88 (Nagaoka): the measurement whose own Fisher matrix minimises tr(H F⁻¹) at the estimate.

No single projective measurement has an invertible F, but a random choice among several has. For
infidelity, the best gives a third each to the estimate's direction and to two axes across it.
"""

import numpy as np

from labctl.base.arrays import Floats, Integers
from labctl.base.kernel import kernel
from labctl.designs.sphere import align, row
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import Track
from labctl.inference.vectors import Vector


def n88(rng: np.random.Generator) -> Surveyed:
    """Draw the three axes without replacement, so that a few large blocks cannot miss one."""
    return Surveyed(_n88_axis, (np.eye(3), np.arange(3, dtype=np.int64)), rng)


@kernel
def _n88_axis(track: Track, turn: int, memory: tuple[Floats, Integers], rng: np.random.Generator) -> Vector:
    frame, order = memory
    align(frame, track.bloch)
    place = turn % 3
    drawn = place + int(rng.random() * (3 - place))
    order[place], order[drawn] = order[drawn], order[place]
    return row(frame, order[place])

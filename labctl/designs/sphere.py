"""Geometry on the Bloch sphere for the surveyed criteria. A frame holds three orthonormal rows."""

import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import inlined, kernel
from labctl.inference.linalg import invert
from labctl.inference.vectors import ORIGIN, Vector, added, inner, times

Context = TypeVar("Context")

# The 13 symmetry axes of a cube, then ever smaller nudges along its edges.
_STARTS = np.array(list(itertools.product((1.0, 0.0, -1.0), repeat=3))[:13])
_NUDGES = [step * sign * np.eye(3) for step in (0.4, 0.3, 0.2, 0.13, 0.08, 0.05, 0.03) for sign in (1, -1)]
_PROBES = np.vstack([_STARTS, *_NUDGES])


@kernel
def row(matrix: Floats, index: int) -> Vector:
    """Return the first three entries of a row."""
    return matrix[index, 0], matrix[index, 1], matrix[index, 2]


@kernel
def unit(vector: Vector) -> Vector:
    """Return the vector scaled to length 1."""
    return times(1.0 / math.sqrt(inner(vector, vector)), vector)


@kernel
def apply(matrix: Floats, vector: Vector) -> Vector:
    """Return the product of a matrix's leading 3 × 3 block with a vector."""
    x, y, z = vector
    return (
        matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z,
        matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z,
        matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z,
    )


@kernel
def outcome_entropy(projection: float) -> float:
    """Return the entropy of a measurement's outcome, in nats, given axis · state."""
    rare = (1.0 - abs(projection)) / 2
    return -rare * math.log(rare) - (1.0 - rare) * math.log(1.0 - rare) if rare > 0.0 else 0.0


@kernel
def bloch_covariance(information: Floats) -> Floats:
    """Return the covariance of the Bloch vector, given a track's information."""
    joint, covariance = invert(information), np.empty((3, 3))
    for i in range(3):
        for j in range(3):
            covariance[i, j] = joint[i + 1, j + 1]
    return covariance


@kernel
def align(frame: Floats, bloch: Floats) -> None:
    """Turn a frame so that row 0 points along the Bloch vector, moving the other rows little."""
    along = (bloch[0], bloch[1], bloch[2])
    if inner(along, along) < 1e-18:
        return
    a = unit(along)
    kept = row(frame, 1 if abs(inner(row(frame, 1), a)) < 0.9 else 2)
    b = unit(added(kept, -inner(kept, a), a))
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        frame[0, i], frame[1, i], frame[2, i] = a[i], b[i], a[j] * b[k] - a[k] * b[j]


@kernel
def widest_across(frame: Floats, covariance: Floats) -> Vector:
    """Return the axis of the largest variance among those perpendicular to the frame's row 0."""
    first, second = row(frame, 1), row(frame, 2)
    image = apply(covariance, first)
    excess = inner(first, image) - inner(second, apply(covariance, second))
    angle = math.atan2(2 * inner(second, image), excess) / 2
    return added(times(math.cos(angle), first), math.sin(angle), second)


@inlined
def best_axis(score: Callable[[Context, Vector], float], context: Context, frame: Floats) -> Vector:
    """Return the axis of the highest score, to about two degrees. Opposite axes must score alike.

    The frame's own rows are among the starts: near a pure state, a peak along it is too narrow to find.
    """
    best, highest = row(frame, 0), -math.inf
    for probe in range(len(_PROBES)):
        axis = ORIGIN if probe < len(_STARTS) else best
        for i in range(3):
            axis = added(axis, _PROBES[probe, i], row(frame, i))
        axis = unit(axis)
        reached = score(context, axis)
        if reached > highest:
            best, highest = axis, reached
    return best

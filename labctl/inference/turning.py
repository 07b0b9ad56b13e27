"""Turn states and measurements on each photon's Poincaré sphere.

A turn is a rotation vector: its direction is the axis, and its length the right-handed angle in radians.
"""

import functools

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import arms_of

GENERATORS = np.zeros((3, 4, 4))
"""How a turn about x, y or z changes one photon's four Pauli coordinates, for each radian."""
GENERATORS[:, 1:, 1:] = np.cross(np.eye(3)[:, None], np.eye(3)).swapaxes(1, 2)


def turned(coordinates: Floats, turns: Floats) -> Floats:
    """Return (rows, ..., 4**arms) Pauli coordinates after (rows, arms, 3) turns, by Rodrigues' formula."""
    rows, arms, _ = turns.shape
    half_turns = np.sqrt((turns**2).sum(axis=-1))[..., None, None] / np.pi
    cross = (turns @ GENERATORS.reshape(3, 16)).reshape(rows, arms, 4, 4)
    rotations = np.eye(4) + np.sinc(half_turns) * cross + np.sinc(half_turns / 2) ** 2 / 2 * (cross @ cross)
    result = coordinates
    for arm in range(arms):
        result = rotations[:, arm, None] @ result.reshape(rows, -1, 4, 4 ** (arms - 1 - arm))
    return result.reshape(coordinates.shape)


def turned_states(bloch: Floats, turns: Floats) -> Floats:
    """Return (rows, components) Bloch vectors after (rows, arms, 3) turns."""
    return turned(np.insert(bloch, 0, 1.0, axis=1), turns)[:, 1:]


def velocities(bloch: Floats) -> Floats:
    """Return in columns how a state moves for each radian that each photon turns about x, y and z."""
    return np.asarray(_all_generators(arms_of(bloch)) @ np.append(1.0, bloch)).T[1:]


@functools.cache
def _all_generators(arms: int) -> Floats:
    return np.array(
        [
            np.kron(np.kron(np.eye(4**arm), each), np.eye(4 ** (arms - 1 - arm)))
            for arm in range(arms)
            for each in GENERATORS
        ]
    )

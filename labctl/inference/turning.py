"""Turn states and measurements on each photon's Poincaré sphere.

A turn is a rotation vector: its direction is the axis, and its length the right-handed angle in radians.
"""

import numpy as np

from labctl.base.arrays import Floats


def turned(coordinates: Floats, turns: Floats) -> Floats:
    """Return (rows, ..., 4 or 16) Pauli coordinates after (rows, arms, 3) turns, by Rodrigues' formula."""
    rows, arms, _ = turns.shape
    result = coordinates.reshape(rows, -1, *(4,) * arms).copy()
    for arm in range(arms):
        vectors = np.moveaxis(result, 2 + arm, -1)[..., 1:]
        turn = turns[:, arm].reshape(rows, *(1,) * arms, 3)
        angle = np.linalg.norm(turn, axis=-1, keepdims=True)
        sideways = np.cross(turn, vectors)
        inwards = np.cross(turn, sideways)
        vectors += np.sinc(angle / np.pi) * sideways + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * inwards
    return result.reshape(coordinates.shape)


def turned_states(bloch: Floats, turns: Floats) -> Floats:
    """Return (rows, 3 or 15) Bloch vectors after (rows, arms, 3) turns."""
    return turned(np.insert(bloch, 0, 1.0, axis=1), turns)[:, 1:]


def turning_response(operators: Floats, bloch: Floats) -> Floats:
    """Return how Tr(E ρ) changes per radian that each arm's analyser turns: (trials, ports, arms, 3)."""
    if len(bloch) == 3:
        return np.cross(operators[..., None, 1:], bloch)
    state, tables = np.append(1.0, bloch).reshape(4, 4), operators.reshape(*operators.shape[:2], 4, 4)
    first = np.cross(tables.swapaxes(2, 3)[..., 1:], state.T[:, 1:]).sum(axis=2)
    second = np.cross(tables[..., 1:], state[:, 1:]).sum(axis=2)
    return np.stack([first, second], axis=2)

"""Rotations of each photon's sphere as matrices, and the nearest state that is safely physical.

A turn is a rotation vector, as in `labctl.inference.turning`.
"""

from collections.abc import Sequence

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import PAULI, PAULI_PAIRS, rho_from_bloch

_CROSS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1)
_WITH_INTENSITY = np.pad(_CROSS, ((0, 0), (1, 0), (1, 0)))
_OF_EACH_ARM = [np.kron(_WITH_INTENSITY, np.eye(4)), np.kron(np.eye(4), _WITH_INTENSITY)]
_LEAST_WEIGHT = 1e-6
_LEAST_LEVER = 1e-3  # a rotation that moves the state by less than the root of this is not worth following

GENERATORS = {3: _CROSS, 15: np.concatenate(_OF_EACH_ARM)[:, 1:, 1:].copy()}
"""By the length of a Bloch vector: the matrices that give its change per radian about each arm's axes."""


def rotation_matrices(turns: Floats) -> Floats:
    """Return the (..., 3, 3) matrices of (..., 3) turns."""
    angle = np.sqrt((turns**2).sum(axis=-1))[..., None, None] + 1e-30
    cross = (turns @ _CROSS.reshape(3, 9)).reshape(*turns.shape, 3) / angle
    return np.asarray(np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * (cross @ cross))


def rotated(bloch: Floats, rotations: Sequence[Floats]) -> Floats:
    """Return Bloch vectors after a (..., 3, 3) rotation in each arm. Leading axes are broadcast."""
    if len(rotations) == 1:
        return np.asarray((rotations[0] @ bloch[..., None])[..., 0])
    first, second = rotations
    rows = first @ bloch[..., 3:].reshape(*bloch.shape[:-1], 3, 4)
    correlations = rows[..., 1:] @ second.swapaxes(-1, -2)
    result = np.empty((*correlations.shape[:-2], 4, 4))
    result[..., 0, 1:] = (second @ bloch[..., :3, None])[..., 0]
    result[..., 1:, 0], result[..., 1:, 1:] = rows[..., 0], correlations
    return result.reshape(*result.shape[:-2], 16)[..., 1:]


def turning_slopes(bloch: Floats) -> Floats:
    """Return the (..., 3 or 15, 3 or 6) change of Bloch vectors per radian about each arm's axes."""
    size = bloch.shape[-1]
    slopes = bloch @ GENERATORS[size].reshape(-1, size).T
    return np.asarray(slopes.reshape(*bloch.shape[:-1], -1, size).swapaxes(-1, -2))


def turns_per_change(bloch: Floats, covariance: Floats) -> Floats:
    """Return the matrix that finds the rotation in a small change of a state that is known so well."""
    slopes = turning_slopes(bloch)
    damping = (_LEAST_LEVER + np.trace(covariance)) * np.eye(slopes.shape[1])
    return np.linalg.solve(slopes.T @ slopes + damping, slopes.T)


def turning_loss(bloch: Floats) -> Floats:
    """Return H with which the rotation in an error δ costs δᵀ H δ of the overlap with the state."""
    turning = turning_slopes(bloch) @ turns_per_change(bloch, np.zeros((1, 1)))
    return np.asarray(turning / (2 * np.sqrt(len(bloch) + 1)))


def hedged(bloch: Floats, covariance: Floats) -> Floats:
    """Return the state with each eigenvalue raised to its own standard error, so that no port is dark."""
    basis = (PAULI if len(bloch) == 3 else PAULI_PAIRS)[1:]
    weights, vectors = np.linalg.eigh(rho_from_bloch(bloch))
    eigenstates = (vectors.conj() * (basis @ vectors)).sum(axis=1).real
    variances = (eigenstates * (covariance @ eigenstates)).sum(axis=0) / len(weights) ** 2
    weights = np.maximum(weights, np.sqrt(np.maximum(variances, _LEAST_WEIGHT**2)))
    return np.asarray(eigenstates @ weights / weights.sum())

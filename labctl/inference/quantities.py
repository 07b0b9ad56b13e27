"""Figures of merit of a state. Each takes Bloch vectors along the last axis, and so a whole posterior."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.base.pauli import PAULI_PAIRS, bloch_from_rho, rho_from_bloch
from labctl.inference.losses import matrix_root

_SPIN_FLIP = PAULI_PAIRS[10]  # Y ⊗ Y
_USUAL_STD = 0.007  # of a pair's Bloch components, from some 100,000 pairs


def purity(bloch: Floats) -> Floats:
    """Return Tr ρ²."""
    return np.asarray((1 + (bloch**2).sum(axis=-1)) / np.sqrt(bloch.shape[-1] + 1))


def entropy(bloch: Floats) -> Floats:
    """Return the von Neumann entropy, in bits."""
    weights = np.clip(np.linalg.eigvalsh(rho_from_bloch(bloch)), 1e-300, 1.0)
    return np.asarray(-(weights * np.log2(weights)).sum(axis=-1))


def concurrence(bloch: Floats) -> Floats:
    """Return Wootters' concurrence of a pair."""
    root = matrix_root(rho_from_bloch(bloch))
    values = np.linalg.svd(root @ _SPIN_FLIP @ root.conj(), compute_uv=False)
    return np.asarray(np.maximum(2 * values[..., 0] - values.sum(axis=-1), 0.0))


def tangle(bloch: Floats) -> Floats:
    """Return the squared concurrence."""
    return concurrence(bloch) ** 2


def negativity(bloch: Floats) -> Floats:
    """Return twice the size of the partial transpose's negative eigenvalue: 1 for a Bell state."""
    transposed = bloch * np.tile([1, 1, -1, 1], 4)[1:]  # transposing the second photon negates its Y
    return np.asarray(np.maximum(-2 * np.linalg.eigvalsh(rho_from_bloch(transposed))[..., 0], 0.0))


def largest_chsh(bloch: Floats) -> Floats:
    """Return the CHSH value at the best settings (Horodecki et al., Phys. Lett. A 200, 340)."""
    strengths = np.linalg.svd(correlations(bloch), compute_uv=False)
    return np.asarray(2 * np.hypot(strengths[..., 0], strengths[..., 1]))


def chsh_at(bloch: Floats, axes: Floats) -> float:
    """Return E(a,b) + E(a,b′) + E(a′,b) − E(a′,b′) of one state, at (arm, setting, 3) axes."""
    return float((axes[0] @ correlations(bloch) @ axes[1].T * [[1, 1], [1, -1]]).sum())


def chsh_axes(bloch: Floats, linear_only: Sequence[bool] = (False, False), std: float = _USUAL_STD) -> Floats:
    """Return the (arm, setting, 3) axes that maximise `chsh_at`: the plainest, if several are as good.

    An arm that is `linear_only` gets axes without a circular part, and its y components are not looked at.
    For an estimate whose components have the error `std`, "as good" allows for that error, but never gives
    up more than a tenth of the margin above 2. Give 0 for a state that is known exactly.
    """
    reach = [np.array([True, not linear, True]) for linear in linear_only]
    seen = np.where(np.outer(*reach), correlations(bloch), 0.0)
    x, y, z = np.eye(3)
    replies = [_best_reply(seen, first) for first in ([x, z], [z, y], [x, y])[: 1 if linear_only[0] else 3]]
    textbook = np.array([[x, z], np.where(replies[0][1] < -1e-9, -1.0, 1.0) * (x + z) / np.sqrt(2)])
    linear_reply = _best_reply(seen * (x + z), [x, z])
    plainest_first = (
        textbook,
        linear_reply,
        _best_axes(seen, [x + z > 0] * 2),
        *replies,
        _best_axes(seen, reach),
    )
    known = np.nan_to_num(bloch)
    values = np.array([chsh_at(known, axes) for axes in plainest_first])
    allowance = max(min(6 * std, 0.1 * (values.max() - 2)), 1e-9)
    return np.asarray(plainest_first[int(np.argmax(values >= values.max() - allowance))] + 0.0)


def _best_axes(correlation: Floats, reach: Sequence[NDArray[np.bool_]]) -> Floats:
    """Return the best axes that use only the components within each arm's reach."""
    rows, columns = reach
    first, strengths, second = np.linalg.svd(correlation[np.ix_(rows, columns)])
    first, second = np.eye(3)[:, rows] @ first, second @ np.eye(3)[columns]
    angle = np.arctan2(strengths[1], strengths[0])
    along, across = np.cos(angle) * second[0], np.sin(angle) * second[1]
    return np.array([[first[:, 0], first[:, 1]], [along + across, along - across]])


def _best_reply(correlation: Floats, first: Sequence[Floats]) -> Floats:
    """Return the first arm's two axes, with those of the second arm that suit them best."""
    second = np.array([first[0] + first[1], first[0] - first[1]]) @ correlation
    second[np.linalg.norm(second, axis=1) < 1e-12] = 0.0, 0.0, 1.0  # any axis will do
    return np.array([first, second / np.linalg.norm(second, axis=1, keepdims=True)])


def nearest_physical(bloch: Floats) -> Floats:
    """Return the states with any negative eigenvalue set to zero."""
    weights, vectors = np.linalg.eigh(rho_from_bloch(bloch))
    weights = np.maximum(weights, 0.0)
    scaled = vectors * (weights / weights.sum(axis=-1, keepdims=True))[..., None, :]
    return bloch_from_rho(scaled @ np.swapaxes(vectors.conj(), -1, -2))


def correlations(bloch: Floats) -> Floats:
    """Return a pair's 3×3 correlations ⟨σi ⊗ σj⟩."""
    return bloch[..., 3:].reshape(*bloch.shape[:-1], 3, 4)[..., 1:]

"""The ways to write a channel E of one photon. Leading axes of an array are a batch of channels.

The Choi state is what the channel makes of the second photon of Φ⁺. It is positive exactly if the channel is
completely positive, and it is kept as a pair's Bloch vector, called `choi`. Its trace is 1, so a loss that is
the same for all polarizations does not show in any of these forms.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Complexes, Floats
from labctl.base.pauli import PAULI, bloch_from_rho, rho_from_bloch
from labctl.base.stokes import STOKES_ORDER
from labctl.inference.losses import matrix_root

LOSS = np.array([3, 7, 11])
"""The components of `choi` that say how the transmission depends on the input. All are 0 if it does not."""

TRANSPOSED = np.array([1.0, 1.0, -1.0, 1.0])  # Φ⁺ hands on the transpose of a state, which negates Y
_BELL_KETS = PAULI.transpose(0, 2, 1).reshape(4, 4) / np.sqrt(2)  # (1 ⊗ Pₘ) Φ⁺
_NO_WEIGHT = 1e-7


class Rotation(NamedTuple):
    """A right-handed rotation of the Bloch sphere, and the process fidelity of a channel to it."""

    axis: Floats
    angle_deg: Floats
    """From 0 to 180."""
    fidelity: Floats


def pauli_transfer(choi: Floats) -> Floats:
    """Return R with Rᵢⱼ = Tr(Pᵢ E(Pⱼ)) / 2, which takes (1, x, y, z) of the input to that of the output."""
    table = np.concatenate([np.ones_like(choi[..., :1]), choi], axis=-1).reshape(*choi.shape[:-1], 4, 4)
    return np.asarray(np.swapaxes(table, -1, -2) * TRANSPOSED)


def choi_of_transfer(transfer: ArrayLike) -> Floats:
    """Return the Choi state of one Pauli transfer matrix of any scale."""
    table = (np.asarray(transfer, float) * TRANSPOSED).T.ravel()
    return np.asarray(table[1:] / table[0])


def choi_of_jones(jones: ArrayLike) -> Floats:
    """Return the Choi state of one Jones matrix of any scale."""
    ket = np.asarray(jones, complex).T.ravel()
    return bloch_from_rho(np.outer(ket, ket.conj()) / np.vdot(ket, ket))


def mueller(choi: Floats) -> Floats:
    """Return the Mueller matrix, for Stokes vectors with S1 = H − V, S2 = D − A and S3 = R − L."""
    return pauli_transfer(choi)[..., STOKES_ORDER, :][..., STOKES_ORDER]


def chi(choi: Floats) -> Complexes:
    """Return χ with E(ρ) = Σ χₘₙ Pₘ ρ Pₙ, for P = (1, X, Y, Z). Its trace is 1."""
    return np.asarray(_BELL_KETS.conj() @ rho_from_bloch(choi) @ _BELL_KETS.T)


def kraus_weights(choi: Floats) -> Floats:
    """Return Tr(K†K) / 2 of the four canonical Kraus operators, the largest first."""
    return np.asarray(np.linalg.eigvalsh(rho_from_bloch(choi))[..., ::-1])


def kraus(choi: Floats) -> Complexes:
    """Return the orthogonal operators with E(ρ) = Σ K ρ K†, the weightiest first, without any that vanish."""
    weights, vectors = np.linalg.eigh(chi(choi))
    largest = vectors[np.abs(vectors).argmax(axis=0), range(4)]
    vectors = vectors * (np.abs(largest) / largest) * np.sqrt(weights.clip(min=0))  # each phase is free
    return np.asarray(np.einsum("mk,mab->kab", vectors[:, weights > _NO_WEIGHT], PAULI)[::-1])


def nearest_rotation(choi: Floats) -> Rotation:
    """Return the rotation to which a channel has the highest fidelity.

    A rotation is the unitary q₀ − i (q₁X + q₂Y + q₃Z), so the fidelity is a quadratic form in q.
    """
    phases = np.array([1, -1j, -1j, -1j])
    fidelities, vectors = np.linalg.eigh((phases.conj()[:, None] * chi(choi) * phases).real)
    best = vectors[..., -1] * np.where(vectors[..., :1, -1] < 0, -1.0, 1.0)
    sine = np.linalg.norm(best[..., 1:], axis=-1, keepdims=True)
    axis = np.where(sine > 0, best[..., 1:] / np.maximum(sine, 1e-300), [0.0, 0.0, 1.0])
    return Rotation(axis, 2 * np.degrees(np.arctan2(sine[..., 0], best[..., 0])), fidelities[..., -1])


def process_fidelity(choi: Floats, target: Floats) -> Floats:
    """Return the squared fidelity of Choi states to a target's. They may be slightly unphysical."""
    if target @ target > 3 - _NO_WEIGHT:  # pure, as for any unitary
        return np.asarray((1 + choi @ target) / 4)
    root = matrix_root(rho_from_bloch(target))
    overlaps = np.linalg.eigvalsh(root @ rho_from_bloch(choi) @ root)
    return np.asarray(np.sqrt(overlaps.clip(min=0)).sum(axis=-1) ** 2)


def diattenuation(choi: Floats) -> Floats:
    """Return (most − least) / (most + least) of the transmission over all input states."""
    return np.asarray(np.linalg.norm(choi[..., LOSS], axis=-1))

"""Infidelity and squared Hilbert-Schmidt distance, and their quadratic forms (the paper's H)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.arrays import Complexes, Floats
from labctl.inference.pauli import PAULI_PAIRS, rho_from_bloch

_IDENTITY = np.eye(3)


def infidelity(first: ArrayLike, second: ArrayLike) -> Floats:
    """Return 1 − F between Bloch vectors along the last axis, where F is the squared form of fidelity."""
    first, second = np.asarray(first, dtype=float), np.asarray(second, dtype=float)
    if first.shape[-1] == 3:
        # The paper's formula, as a distance on the hemisphere: that form keeps its digits for close states.
        heights = [np.sqrt(np.maximum(1 - (s**2).sum(axis=-1), 0.0)) for s in (first, second)]
        return np.asarray((((first - second) ** 2).sum(axis=-1) + (heights[0] - heights[1]) ** 2) / 4)
    overlap = matrix_root(rho_from_bloch(first)) @ matrix_root(rho_from_bloch(second))
    return np.asarray(np.maximum(1 - np.linalg.svd(overlap, compute_uv=False).sum(axis=-1) ** 2, 0.0))


def hilbert_schmidt(first: ArrayLike, second: ArrayLike) -> Floats:
    """Return ½ Tr (ρ − σ)² between Bloch vectors along the last axis."""
    difference = np.asarray(first, dtype=float) - np.asarray(second, dtype=float)
    return np.asarray((difference**2).sum(axis=-1) / (2 * np.sqrt(difference.shape[-1] + 1)))


def infidelity_metric(bloch: Floats, covariance: Floats | None = None) -> Floats:
    """Return H with infidelity ≈ δᵀ H δ near a state of full rank: the Bures metric.

    H diverges as an eigenvalue of ρ vanishes, but infidelity does not. Given the covariance of δ, no
    eigenvalue counts as much less than its own standard error, which keeps tr(H C) sound at the edge.
    """
    if len(bloch) == 3:
        mixedness = 1 - float(bloch @ bloch)
        if covariance is not None:
            mixedness = max(mixedness, math.sqrt(bloch @ covariance @ bloch))
        return np.asarray((_IDENTITY + bloch[:, None] * (bloch / mixedness)) / 4)
    weights, vectors = np.linalg.eigh(rho_from_bloch(bloch))
    changes = vectors.conj().T @ PAULI_PAIRS[1:] @ vectors / 4
    if covariance is not None:
        slopes = np.einsum("kii->ik", changes).real
        weights = np.maximum(weights, np.sqrt((slopes @ covariance * slopes).sum(axis=1)))
    scaled = (changes / np.sqrt(2 * (weights[:, None] + weights))).reshape(15, 16)
    return np.ascontiguousarray((scaled @ scaled.conj().T).real)


def expected_infidelity(bloch: Floats, covariance: Floats) -> float:
    """Return the mean infidelity of estimates that scatter around a state with this covariance."""
    return min(float(np.vdot(infidelity_metric(bloch, covariance), covariance)), 1.0)


def hilbert_schmidt_metric(bloch: Floats) -> Floats:
    """Return H with Hilbert-Schmidt loss = δᵀ H δ."""
    return np.asarray(np.eye(len(bloch)) / (2 * np.sqrt(len(bloch) + 1)))


def matrix_root(rho: Complexes) -> Complexes:
    """Return the positive square root of each density matrix."""
    weights, vectors = np.linalg.eigh(rho)
    scaled = vectors * np.sqrt(np.maximum(weights, 0.0))[..., None, :]
    return np.asarray(scaled @ np.swapaxes(vectors.conj(), -1, -2))

"""Pauli coordinates, in which states and measurements of any number of photons are real vectors.

The basis is (1, X, Y, Z) for one photon and its products for several, the first photon's index running
slowest. A state is ρ = (1 + Σ sₖ Pₖ) / dimension, and s is always called its Bloch vector.
An operator E = Σ eₖ Pₖ then has Tr(E ρ) = e · (1, *s).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Complexes, Floats

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


@functools.cache
def pauli_basis(size: int) -> Complexes:
    """Return the 4, 16, 64, ... products of Pauli matrices."""
    if size <= 4:
        return PAULI
    return np.array([np.kron(first, second) for first in pauli_basis(size // 4) for second in PAULI])


PAULI_PAIRS = pauli_basis(16)

IDEAL_PORTS = np.array([[0.5, 0.5], [0.5, -0.5]])
"""Transmitted and reflected port of a perfect analyser: each passes ``offset + slope × (axis · s)``."""


def arms_of(bloch: Floats) -> int:
    """Return the number of photons that a Bloch vector describes."""
    return round(math.log(bloch.shape[-1] + 1, 4))


def rho_from_bloch(bloch: ArrayLike) -> Complexes:
    """Return the density matrix of each Bloch vector along the last axis."""
    bloch = np.asarray(bloch, dtype=float)
    basis = pauli_basis(bloch.shape[-1] + 1)
    rho: Complexes = (basis[0] + np.tensordot(bloch, basis[1:], axes=1)) / len(basis[0])
    return rho


def bloch_from_rho(rho: ArrayLike) -> Floats:
    """Return the Bloch vector of each density matrix in the last two axes."""
    rho = np.asarray(rho, dtype=complex)
    basis = pauli_basis(rho.shape[-1] ** 2)
    return np.ascontiguousarray(np.einsum("kij,...ji->...k", basis[1:], rho).real)


def port_operators(axes: ArrayLike, ports: Floats = IDEAL_PORTS) -> Floats:
    """Return the (..., ports, 4) operators of one analyser whose plates select the (..., 3) axes."""
    axes = np.asarray(axes, dtype=float)
    operators = np.empty((*axes.shape[:-1], len(ports), 4))
    operators[..., 0] = ports[:, 0]
    operators[..., 1:] = ports[:, 1, None] * axes[..., None, :]
    return operators


def pair_operators(first: Floats, second: Floats) -> Floats:
    """Combine two arms' (..., ports, size) operators into those of coincidences: tt, tr, rt, rr."""
    products = first[..., :, None, :, None] * second[..., None, :, None, :]
    return products.reshape(
        *first.shape[:-2], first.shape[-2] * second.shape[-2], first.shape[-1] * second.shape[-1]
    )


def setting_operators(axes: ArrayLike, ports: Sequence[Floats]) -> Floats:
    """Return the (..., ports, size) operators of a bench whose plates select the (..., arms, 3) axes."""
    axes = np.asarray(axes, dtype=float)
    arms = (port_operators(axes[..., arm, :], own) for arm, own in enumerate(ports))
    return functools.reduce(pair_operators, arms)

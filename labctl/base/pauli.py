"""Pauli coordinates, in which states and measurements of one photon or two are real vectors.

The basis is (1, X, Y, Z) for one photon and its 16 products for two, the first photon's index running
slowest. A state is ρ = (1 + Σ sₖ Pₖ) / dimension, and s is called its Bloch vector in both cases.
An operator E = Σ eₖ Pₖ then has Tr(E ρ) = e · (1, *s).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Complexes, Floats

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
PAULI_PAIRS = np.array([np.kron(first, second) for first in PAULI for second in PAULI])

IDEAL_PORTS = np.array([[0.5, 0.5], [0.5, -0.5]])
"""Transmitted and reflected port of a perfect analyser: each passes ``offset + slope × (axis · s)``."""


def rho_from_bloch(bloch: ArrayLike) -> Complexes:
    """Return the density matrix of each Bloch vector along the last axis."""
    bloch = np.asarray(bloch, dtype=float)
    basis = PAULI if bloch.shape[-1] == 3 else PAULI_PAIRS
    rho: Complexes = (basis[0] + np.tensordot(bloch, basis[1:], axes=1)) / len(basis[0])
    return rho


def bloch_from_rho(rho: ArrayLike) -> Floats:
    """Return the Bloch vector of each density matrix in the last two axes."""
    rho = np.asarray(rho, dtype=complex)
    basis = PAULI if rho.shape[-1] == 2 else PAULI_PAIRS
    return np.ascontiguousarray(np.einsum("kij,...ji->...k", basis[1:], rho).real)


def port_operators(axes: ArrayLike, ports: Floats = IDEAL_PORTS) -> Floats:
    """Return the (..., ports, 4) operators of one analyser whose plates select the (..., 3) axes."""
    axes = np.asarray(axes, dtype=float)
    operators = np.empty((*axes.shape[:-1], len(ports), 4))
    operators[..., 0] = ports[:, 0]
    operators[..., 1:] = ports[:, 1, None] * axes[..., None, :]
    return operators


def pair_operators(first: Floats, second: Floats) -> Floats:
    """Combine two arms' (..., ports, 4) operators into coincidence operators, in the order tt, tr, rt, rr."""
    products = first[..., :, None, :, None] * second[..., None, :, None, :]
    return products.reshape(*first.shape[:-2], first.shape[-2] * second.shape[-2], 16)


def setting_operators(axes: ArrayLike, ports: Sequence[Floats]) -> Floats:
    """Return the (..., ports, 4 or 16) operators of a bench whose plates select the (..., arms, 3) axes."""
    axes = np.asarray(axes, dtype=float)
    first = port_operators(axes[..., 0, :], ports[0])
    return first if len(ports) == 1 else pair_operators(first, port_operators(axes[..., 1, :], ports[1]))

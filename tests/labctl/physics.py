"""Textbook quantum mechanics on density matrices, to check labctl against. It shares no code with it."""

import functools
import itertools

import numpy as np
from scipy.linalg import sqrtm
from scipy.optimize import minimize
from scipy.special import xlogy

SIGMA = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def paulis(dimension):
    return SIGMA if dimension == 2 else np.array([np.kron(a, b) for a in SIGMA for b in SIGMA])


def coordinates(matrices):
    """Return Tr(M P) for each Pauli product P."""
    return np.einsum("...ij,kji->...k", matrices, paulis(np.shape(matrices)[-1])).real


def bloch_of(rho):
    return coordinates(rho)[..., 1:]


def random_rho(rng, dimension, rank=None):
    root = rng.standard_normal((dimension, rank or dimension, 2)) @ [1, 1j]
    return root @ root.conj().T / np.vdot(root, root).real


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def random_axes(rng, *shape):
    axes = rng.standard_normal((*shape, 3))
    return axes / np.linalg.norm(axes, axis=-1, keepdims=True)


def projectors(axes, detectors=2):
    """Return the (settings, ports, d, d) projectors for (settings, arms, 3) axes."""

    def ports(axis):
        return [(SIGMA[0] + sign * np.tensordot(axis, SIGMA[1:], 1)) / 2 for sign in (1, -1)[:detectors]]

    return np.array(
        [[functools.reduce(np.kron, each) for each in itertools.product(*map(ports, arms))] for arms in axes]
    )


def born(operators, rho):
    return np.maximum(np.einsum("...ij,ji->...", operators, rho).real, 0.0)


def fidelity(rho, sigma):
    root = sqrtm(rho)
    return np.trace(sqrtm(root @ sigma @ root)).real ** 2


def deviance(rho, operators, counts, exposure=1.0):
    """Return −2 log L against a perfect fit: multinomial with all ports, else Poisson at one rate."""
    light = np.maximum(exposure * born(operators, rho), 1e-300)
    within = 1 if operators.shape[1] == len(rho) else None
    means = light * counts.sum(axis=within, keepdims=True) / light.sum(axis=within, keepdims=True)
    return 2 * xlogy(counts, counts / np.maximum(means, 1e-300)).sum()


def minimise_over_states(cost, start, extra=()):
    """Minimise cost(ρ, *extra) with SciPy over ρ = T T† / Tr T T†. Returns ρ and the least cost."""
    size = 2 * start.size

    def state(numbers):
        root = (numbers[:size].reshape(-1, 2) @ [1, 1j]).reshape(start.shape)
        return root @ root.conj().T / np.vdot(root, root).real

    root = np.linalg.cholesky(0.98 * start + 0.02 * np.eye(len(start)) / len(start))
    numbers = np.append(np.stack([root.real, root.imag], axis=-1), extra)
    found = minimize(lambda each: cost(state(each), *each[size:]), numbers, method="BFGS", tol=1e-9)
    return state(found.x), found.fun

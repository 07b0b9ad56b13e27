"""Lower bounds on the expected loss of an unbiased estimate. States are Bloch vectors in rows."""

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import PAULI, PAULI_PAIRS, rho_from_bloch
from labctl.inference.losses import hilbert_schmidt_metric, infidelity_metric

JUST_INSIDE = 1 - 1e-9
"""Scales a state off the edge, where a dark port's Fisher information is infinite."""


def is_singular(fisher: Floats) -> Floats:
    """Return 1 for each Fisher matrix that leaves a direction unmeasured, and 0 for the others."""
    strengths = np.linalg.eigvalsh(fisher)
    return np.asarray(strengths[..., 0] < 1e-6 + 1e-15 * strengths[..., -1], dtype=float)


def cramer_rao(loss: str, states: Floats, fisher: Floats) -> Floats:
    """Return the paper's tr(H F̃⁻¹), given the Fisher matrices (runs, rungs, ...) of the settings measured."""
    metric = infidelity_metric if loss == "infidelity" else hilbert_schmidt_metric
    return np.asarray(np.einsum("nij,nrji->nr", [metric(state) for state in states], np.linalg.inv(fisher)))


def quantum_bounds(loss: str, states: Floats) -> dict[str, Floats]:
    """Return photons × bound: for any measurement at all, and for any on one photon or pair at a time.

    With J the quantum Fisher matrix and d the dimension, they are tr(H J⁻¹) and (tr √(H J⁻¹))² / (d − 1).
    """
    if loss == "infidelity":  # H = J/4
        eigenvalues = np.full(states.shape, 0.25)
    else:  # H is a multiple of the identity
        eigenvalues = hilbert_schmidt_metric(states[0])[0, 0] * np.linalg.eigvalsh(_inverse_fisher(states))
    dimension = np.sqrt(states.shape[1] + 1)
    return {
        "quantum_cramer_rao": eigenvalues.sum(axis=1),
        "gill_massar": np.sqrt(np.maximum(eigenvalues, 0.0)).sum(axis=1) ** 2 / (dimension - 1),
    }


def _inverse_fisher(states: Floats) -> Floats:
    """Return J⁻¹, which is the symmetrised covariance of the Pauli operators."""
    basis = (PAULI if states.shape[1] == 3 else PAULI_PAIRS)[1:]
    moments = np.einsum("nab,ijba->nij", rho_from_bloch(states), basis[:, None] @ basis).real
    return np.asarray(moments - states[:, :, None] * states[:, None, :])

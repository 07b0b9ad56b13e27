"""Theorem 1 of Sugiyama, Turner and Murao (arXiv:1203.3391): the A-optimal axis for one photon.

With C = F̃⁻¹, a block of m photons on axis a lowers tr(H C) by

    aᵀ C H C a / aᵀ ((I − s sᵀ)/m + C) a,

by the paper's appendix A with F̃/m in place of F̃. The best a is thus the top eigenvector of
((I − s sᵀ)/m + C)⁻¹ C H C. That is the theorem's B e_min(C), found without matrix square roots.
"""

import math

import numpy as np

from labctl.arrays import Floats
from labctl.inference.linalg import dot, invert, multiply
from labctl.kernel import kernel

_SQUARINGS = 24


@kernel
def a_optimal_axis(bloch: Floats, information: Floats, photons: float, for_infidelity: bool) -> Floats:
    """Return the best axis as a (1, 3) array, given a track's hedged estimate and information."""
    joint = invert(information)
    covariance, loss, noise = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    # The loss matrix H, times 4: the identity for Hilbert-Schmidt, plus s sᵀ/(1 − |s|²) for infidelity.
    radial = 1.0 / (1.0 - dot(bloch, bloch)) if for_infidelity else 0.0
    for i in range(3):
        for j in range(3):
            identity = 1.0 if i == j else 0.0
            covariance[i, j] = joint[i + 1, j + 1]
            loss[i, j] = identity + radial * bloch[i] * bloch[j]
            noise[i, j] = (identity - bloch[i] * bloch[j]) / photons + covariance[i, j]
    merit, scratch = invert(noise), noise
    multiply(merit, covariance, scratch)
    multiply(scratch, loss, merit)
    multiply(merit, covariance, scratch)
    return _top_eigenvector(scratch, merit)


@kernel
def _top_eigenvector(matrix: Floats, scratch: Floats) -> Floats:
    """Square a matrix with positive eigenvalues until only its top eigenvector is left in its columns."""
    for _ in range(_SQUARINGS):
        scale = 1.0 / (matrix[0, 0] + matrix[1, 1] + matrix[2, 2]) ** 2
        for i in range(3):
            for j in range(3):
                scratch[i, j] = scale * (
                    matrix[i, 0] * matrix[0, j] + matrix[i, 1] * matrix[1, j] + matrix[i, 2] * matrix[2, j]
                )
        for i in range(3):
            for j in range(3):
                matrix[i, j] = scratch[i, j]
        if matrix[0, 0] + matrix[1, 1] + matrix[2, 2] > 1.0 - 1e-9:
            break
    axis, longest = np.empty((1, 3)), 0.0
    for j in range(3):
        length = math.sqrt(matrix[0, j] ** 2 + matrix[1, j] ** 2 + matrix[2, j] ** 2)
        if length > longest:
            longest = length
            for i in range(3):
                axis[0, i] = matrix[i, j] / length
    return axis

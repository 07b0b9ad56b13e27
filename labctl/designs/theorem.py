"""Theorem 1 of Sugiyama, Turner and Murao (arXiv:1203.3391): the A-optimal axis for one photon.

With C = F̃⁻¹, a block of m photons on axis a lowers tr(H C) by

    aᵀ C H C a / aᵀ ((I − s sᵀ)/m + C) a,

by the paper's appendix A with F̃/m in place of F̃. The best a is thus the top eigenvector of
((I − s sᵀ)/m + C)⁻¹ C H C. That is the theorem's B e_min(C), found without matrix square roots.
"""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel, subroutine
from labctl.inference.vectors import (
    IDENTITY,
    ORIGIN,
    Matrix,
    Vector,
    inner,
    inverse,
    product,
    times,
    trace,
    with_diagonal,
    with_outer,
)

_SQUARINGS = 24


@kernel
def a_optimal_axis(bloch: Floats, information: Floats, photons: float, for_infidelity: bool) -> Floats:
    """Return the best axis as a (1, 3) array, given a track's hedged estimate and information."""
    state, f = (bloch[0], bloch[1], bloch[2]), information  # row 0 is empty with a detector on each port
    fisher = (f[1, 1], f[2, 1], f[3, 1]), (f[2, 1], f[2, 2], f[3, 2]), (f[3, 1], f[3, 2], f[3, 3])
    covariance = inverse(fisher)
    # The loss matrix H, times 4: the identity for Hilbert-Schmidt, plus s sᵀ/(1 − |s|²) for infidelity.
    loss = with_outer(IDENTITY, 1.0 / (1.0 - inner(state, state)) if for_infidelity else 0.0, state)
    noise = with_outer(with_diagonal(covariance, 1.0 / photons), -1.0 / photons, state)
    merit = product(product(inverse(noise), covariance, 1.0), product(loss, covariance, 1.0), 1.0)
    best = _top_eigenvector(merit)
    # Either sign will do in theory. Darken the transmitted port, since a real cube leaks less into it.
    axis = np.empty((1, 3))
    axis[0, 0], axis[0, 1], axis[0, 2] = times(-1.0 if inner(best, state) > 0.0 else 1.0, best)
    return axis


@subroutine
def _top_eigenvector(matrix: Matrix) -> Vector:
    """Square a matrix with positive eigenvalues until only its top eigenvector is left in its columns."""
    for _ in range(_SQUARINGS):
        matrix = product(matrix, matrix, 1.0 / trace(matrix) ** 2)
        if trace(matrix) > 1.0 - 1e-9:
            break
    longest = ORIGIN
    for j in range(3):
        column = matrix[0][j], matrix[1][j], matrix[2][j]
        if inner(column, column) > inner(longest, longest):
            longest = column
    return times(1.0 / math.sqrt(inner(longest, longest)), longest)

"""Small dense linear algebra. At these sizes a call into LAPACK costs more than the arithmetic."""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel, subroutine


@subroutine
def dot(first: Floats, second: Floats) -> float:
    """Return the scalar product of two vectors."""
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@subroutine
def factorise(matrix: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor; return whether it was positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j]
            for k in range(j):
                rest -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = rest / matrix[j, j]
            elif rest > 0.0:
                matrix[i, i] = math.sqrt(rest)
            else:
                return False
    return True


@subroutine
def solve(factor: Floats, vector: Floats) -> None:
    """Overwrite b with the solution of A x = b, given the Cholesky factor of A."""
    size = len(vector)
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i, k] * vector[k]
        vector[i] /= factor[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k, i] * vector[k]
        vector[i] /= factor[i, i]


@kernel
def invert(matrix: Floats) -> Floats:
    """Return the inverse of a positive definite matrix, of which only the lower triangle is read."""
    factor = matrix.copy()
    if not factorise(factor):
        raise FloatingPointError("the information matrix is not positive definite")
    inverse = np.zeros(matrix.shape)
    for i in range(len(matrix)):
        inverse[i, i] = 1.0
        solve(factor, inverse[i])
    return inverse

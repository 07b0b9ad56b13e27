"""Vectors and matrices of size three, as tuples, for one photon's inner loops.

Tuples stay in registers, whereas allocating one array costs more than a matrix product.
"""

from labctl.base.kernel import subroutine

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]
"""Three rows."""

ORIGIN = (0.0, 0.0, 0.0)
ZERO = (ORIGIN, ORIGIN, ORIGIN)
IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))


@subroutine
def inner(a: Vector, b: Vector) -> float:
    """Return a · b."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def times(scale: float, a: Vector) -> Vector:
    """Return scale × a."""
    return scale * a[0], scale * a[1], scale * a[2]


@subroutine
def added(a: Vector, scale: float, b: Vector) -> Vector:
    """Return a + scale × b."""
    return a[0] + scale * b[0], a[1] + scale * b[1], a[2] + scale * b[2]


@subroutine
def with_outer(a: Matrix, scale: float, s: Vector) -> Matrix:
    """Return A + scale × s sᵀ."""
    return added(a[0], scale * s[0], s), added(a[1], scale * s[1], s), added(a[2], scale * s[2], s)


@subroutine
def with_diagonal(a: Matrix, amount: float) -> Matrix:
    """Return A + amount × I."""
    return (
        added(a[0], amount, IDENTITY[0]),
        added(a[1], amount, IDENTITY[1]),
        added(a[2], amount, IDENTITY[2]),
    )


@subroutine
def trace(a: Matrix) -> float:
    """Return Tr A."""
    return a[0][0] + a[1][1] + a[2][2]


@subroutine
def product(a: Matrix, b: Matrix, scale: float) -> Matrix:
    """Return scale × A B."""
    return _row_times(a[0], b, scale), _row_times(a[1], b, scale), _row_times(a[2], b, scale)


@subroutine
def _row_times(row: Vector, b: Matrix, scale: float) -> Vector:
    return times(scale, added(added(times(row[0], b[0]), row[1], b[1]), row[2], b[2]))


@subroutine
def inverse(a: Matrix) -> Matrix:
    """Invert a positive definite matrix as L D Lᵀ, which keeps its digits when one eigenvalue is huge."""
    first = 1.0 / a[0][0]
    l10, l20 = a[1][0] * first, a[2][0] * first
    second = 1.0 / (a[1][1] - l10 * a[1][0])
    rest = a[2][1] - l20 * a[1][0]
    l21 = rest * second
    third = 1.0 / (a[2][2] - l20 * a[2][0] - l21 * rest)
    u, v = (-l10, 1.0, 0.0), (l10 * l21 - l20, -l21, 1.0)  # rows 1 and 2 of L⁻¹
    return with_outer(with_outer(((first, 0.0, 0.0), ORIGIN, ORIGIN), second, u), third, v)

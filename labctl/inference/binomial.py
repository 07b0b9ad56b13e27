"""The likelihood of the commonest trials, in closed form: one photon, two counters and no background.

A trial's brightness is then its total count n over the light Q = q₊ + q₋ offered to its ports, which leaves
log L = n₊ log q₊ + n₋ log q₋ − n log Q. A pass over the trials is several times faster than the general one.
"""

from labctl.base.arrays import Floats
from labctl.base.kernel import inlined, kernel, subroutine
from labctl.inference.observations import Observations
from labctl.inference.vectors import ORIGIN, ZERO, Vector, added, times, with_outer


@kernel
def is_binomial(data: Observations) -> bool:
    """Return whether the trials are all of this kind."""
    background, variance = data.background, data.variance
    if data.steady_source or background.shape[1] != 2 or data.operators.shape[2] != 4:
        return False
    noisy = False
    for trial in range(len(background)):
        noisy |= background[trial, 0] + background[trial, 1] + variance[trial, 0] + variance[trial, 1] > 0.0
    return not noisy


@kernel
def binomial_derivatives(
    data: Observations, bloch: Floats, slope: Floats, curvature: Floats, profiling: Floats
) -> None:
    """Do the work of `likelihood_derivatives`."""
    counts, operators, exposure = data.counts, data.operators, data.exposure
    state = (bloch[0], bloch[1], bloch[2])
    score, bend, profiled = ORIGIN, ZERO, ZERO
    for trial in range(len(counts)):
        plus, plus_gradient = _light(operators, exposure, trial, 0, state)
        minus, minus_gradient = _light(operators, exposure, trial, 1, state)
        both = added(plus_gradient, 1.0, minus_gradient)
        per_plus, per_minus = _reciprocal(plus), _reciprocal(minus)
        up, down = counts[trial, 0] * per_plus, counts[trial, 1] * per_minus
        if both[0] == 0.0 and both[1] == 0.0 and both[2] == 0.0:  # equal detectors: Q is constant
            score = added(score, up - down, plus_gradient)
            bend = with_outer(bend, up * per_plus + down * per_minus, plus_gradient)
            continue
        per_both = _reciprocal(plus + minus)
        brightness = (up * plus + down * minus) * per_both
        score = added(added(added(score, up, plus_gradient), down, minus_gradient), -brightness, both)
        bend = with_outer(with_outer(bend, up * per_plus, plus_gradient), down * per_minus, minus_gradient)
        profiled = with_outer(profiled, brightness * per_both, both)
    slope[0], slope[1], slope[2] = score
    for i in range(3):
        for j in range(i + 1):
            curvature[i, j], profiling[i, j] = bend[i][j], profiled[i][j]


@kernel
def add_binomial_information(
    data: Observations, first: int, end: int, bloch: Floats, information: Floats
) -> None:
    """Do the work of `add_information` for some trials: the paper's a aᵀ / (1 − (a·s)²) for each photon."""
    counts, operators, exposure = data.counts, data.operators, data.exposure
    state, total = (bloch[0], bloch[1], bloch[2]), ZERO
    for trial in range(max(first, 0), end):
        plus, plus_gradient = _light(operators, exposure, trial, 0, state)
        minus, minus_gradient = _light(operators, exposure, trial, 1, state)
        axis = added(times(minus, plus_gradient), -plus, minus_gradient)
        photons = counts[trial, 0] + counts[trial, 1]
        total = with_outer(total, photons * _reciprocal(plus * minus * (plus + minus) ** 2), axis)
    for i in range(3):
        for j in range(i + 1):
            information[i + 1, j + 1] += total[i][j]


@inlined
def _light(operators: Floats, exposure: Floats, trial: int, port: int, state: Vector) -> tuple[float, Vector]:
    """Return a port's q and its gradient."""
    scale = exposure[trial, port]
    x, y, z = operators[trial, port, 1], operators[trial, port, 2], operators[trial, port, 3]
    share = operators[trial, port, 0] + x * state[0] + y * state[1] + z * state[2]
    return scale * share, (scale * x, scale * y, scale * z)


@subroutine
def _reciprocal(light: float) -> float:
    return 1.0 / light if light > 0.0 else 0.0

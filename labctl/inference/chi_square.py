"""The tail and the quantiles of the chi-square distribution.

SciPy has these, but importing it would take a quarter of a short command's time.
"""

import functools
import itertools
import math

_PRECISION = 1e-15


def chi_square_tail(dof: float, statistic: float) -> float:
    """Return the chance that a chi-square variable exceeds `statistic`. `dof` need not be a whole number.

    That is the incomplete gamma function, from its series or its continued fraction (DLMF 8.7.1 and 8.9.2).
    """
    shape, x = float(dof) / 2, float(statistic) / 2
    if not (0 < shape < math.inf and 0 < x < math.inf):
        return math.nan if math.isnan(x) or not 0 < shape < math.inf else float(x <= 0)
    front = math.exp(shape * math.log(x) - x - math.lgamma(shape))
    if x < shape + 1:
        term = total = 1 / shape
        for k in itertools.count(1):
            term *= x / (shape + k)
            total += term
            if term < _PRECISION * total:
                return max(1 - front * total, 0.0)
    # Lentz's method keeps the ratios of successive numerators and denominators.
    fraction = below = 1 / (x + 1 - shape)
    above, k = math.inf, 0
    while abs(above * below - 1) > _PRECISION and front > 0:
        k += 1
        numerator, denominator = k * (shape - k), x + 2 * k + 1 - shape
        above, below = denominator + numerator / above, 1 / (denominator + numerator * below)
        fraction *= above * below
    return front * fraction


@functools.cache
def chi_square_quantile(share: float, dof: float, noncentrality: float = 0.0) -> float:
    """Return the value below which that share of the distribution lies, for a small noncentrality.

    The noncentral distribution is a Poisson mixture of central ones.
    """
    mean = noncentrality / 2
    terms = math.ceil(mean + 8 * math.sqrt(mean)) + 1
    weights = [math.exp(-mean) * mean**k / math.factorial(k) for k in range(terms)]
    low, high = 0.0, 10 * (dof + noncentrality) + 50
    while high - low > 1e-7 * high:
        middle = (low + high) / 2
        tail = sum(weight * chi_square_tail(dof + 2 * k, middle) for k, weight in enumerate(weights))
        low, high = (middle, high) if tail > 1 - share else (low, middle)
    return (low + high) / 2

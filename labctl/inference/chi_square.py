"""The p-value of a chi-square test."""

import scipy  # which loads scipy.special only when that is used


def chi_square_tail(dof: float, statistic: float) -> float:
    """Return the chance that a chi-square variable exceeds `statistic`, which rounding can make negative."""
    return float(scipy.special.chdtrc(dof, max(statistic, 0.0)))

"""Allow for eigenvalues of a pair's density matrix that the counts cannot tell from zero.

No drawn state has a negative eigenvalue. If the true ones are zero, all drawn states are thus too mixed.
"""

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import rho_from_bloch
from labctl.inference.intervals import central_interval

PURE_PAIR_REACH = 0.46
_REACHES = np.array([0.01, 0.2, PURE_PAIR_REACH])
"""As `Bound.reach`, for the sum of the smallest one, two and three eigenvalues. From simulations."""


def doubtful_weights(samples: Floats) -> Floats | None:
    """Return each drawn pair's sum of the eigenvalues that may truly be zero, or None if none may."""
    if samples.shape[1] == 3:  # with a single small eigenvalue, the bias is well within the interval
        return None
    sums = np.linalg.eigvalsh(rho_from_bloch(samples))[:, :3].cumsum(axis=1).T
    for weights, reach in zip(sums[::-1], _REACHES[::-1], strict=True):
        low, high = central_interval(weights)
        if low < reach * (high - low):
            return np.asarray(weights)
    return None


def rank_bias(weights: Floats | None, values: Floats) -> float:
    """Return the bias of a figure if these weights are truly zero, given its values for the drawn states."""
    if weights is None or not weights.std():
        return 0.0
    slope = np.mean((weights - weights.mean()) * values) / weights.var()
    # The drawn states carry the noise twice, and the estimate once.
    return float(slope * weights.mean() / 2)

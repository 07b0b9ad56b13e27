"""Find the trials that a blocked beam may have spoilt before it was noticed."""

import numpy as np

from labctl.arrays import Floats
from labctl.inference.observations import Observations

_LIT_SHARE = 0.1
_TELLING_PHOTONS = 10.0


def first_spoilt(trials: Observations, seconds: Floats) -> int:
    """Return the index of the last trial that surely saw the beam, or 0.

    The light may have gone during that trial, and the darkness of any later one may not be the state's doing.
    """
    signal = (trials.counts - trials.background).sum(axis=1).clip(min=0.0)
    variance = trials.variance.sum(axis=1)
    photons = signal**2 / variance if variance.all() else signal
    lit = signal * seconds.sum() > _LIT_SHARE * signal.sum() * seconds  # stray light proves nothing
    from_here_on = np.cumsum((photons * lit)[::-1])[::-1]
    return int(np.flatnonzero(from_here_on >= _TELLING_PHOTONS).max(initial=0))

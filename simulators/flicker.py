"""Random changes of a source's brightness, with a correlation that decays exponentially in time."""

import math

import numpy as np

_WAVES = 256


class Flicker:
    """A sum of waves with a Lorentzian spectrum, which can be integrated over any interval in any order."""

    def __init__(self, rms: float, correlation_s: float, rng: np.random.Generator) -> None:
        quantiles = (np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES
        self._rad_s = np.tan(quantiles * math.pi / 2) / correlation_s
        self._phases = rng.uniform(0.0, math.tau, _WAVES)
        self._areas_s = 2 * rms * math.sqrt(2 / _WAVES) / self._rad_s

    def mean(self, from_s: float, to_s: float) -> float:
        """Return the mean brightness during an interval, relative to that in the long run."""
        if to_s <= from_s:
            return 1.0
        at_middle = np.cos(self._rad_s * ((from_s + to_s) / 2) + self._phases)
        excess_s = float(self._areas_s @ (at_middle * np.sin(self._rad_s * ((to_s - from_s) / 2))))
        return max(1.0 + excess_s / (to_s - from_s), 0.0)

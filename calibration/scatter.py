"""What differs from one visit of a setting to the next, beyond shot noise."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from calibration.arrays import Floats

Kind = Literal["landing", "throughput", "flicker"]


@dataclass(frozen=True)
class Scatter:
    """The standard deviations of what does not repeat in one arm."""

    landing_deg: tuple[float, ...] = ()
    """For each mount, the error of a landing that its reading does not show."""
    throughput: float = 0.0
    """The relative change of each detector's light from one setting to the next."""
    flicker: float = 0.0
    """The relative change of the source's brightness. Only a bench with a lone detector measures it."""
    flicker_time_s: float = 1.0
    """The time in which the flicker's correlation falls to 1/e."""
    limit: Kind | None = None
    """The kind that outweighs shot noise in the sweeps, if any does. More photons then gain little."""

    def fault(self, mounts: int) -> str | None:
        """Say what makes these sizes impossible, if anything."""
        if len(self.landing_deg) not in (0, mounts):
            return "the scatter's landing_deg must have one number for each mount"
        if min(*self.landing_deg, self.throughput, self.flicker) < 0 or self.flicker_time_s <= 0:
            return "the scatter's sizes cannot be negative, and its flicker_time_s must be above 0"
        return None


def flicker_variance(seconds: Floats, correlation_s: float) -> Floats:
    """Return the variance of unit flicker once it is averaged over gates of these lengths."""
    spans = np.maximum(seconds / correlation_s, 1e-6)
    return np.asarray(2 * (spans + np.expm1(-spans)) / spans**2)


def flicker_covariance(apart_s: Floats, first_s: Floats, second_s: Floats, correlation_s: float) -> Floats:
    """Return the covariance of unit flicker between two gates, whose middles lie that far apart."""
    first, second = first_s / correlation_s, second_s / correlation_s
    gaps = np.maximum(np.abs(apart_s) / correlation_s - (first + second) / 2, 0.0)
    return np.asarray(np.expm1(-first) / first * np.expm1(-second) / second * np.exp(-gaps))

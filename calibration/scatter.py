"""What differs from one visit of a setting to the next, beyond shot noise."""

from dataclasses import dataclass
from typing import Literal, get_args

ScatterKind = Literal["landing", "throughput", "flicker"]
SCATTER_KINDS: tuple[ScatterKind, ...] = get_args(ScatterKind)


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
    limit: ScatterKind | None = None
    """The kind that outweighs shot noise in the sweeps, if any does. More photons then gain little."""

    def fault(self, mounts: int) -> str | None:
        """Say what makes these sizes impossible, if anything."""
        if len(self.landing_deg) not in (0, mounts):
            return "the scatter's landing_deg must have one number for each mount"
        if min(*self.landing_deg, self.throughput, self.flicker) < 0 or self.flicker_time_s <= 0:
            return "the scatter's sizes cannot be negative, and its flicker_time_s must be above 0"
        return None

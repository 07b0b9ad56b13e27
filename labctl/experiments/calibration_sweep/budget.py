"""Share a sweep's photons among its settings, learning the count rate as it goes."""

from calibration.sweep import Gate
from labctl.lab.experiment import LONGEST_GATE_S

DEFAULT_PHOTONS = 10_000_000

_FIRST_GATE_S = 0.1
_POWER_GATE_S = 0.5
_SETTINGS_TO_KNOW_THE_RATE = 6  # a lone detector may start out at an extinction


class PhotonBudget:
    """With `photons` of None, a sweep gets `DEFAULT_PHOTONS`, but no setting gets more than one gate."""

    def __init__(self, photons: int | None, settings: int, analogue: bool) -> None:
        self._photons, self._settings, self._analogue = photons, settings, analogue
        self._counted = [0.0] * settings
        self._seconds = 0.0

    def spend(self, setting: int, gate: Gate) -> None:
        """Take note of a gate."""
        self._counted[setting] += gate.photons
        self._seconds += gate.seconds

    def seconds_at(self, setting: int) -> float:
        """Return how long to count at a setting in all."""
        if self._analogue:
            return _POWER_GATE_S
        if not self._seconds:
            return _FIRST_GATE_S
        photons = self._photons or DEFAULT_PHOTONS
        left = (photons - sum(self._counted[:setting])) / (self._settings - setting)
        seconds = max(left, photons / self._settings / 2) * self._seconds / (sum(self._counted) + 1)
        capped = self._photons is None or setting < _SETTINGS_TO_KNOW_THE_RATE
        return min(seconds, LONGEST_GATE_S) if capped else seconds

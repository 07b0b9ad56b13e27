"""Share a sweep's photons among its settings, learning the count rate as it goes."""

from calibration.sweep import SweepGate
from labctl.lab.experiment import LONGEST_GATE_S

DEFAULT_PHOTONS = 10_000_000
POWER_GATE_S = 0.5

_FIRST_GATE_S = 0.1
_SETTINGS_TO_KNOW_THE_RATE = 6  # a lone detector may start out at an extinction


class PhotonBudget:
    """With `photons` of None, a sweep gets `DEFAULT_PHOTONS`, but on average at most one gate a setting."""

    def __init__(self, photons: int | None, analogue: bool) -> None:
        self._photons, self._analogue = photons, analogue
        self._shares: list[float] = []
        self._counted: list[float] = []
        self._seconds: list[float] = []

    def plan(self, settings: int, share: float) -> None:
        """Add settings, which together get that share of the photons."""
        self._shares += [share / settings] * settings
        self._counted += [0.0] * settings
        self._seconds += [0.0] * settings

    def spend(self, setting: int, gate: SweepGate) -> None:
        """Take note of a gate."""
        self._counted[setting] += gate.photons
        self._seconds[setting] += gate.seconds

    def seconds_at(self, setting: int) -> float:
        """Return how long to count at a setting in all."""
        if self._analogue:
            return POWER_GATE_S
        if not any(self._seconds):
            return _FIRST_GATE_S
        photons = self._photons or DEFAULT_PHOTONS
        left = (photons - sum(self._counted[:setting])) / (1 - sum(self._shares[:setting]))
        wanted = self._shares[setting] * max(left, photons / 2)
        seconds = wanted * sum(self._seconds) / (sum(self._counted) + 1)
        if setting < _SETTINGS_TO_KNOW_THE_RATE:
            return min(seconds, LONGEST_GATE_S)
        if self._photons:
            return seconds
        planned = len(self._shares)
        spare_s = planned * LONGEST_GATE_S - sum(self._seconds[:setting])
        return min(seconds, max(spare_s / (planned - setting), LONGEST_GATE_S))

    def mean_seconds_from(self, setting: int, unplanned: int) -> float:
        """Return the mean time of this setting and the later ones, some of which are not planned yet."""
        if self._analogue:
            return POWER_GATE_S
        mean_share = (1 - sum(self._shares[:setting])) / (len(self._shares) - setting + unplanned)
        seconds = self.seconds_at(setting)
        mean_s = seconds * mean_share / self._shares[setting]
        return mean_s if self._photons else min(mean_s, max(seconds, LONGEST_GATE_S))

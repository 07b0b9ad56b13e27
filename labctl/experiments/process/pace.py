"""How long to count at each setting of a process tomography."""

import math

from labctl.experiments.process.options import ProcessOptions
from labctl.lab.experiment import LONGEST_GATE_S
from labctl.lab.source import SourceMonitor

SHORTEST_GATE_S = 1e-3

_FIRST_PHOTONS = 100.0
_GROWTH = 0.3  # of all counting so far: a setting is chosen on an estimate that soon goes stale
_LONG_SETTINGS = 24  # twelve unknowns need about twice as many settings to share the photons well
_INFIDELITY_TIMES_PHOTONS = 45.0
_OPEN_ENDED_S = 1.0


class Pace:
    """Settings start short and grow, until each takes an equal share of the counting that is allowed."""

    def __init__(self, options: ProcessOptions, source: SourceMonitor) -> None:
        self._options, self._source = options, source
        self.move_s = 0.0
        """How long the latest move took."""
        self.shortfall: float | None = None
        """How many times too large the infidelity from counting still is."""

    @property
    def knows_the_rate(self) -> bool:
        """Whether enough has been counted to turn photons into seconds."""
        return self._source.detected >= _FIRST_PHOTONS

    @property
    def first_dwell_s(self) -> float:
        """The shortest count that is worth a setting."""
        photons = min(_FIRST_PHOTONS, (self._options.photons or math.inf) / _LONG_SETTINGS)
        return min(max(photons / self._source.detected_hz, SHORTEST_GATE_S), LONGEST_GATE_S)

    def adaptive_dwell_s(self, elapsed_s: float) -> float:
        """Return the time to count at the next setting of the adaptive design."""
        options, counted_s = self._options, self._source.counted_s
        if (left_s := self.counting_left_s(elapsed_s, _LONG_SETTINGS)) is None:
            return _OPEN_ENDED_S
        # Unless photons are the limit, a count much shorter than its move wastes time.
        growing_s = max(_GROWTH * counted_s, 0.0 if options.photons else self.move_s / 2)
        return max(min(growing_s, (counted_s + left_s) / _LONG_SETTINGS), self.first_dwell_s)

    def standard_dwell_s(self, elapsed_s: float, settings_left: int) -> float:
        """Return the time to count at each of the settings that are left of a fixed list."""
        if (left_s := self.counting_left_s(elapsed_s, settings_left)) is None:
            return _OPEN_ENDED_S
        return max(left_s / settings_left, self.first_dwell_s)

    def moves_for(self, left_s: float) -> float:
        """Return about how many settings of the adaptive design that much counting takes."""
        counted_s = self._source.counted_s
        longest_s = (counted_s + left_s) / _LONG_SETTINGS
        grown_s = max(longest_s / _GROWTH, counted_s)
        return math.log(grown_s / counted_s, 1 + _GROWTH) + (counted_s + left_s - grown_s) / longest_s

    def counting_left_s(self, elapsed_s: float, moves: int) -> float | None:
        """Return how much counting the nearest limit allows, or None if only trials are limited."""
        options, source, times_s = self._options, self._source, []
        if options.photons:
            times_s.append((options.photons - source.detected) / source.detected_hz)
        if options.seconds:
            left_s = options.seconds - elapsed_s
            times_s.append(max(left_s - moves * self.move_s, left_s / 3))
        if target := options.target_infidelity:
            usual_s = _INFIDELITY_TIMES_PHOTONS / target / source.detected_hz
            needed_s = source.counted_s * self.shortfall if self.shortfall else usual_s
            times_s.append(needed_s - source.counted_s)
        return max(min(times_s), 0.0) if times_s else None

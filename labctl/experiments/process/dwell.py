"""How long to count at each setting of a process tomography."""

import math

from labctl.experiments.budget import SHORTEST_GATE_S, Budget
from labctl.experiments.process.options import ProcessOptions
from labctl.lab.experiment import LONGEST_GATE_S

_FIRST_PHOTONS = 100.0
_GROWTH = 0.3  # of all counting so far: a setting is chosen on an estimate that soon goes stale
_LONG_SETTINGS = 24  # twelve unknowns need about twice as many settings to share the photons well
_INFIDELITY_TIMES_PHOTONS = 45.0
_OPEN_ENDED_S = 1.0


class Dwells:
    """Settings start short and grow, until each takes an equal share of the counting that is allowed."""

    def __init__(self, options: ProcessOptions, budget: Budget) -> None:
        self._options, self._budget = options, budget
        self.shortfall: float | None = None
        """How many times too large the infidelity from counting still is."""

    @property
    def knows_the_rate(self) -> bool:
        """Whether enough has been counted to turn photons into seconds."""
        return self._budget.detected >= _FIRST_PHOTONS

    @property
    def first_s(self) -> float:
        """The shortest count that is worth a setting."""
        photons = min(_FIRST_PHOTONS, self._budget.photons / _LONG_SETTINGS)
        return min(max(photons / self._budget.rate_hz, SHORTEST_GATE_S), LONGEST_GATE_S)

    def adaptive_s(self) -> float:
        """Return the time to count at the next setting of the adaptive design."""
        budget = self._budget
        moves_s = min(budget.moves_s(unplanned=_LONG_SETTINGS), 2 / 3 * budget.time_left_s())
        if (left_s := self.counting_left_s(moves_s)) == math.inf:
            return _OPEN_ENDED_S
        # Unless photons are the limit, a count much shorter than its move wastes time.
        growing_s = max(_GROWTH * budget.counted_s, 0.0 if self._options.photons else budget.move_s / 2)
        return max(min(growing_s, (budget.counted_s + left_s) / _LONG_SETTINGS), self.first_s)

    def standard_s(self, settings_left: int, moves_s: float) -> float:
        """Return the time to count at each of the settings that are left of a fixed list."""
        left_s = self.counting_left_s(moves_s)
        return _OPEN_ENDED_S if left_s == math.inf else max(left_s / settings_left, self.first_s)

    def moves_for(self, left_s: float) -> float:
        """Return about how many settings of the adaptive design that much counting takes."""
        counted_s = self._budget.counted_s
        longest_s = (counted_s + left_s) / _LONG_SETTINGS
        grown_s = max(longest_s / _GROWTH, counted_s)
        return math.log(grown_s / counted_s, 1 + _GROWTH) + (counted_s + left_s - grown_s) / longest_s

    def counting_left_s(self, moves_s: float = 0.0) -> float:
        """Return how much counting the nearest limit allows: infinite if only trials are limited."""
        budget = self._budget
        left_s = min(budget.photons_left_s(), budget.time_left_s(moves_s))
        if not (target := self._options.target_infidelity):
            return left_s
        usual_s = _INFIDELITY_TIMES_PHOTONS / target / budget.rate_hz
        needed_s = budget.counted_s * self.shortfall if self.shortfall else usual_s
        return min(left_s, max(needed_s - budget.counted_s, 0.0))

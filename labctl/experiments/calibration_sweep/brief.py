"""Turns of a dozen settings: for fixed detectors, and to find the light behind unknown retarders."""

import numpy as np

from calibration.scans import survey_volts
from labctl.bench.instruments import role
from labctl.experiments.calibration_sweep.dwell import DEFAULT_PHOTONS, POWER_GATE_S, sweep_dwell_s
from labctl.experiments.calibration_sweep.turn import Leg, SweepTurn

_SETTINGS = 12
_SEARCH_GATE_S = 0.1


class _BriefTurn(SweepTurn):
    def _begin(self) -> None:
        self._left = _SETTINGS

    @property
    def unplanned(self) -> int:
        """All of its settings, or none."""
        return self._left

    def next_leg(self) -> Leg:
        """Return its one leg."""
        settings, self._left = self._left, 0
        return self._beside_the_others([self._setting(number) for number in range(settings)])

    def _setting(self, number: int) -> dict[str, float]:
        return {}


class FixedTurn(_BriefTurn):
    """Nothing moves. Counting several times shows whether the shares of the light stay the same."""

    def _planned_photons(self) -> float:
        """Return fewer than usual, since the detectors' efficiencies change by more than those would tell."""
        return self._options.photons or DEFAULT_PHOTONS / 5

    def seconds_at(self, setting: int, spent_s: float) -> float:
        """Return the time for an equal share of the photons, or of the time limit."""
        shares, brief = [1 / _SETTINGS] * _SETTINGS, not self._options.photons
        seconds = (
            POWER_GATE_S
            if self._model.analogue
            else sweep_dwell_s(self._budget, shares, setting, spent_s, brief)
        )
        return min(seconds, max(self._left_s() + spent_s, 0.0) / (_SETTINGS - setting) + 1e-3)


class SearchTurn(_BriefTurn):
    """A lone detector heralds only while it gets light. Behind unknown retarders, its singles show where."""

    def seconds_at(self, setting: int, spent_s: float) -> float:
        """Return a short time."""
        return _SEARCH_GATE_S

    def spend(self, trial: object) -> None:
        """Its photons are no arm's."""

    def _setting(self, number: int) -> dict[str, float]:
        rng, setting = np.random.default_rng(number), {}
        for arm, analyser in enumerate(self._mounts.analysers):
            for name in analyser.mounts if analyser.retarders else ():
                cell = analyser.retarders.get(name)
                places = survey_volts(cell.usable_v) if cell else np.arange(180.0)
                setting[role(arm, name)] = float(rng.choice(places[len(places) // 3 :]))
        return setting

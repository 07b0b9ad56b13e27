"""The sweep for quick mounts: many settings spread evenly, with about the same time at each."""

from contextlib import suppress

from calibration.errors import CalibrationError
from calibration.plan import EXTINCTIONS, extinctions, further_survey, survey
from labctl.experiments.calibration_sweep.dwell import POWER_GATE_S, sweep_dwell_s
from labctl.experiments.calibration_sweep.turn import Leg, SweepTurn, side_by_side
from labctl.lab.experiment import LONGEST_GATE_S

HALF_TURN_SETTINGS = 32

_HALF_TURN_SETTINGS_BY_HAND = 12
_SURVEY, _FURTHER_SURVEY, _EXTINCTIONS = _LEGS = range(3)
_PHOTON_SHARES = 0.25, 0.64, 0.11  # by leg; the first saves photons for the many settings of a rough bench


class EvenTurn(SweepTurn):
    """A survey in two legs, and then the extinctions that it reveals.

    The second leg is over three times as long if the first shows that the bench is rough.
    """

    def _begin(self) -> None:
        self._per_half_turn = _HALF_TURN_SETTINGS_BY_HAND if self._by_hand else HALF_TURN_SETTINGS
        self._shares: list[float] = []
        self._legs = 0

    @property
    def unplanned(self) -> int:
        """The settings of the legs to come, if the bench is not rough."""
        return sum([self._per_half_turn, self._per_half_turn, EXTINCTIONS][self._legs :])

    def next_leg(self) -> Leg:
        """Return the next of the three legs."""
        if (leg := self._legs) not in _LEGS:
            return []
        settings, starts = self._per_half_turn, self._starts()
        if leg == _SURVEY:
            paths = [survey(settings, start, self._passes) for start in starts]
        elif leg == _FURTHER_SURVEY and not self._by_hand and self._seems_rough():
            paths = [
                self._rough_survey(arm, settings, at) for arm, at in zip(self._arms, starts, strict=True)
            ]
        elif leg == _FURTHER_SURVEY:
            paths = [further_survey(settings, start, self._passes) for start in starts]
        else:
            arms = zip(self._arms, self._fit(smooth=True), starts, strict=True)
            paths = [extinctions(fit.analyser, self._record.inputs[arm], start) for arm, fit, start in arms]
        self._shares += [_PHOTON_SHARES[leg] / len(paths[0])] * len(paths[0])
        self._legs += 1
        return self._leg(side_by_side(paths))

    def seconds_at(self, setting: int, spent_s: float) -> float:
        """Return the time for a setting's share of the photons."""
        if self._model.analogue:
            return POWER_GATE_S
        return sweep_dwell_s(self._budget, self._shares, setting, spent_s, brief=not self._options.photons)

    def mean_seconds_from(self, setting: int, spent_s: float) -> float:
        """Allow for the larger shares of the later legs."""
        seconds, shares = self.seconds_at(setting, spent_s), self._shares
        if self._model.analogue:
            return seconds
        mean_share = (1 - sum(shares[:setting])) / (len(shares) - setting + self.unplanned)
        mean_s = seconds * mean_share / shares[setting]
        return mean_s if self._options.photons else min(mean_s, max(seconds, LONGEST_GATE_S))

    def _seems_rough(self) -> bool:
        with suppress(CalibrationError):  # the whole survey may yet be enough for a fit
            return any(fit.rough for fit in self._fit(smooth=False))
        return False

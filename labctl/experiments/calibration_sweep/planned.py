"""The sweep for slow mounts, or for a goal: few settings, chosen for the most precision per second."""

import math

import numpy as np
from scipy.special import chdtrc

from calibration.arrays import Floats
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.forecast import Forecast
from calibration.plan import extinctions, survey, zigzag
from calibration.route import STOPS_PER_REVERSAL, Router, SweepRoute
from calibration.scan_plan import USUAL_SETTINGS
from labctl.bench.model import BenchModel
from labctl.experiments.budget import check_time
from labctl.experiments.calibration_sweep.dwell import POWER_GATE_S, sweep_dwell_s
from labctl.experiments.calibration_sweep.gates import arms_by_turn
from labctl.experiments.calibration_sweep.goal import (
    EVEN_SETTINGS,
    SHORTEST_DWELL_S,
    PrecisionGoal,
    even_dwell_s,
    even_infidelity,
)
from labctl.experiments.calibration_sweep.turn import Leg, Mounts, SweepTurn, side_by_side
from labctl.lab.experiment import LONGEST_GATE_S

_PILOT_SETTINGS = 13
_PILOT_SHARE = 0.08  # of the photons, or of the time to count
_PILOT_PHOTONS_TIMES_TARGET = 0.5
_FEWEST_PILOT_PHOTONS = 20_000
_STRIDE_DEG = 180 / _PILOT_SETTINGS
_ENDS_DEG = 20.0, 340.0

_FIRST_STOPS = 12
"""With the pilot survey's, enough for the 12 spare degrees of freedom that the search for roughness needs."""
_FEWEST_SETTINGS = _PILOT_SETTINGS + _FIRST_STOPS
_LEAST_MEAN_DWELL_S = 4 * SHORTEST_DWELL_S
_FEWEST_STOPS, _MOST_STOPS = 4, 48
_DWELL_OVER_MOVE = 12.0  # before the design halves it; beyond this, further stops are cheap
_ROUGH_CELL_SETTINGS = 26
_DOUBTFUL_P_VALUE = 0.03
_CLEAR_MISFIT = 2.5
"""An error scale that chance does not give, even with the pilot survey's few degrees of freedom."""

# A fit widens its errors whenever χ² exceeds its few degrees of freedom, so a plan aims beyond its goal.
_DEFAULT_AIM, _TARGET_AIM = 0.97, 0.8
_DEFAULT_TOLERANCE = 2.5
_GROWTH = 8.0
_WORTH_A_ROUND = 0.8


def check_sweep_time(seconds: float | None, model: BenchModel, dry_run: bool) -> None:
    """Refuse a time limit that is too short for the fewest settings of every turn."""
    settings = sum(_fewest_settings(model, arms) for arms in arms_by_turn(model))
    moves_s = _least_moves_s(model, Mounts(model, dry_run))
    dwell_s = SHORTEST_DWELL_S if any(each.retarders for each in model.analysers) else _LEAST_MEAN_DWELL_S
    check_time(seconds, moves_s, settings, model.bench, dry_run, dwell_s)


def _fewest_settings(model: BenchModel, arms: list[int]) -> int:
    retarders = max((len(model.analysers[arm].retarders) for arm in arms), default=0)
    return USUAL_SETTINGS * retarders or _FEWEST_SETTINGS


def _least_moves_s(model: BenchModel, mounts: Mounts) -> float:
    seconds = 0.0
    for arms in arms_by_turn(model):
        analysers = [model.analysers[arm] for arm in arms]
        scanned = any(each.retarders for each in analysers)  # any mounts then seldom move
        moving = [name in each.retarders or not scanned for each in analysers for name in each.mounts]
        if steps := [2 * _STRIDE_DEG * each for each in moving]:
            seconds += _fewest_settings(model, arms) * float(mounts.move_seconds(arms)(np.array(steps)))
    return seconds


def _is_doubtful(arm: ArmCalibration) -> bool:
    fit = arm.fit
    return bool(fit and fit.chi_square and chdtrc(fit.dof, fit.chi_square) < _DOUBTFUL_P_VALUE)


class PlannedTurn(SweepTurn):
    """A pilot survey over half a turn gives a first fit. Rounds designed from it follow, up to the goal.

    The first round completes each mount's turn, and its rest is planned again as the fit improves.
    If the bench turns out to be rough, the rounds are wide surveys instead.
    """

    @property
    def _share(self) -> float:
        return len(self._arms) / len(self._mounts.analysers)

    @property
    def _target(self) -> float:
        return (self._options.target_infidelity or 0.0) * self._share

    def _planned_photons(self) -> float:
        """Return those of the pilot survey, since the rest follow from its fit."""
        photons = _PILOT_SHARE * super()._planned_photons()
        if self._target:
            return min(photons, max(_PILOT_PHOTONS_TIMES_TARGET / self._target, _FEWEST_PILOT_PHOTONS))
        return photons

    def _begin(self) -> None:
        self._move_s = self._mounts.move_seconds(self._arms)
        self._dwells_s: list[float] = []
        """For each setting so far. A pilot survey counts for less if the light is bright."""
        self._first_round: tuple[Floats, SweepRoute] | None = None
        """Its path, and the latest plan for it."""
        self._rest_of_round = 0
        self._rounds = self._surveys = 0
        self._before = math.inf
        """The added infidelity when the latest round began."""

    @property
    def unplanned(self) -> int:
        """The settings to come if the first round is the last."""
        return (
            _PILOT_SETTINGS * (not self._dwells_s) + _FIRST_STOPS * (not self._rounds) + self._rest_of_round
        )

    def next_leg(self) -> Leg:
        """Fit what was measured, and go on from there."""
        if not self._dwells_s:
            return self._pilot(
                side_by_side(zigzag(_PILOT_SETTINGS, s, (180.0,) * len(s)) for s in self._starts())
            )
        try:
            fits = self._fit(smooth=not self._rounds or bool(self._rest_of_round))
        except CalibrationError:
            if len(self._dwells_s) > _PILOT_SETTINGS:
                raise
            return self._pilot(side_by_side(survey(_ROUGH_CELL_SETTINGS, each) for each in self._starts()))
        if (route := self._next_route(fits)) is None:
            return []
        stops = len(route.seconds) - self._rest_of_round
        self._dwells_s += route.seconds[:stops].tolist()
        return self._leg(route.angles_deg[:stops])

    def seconds_at(self, setting: int, spent_s: float) -> float:
        """Return the time that was planned."""
        if setting >= _PILOT_SETTINGS:
            return self._dwells_s[setting]
        shares = [1 / _PILOT_SETTINGS] * _PILOT_SETTINGS
        for_photons_s = sweep_dwell_s(self._budget, shares, setting, spent_s, brief=False)
        return min(self._dwells_s[setting], POWER_GATE_S if self._model.analogue else for_photons_s)

    def _pilot(self, angles_deg: Floats) -> Leg:
        """Plan settings that need no fit. There is a second such survey if the first cannot be fitted."""
        least_s = (
            self._share * _least_moves_s(self._model, self._mounts) + _FEWEST_SETTINGS * _LEAST_MEAN_DWELL_S
        )
        spare_s = self._left_s() - least_s
        counting_s = _PILOT_SHARE * min(EVEN_SETTINGS * LONGEST_GATE_S, spare_s)
        self._dwells_s += [max(counting_s / _PILOT_SETTINGS, 2 * SHORTEST_DWELL_S)] * len(angles_deg)
        return self._leg(angles_deg)

    def _next_route(self, fits: list[ArmCalibration]) -> SweepRoute | None:
        forecasts = list(map(Forecast, fits))
        router = Router(forecasts, np.concatenate(self._starts()), self._move_s)
        scale = max(each.fit.error_scale for each in fits if each.fit)
        rough = not self._by_hand and (scale > _CLEAR_MISFIT or any(each.rough for each in fits))
        stops, self._rest_of_round = self._rest_of_round, 0
        goal = self._goal(forecasts, scale if self._rounds and not stops else 1.0)
        if rough and not self._surveys and (route := self._wide_survey(router, forecasts, goal)):
            return route
        if stops:
            assert self._first_round
            path_deg, earlier = self._first_round
            return self._begun(path_deg[-stops:], router.best_near(path_deg[-stops:], goal.shortest, earlier))
        if not self._rounds:
            path_deg = self._round(router, goal, _FIRST_STOPS)
            return self._begun(path_deg, router.best_near(path_deg, goal.shortest))
        if self._rounds == 1 and not self._by_hand and any(map(_is_doubtful, fits)):
            # Slight roughness or bad luck: a way back over the whole turn tells which.
            goal = goal._replace(longest_count_s=self._budget.counted_s / 2, infidelity=0.0)
            route = router.best_near(self._round(router, goal, 2 * _FIRST_STOPS), goal.shortest)
            if route.moving_s < goal.seconds:
                return route
        before, self._before = self._before, sum(each.infidelity for each in forecasts)
        enough = self._target if self._options.has_goal else _DEFAULT_TOLERANCE * goal.infidelity * scale**2
        if self._before <= enough or (self._surveys and not self._options.has_goal):
            return None
        if self._target and self._before > _WORTH_A_ROUND * before:
            return None
        if rough:
            route = self._wide_survey(router, forecasts, goal)
        else:
            route = router.best_near(self._round(router, goal, _FEWEST_STOPS), goal.shortest)
        return route if route and self._is_worth_it(route, goal, scale) else None

    def _begun(self, path_deg: Floats, route: SweepRoute) -> SweepRoute:
        """Keep a plan for the first round, of which about a third is to be measured before the next fit."""
        now = STOPS_PER_REVERSAL * math.ceil(len(path_deg) / STOPS_PER_REVERSAL / 3)
        self._first_round = path_deg, route
        self._rest_of_round = rest if (rest := len(path_deg) - now) >= _FEWEST_STOPS else 0
        return route

    def _is_worth_it(self, route: SweepRoute, goal: PrecisionGoal, scale: float) -> bool:
        """Say whether a further round fits in what is left, and would bring the goal much nearer."""
        if goal.seconds < 2 * route.moving_s or goal.photons < 0.05 * self._budget.detected:
            return False
        return route.infidelity * scale**2 < max(_WORTH_A_ROUND * self._before, self._target)

    def _goal(self, forecasts: list[Forecast], scale: float) -> PrecisionGoal:
        analogue = self._model.analogue
        if self._options.has_goal:
            infidelity = _TARGET_AIM * self._target
        else:
            infidelity = _DEFAULT_AIM * even_infidelity(forecasts, analogue)
        longest_s = max(
            EVEN_SETTINGS * even_dwell_s(forecasts[0], analogue), _GROWTH * self._budget.counted_s
        )
        photons = (self._options.photons or math.inf) - self._budget.detected
        return PrecisionGoal(infidelity / scale**2, self._left_s(), photons, longest_s)

    def _round(self, router: Router, goal: PrecisionGoal, fewest_stops: int) -> Floats:
        """Return the path of a new round, with more stops the longer it counts."""
        self._rounds += 1
        draft = goal.shortest(router.along(self._zigzag(_FIRST_STOPS)))
        stops = _FIRST_STOPS * draft.seconds.sum() / max(_DWELL_OVER_MOVE * draft.moving_s, 1e-9)
        most_stops = fewest_stops if self._by_hand else _MOST_STOPS
        return self._zigzag(int(np.clip(stops, fewest_stops, most_stops)))

    def _zigzag(self, stops: int) -> Floats:
        """Head for the far end of each mount's turn. Only the first round has to get there."""
        paths = []
        for start in self._starts():
            end_deg = np.full(len(start), _ENDS_DEG[1])
            if self._rounds > 1:
                far_deg = np.where(np.less(start, 180), _ENDS_DEG[1], _ENDS_DEG[0])
                end_deg = far_deg.clip(
                    np.subtract(start, stops * _STRIDE_DEG), np.add(start, stops * _STRIDE_DEG)
                )
            paths.append(zigzag(stops, start, tuple(end_deg)))
        return side_by_side(paths)

    def _wide_survey(
        self, router: Router, forecasts: list[Forecast], goal: PrecisionGoal
    ) -> SweepRoute | None:
        """Cover all pairings of half turns evenly, with as many settings as the time allows."""
        for settings in range(_ROUGH_CELL_SETTINGS, self._passes, -4):
            paths = []
            for arm, forecast, start in zip(self._arms, forecasts, self._starts(), strict=True):
                path = survey(settings, start, self._passes)
                path += self._rough_survey(arm, settings, path[-1])
                paths.append(path + extinctions(forecast.analyser, tuple(forecast.input_bloch), path[-1]))
            routes = router.along(side_by_side(paths))
            if routes(0.0).moving_s < _WORTH_A_ROUND * goal.seconds:
                break
        else:
            return None
        if not self._surveys:
            # A fit that has not learnt the periodic terms yet promises too much, so it cannot set the time.
            even_s = EVEN_SETTINGS * even_dwell_s(forecasts[0], self._model.analogue)
            goal = goal._replace(infidelity=self._target / _GROWTH, longest_count_s=even_s)
        self._rounds, self._surveys = self._rounds + 1, self._surveys + 1
        return goal.shortest(routes)

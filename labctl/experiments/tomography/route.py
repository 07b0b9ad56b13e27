"""Where to go next when the mounts are slow: the design's choice, weighed against the time to get there."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.elements import Angles
from calibration.plan import LAST_READING_DEG
from calibration.tour import quickest_tour
from labctl.base.arrays import Floats
from labctl.bench.instruments import analyser_roles
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles, path_through
from labctl.bench.travel import SLOW_TURN_S, TravelTime
from labctl.designs.a_optimal import AOptimal
from labctl.designs.fixed import OPENING, Fixed
from labctl.designs.protocol import Design
from labctl.designs.search import best_setting, gains_of
from labctl.experiments.budget import Budget, check_time
from labctl.experiments.tomography.options import TomographyOptions
from labctl.inference.tracker import Tracker
from labctl.lab.experiment import Setup
from labctl.records.reader import Columns

# These two are from simulation. The last settings of an opening of 9 or 16 are best chosen from the first.
# And time counts for less than its full weight, since a far setting brings its neighbours near as well.
_OPENING_SHARE = 0.8
_TIME_EXPONENT = 0.5
_WORTH_SAVING = 0.1  # of the time that a setting counts
_FIRST_SPREADS_DEG = (4.0, 8.0, 16.0, 32.0)
_LATER_SPREADS_DEG = (8.0, 4.0, 2.0, 1.0, 0.5, 0.2)
_FIRST_CANDIDATES, _SURVIVORS, _OFFSPRING = 150, 8, 25


class Pointing(NamedTuple):
    """A setting, and the readings by role at which the mounts are to give it."""

    axes: Floats
    angles_deg: dict[str, float]


def check_first_pass(design: Design, model: BenchModel, options: TomographyOptions, dry_run: bool) -> None:
    """Refuse a time limit that is too short for the settings with which a design begins."""
    travel = TravelTime(model.bench, analyser_roles(model.bench), dry_run)
    settings = _first_pass(design, model.new_tracker())
    if _may_reorder(design, options) and travel.typical_turn_s > SLOW_TURN_S:
        path = [each.angles_deg for each in tour_of(settings, model.analysers, _two_ports(model), travel, {})]
    else:
        path = path_through(model.analysers, settings, {})
    check_time(options.seconds, travel.along(path, {}), len(path), model.bench, dry_run)


def tour_of(
    settings: Floats,
    analysers: Sequence[Analyser],
    either_sign: Sequence[bool],
    travel: TravelTime,
    standing_deg: Mapping[str, float],
) -> list[Pointing]:
    """Return the (settings, arms, 3) axes in a quick order.

    An arm with a detector on both ports measures the same on the opposite axis, so it may take `either_sign`.
    """
    signs = np.array(list(itertools.product(*[(1.0, -1.0) if each else (1.0,) for each in either_sign])))
    forms = settings[:, None] * signs[:, :, None] + 0.0
    ends = np.cumsum([len(each.mounts) for each in analysers]).tolist()
    distinct = [
        np.unique(each.reshape(-1, 3), axis=0, return_inverse=True) for each in np.moveaxis(forms, 2, 0)
    ]

    @functools.cache
    def arm_reach(arm: int, near: Angles) -> Floats:
        axes, places = distinct[arm]
        readings_deg = np.array([plate_angles(analysers[arm], axis, near) for axis in axes]).round(9)
        return np.asarray(readings_deg[places.reshape(forms.shape[:2])])

    def reach(near: Angles) -> Floats:
        arms = enumerate(itertools.pairwise([0, *ends]))
        return np.concatenate([arm_reach(arm, near[first:last]) for arm, (first, last) in arms], axis=-1)

    start_deg = tuple(standing_deg.get(name, 0.0) for name in travel.roles)
    return [
        Pointing(forms[setting, form], dict(zip(travel.roles, angles_deg, strict=True)))
        for setting, form, angles_deg in quickest_tour(reach, start_deg, travel.seconds)
    ]


def _first_pass(design: Design, tracker: Tracker) -> Floats:
    return (design if isinstance(design, Fixed) else OPENING).settings(tracker)


def _may_reorder(design: Design, options: TomographyOptions) -> bool:
    return isinstance(design, AOptimal | Fixed) and not options.per_trial


def _two_ports(model: BenchModel) -> list[bool]:
    return [len(ports) == 2 for ports in model.ports]


class Route:
    """Stands in for a design. On quick mounts, and for a user's own design, it changes nothing.

    On slow mounts it takes a fixed round of settings in its quickest order. If the run is planned for time,
    an A-optimal design then gets the setting that teaches most for its time, move included.
    """

    def __init__(
        self, design: Design, tracker: Tracker, setup: Setup, options: TomographyOptions, budget: Budget
    ) -> None:
        self._design, self._tracker, self._setup = design, tracker, setup
        self._budget, self._travel = budget, budget.travel
        self._analysers = setup.model.analysers
        self._either_sign = _two_ports(setup.model)
        self._for_time = bool(options.seconds or options.target_infidelity) and not setup.by_hand
        self._may_reorder = _may_reorder(design, options)
        self._round = _first_pass(design, tracker)
        self._stops: dict[int, Pointing] = {}
        """The settings that have been planned, by their number."""
        self._left_the_round = False

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return the axes of the next setting. It may be asked again before the mounts go there."""
        number = tracker.settings
        if not self._may_reorder:
            return self._design.choose(tracker, photons)
        turn_s, counting_s = self._travel.typical_turn_s, photons / self._setup.source.rate_hz
        weighs_time = self._for_time and turn_s > max(SLOW_TURN_S, _WORTH_SAVING * counting_s)
        opening = math.ceil(len(self._round) * (_OPENING_SHARE if weighs_time else 1.0))
        if isinstance(self._design, AOptimal) and (number >= opening or self._left_the_round):
            self._stops = {}
            if weighs_time or number < len(self._round):
                self._stops[number] = self._best_for_its_time(self._design, photons, counting_s)
                self._left_the_round = True
        elif turn_s > SLOW_TURN_S and (number % len(self._round) == 0 or number not in self._stops):
            self._plan_tour(self._round[number % len(self._round) :])  # mounts can turn out to be slow
        return self._stops[number].axes if number in self._stops else self._design.choose(tracker, photons)

    def angles_deg(self, axes: Floats) -> dict[str, float] | None:
        """Return the mount readings that were planned for these axes, if any were."""
        stop = self._stops.get(self._tracker.settings)
        return stop.angles_deg if stop and stop.axes is axes else None

    def moves_s(self, moves: int) -> float:
        """Return the time that the next so many moves will take."""
        numbers = range(self._tracker.settings, self._tracker.settings + moves)
        path = [self._stops[number].angles_deg for number in numbers if number in self._stops]
        return self._budget.moves_s(path, unplanned=len(numbers) - len(path))

    def move_s(self, axes: Floats) -> float:
        """Return the time of the move to the axes that were chosen last."""
        axes_deg = mount_angles(self._analysers, np.reshape(axes, (-1, 3)), self._setup.angles_deg)
        return self._budget.moves_s([self.angles_deg(axes) or axes_deg])

    def replay(self, trials: Columns) -> None:
        """Plan the rest of a round that was cut short, in whatever order it was begun."""
        settings, number = self._round, self._tracker.settings
        if not self._may_reorder or (number >= len(settings) and isinstance(self._design, AOptimal)):
            return
        if done := number % len(settings):
            rows = np.unique(trials["setting"], return_index=True)[1][-done:]
            visited = self._setup.model.axes({name: values[rows] for name, values in trials.items()})
            overlaps = np.einsum("sak,vak->sva", settings, visited)
            likeness = np.where(self._either_sign, np.abs(overlaps), overlaps).min(axis=2).max(axis=1)
            self._plan_tour(settings[np.sort(np.argsort(likeness, kind="stable")[:-done])])

    def _plan_tour(self, settings: Floats) -> None:
        slow = self._travel.typical_turn_s > SLOW_TURN_S
        either_sign = [slow and either for either in self._either_sign]
        tour = tour_of(settings, self._analysers, either_sign, self._travel, self._setup.angles_deg)
        self._stops = dict(enumerate(tour, self._tracker.settings))

    def _best_for_its_time(self, design: AOptimal, photons: float, counting_s: float) -> Pointing:
        """Search among mount readings, around the present ones and around the best setting of all."""
        rng, problem, here_deg = self._setup.rng, design.problem(self._tracker), self._standing_deg()
        best = mount_angles(
            self._analysers, best_setting(problem, photons, rng, self._tracker.sight), self._setup.angles_deg
        )
        spreads_deg = np.repeat(_FIRST_SPREADS_DEG, _FIRST_CANDIDATES)[:, None]
        nearby_deg = here_deg + spreads_deg * rng.standard_normal((len(spreads_deg), len(here_deg)))
        angles_deg = np.vstack([list(best.values()), nearby_deg])
        for spread_deg in (*_LATER_SPREADS_DEG, 0.0):
            angles_deg = angles_deg.clip(0.0, LAST_READING_DEG)
            seconds = (self._travel.seconds(angles_deg - here_deg) + counting_s) ** _TIME_EXPONENT
            survivors = angles_deg[
                np.argsort(-gains_of(problem, self._axes(angles_deg), photons) / seconds)[:_SURVIVORS]
            ]
            offspring = np.repeat(survivors, _OFFSPRING, axis=0)
            angles_deg = np.vstack([survivors, offspring + spread_deg * rng.standard_normal(offspring.shape)])
        return Pointing(
            self._axes(angles_deg[:1])[0], dict(zip(self._travel.roles, angles_deg[0].tolist(), strict=True))
        )

    def _axes(self, angles_deg: Floats) -> Floats:
        """Return the (settings, arms, 3) axes for rows of readings."""
        columns = iter(angles_deg.T)
        return np.stack(
            [each.axes(*(next(columns) for _ in each.mounts)) for each in self._analysers], axis=1
        )

    def _standing_deg(self) -> Floats:
        return np.array([self._setup.angles_deg[name] for name in self._travel.roles])

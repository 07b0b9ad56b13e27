"""Where the mounts go next: the design's choice, allowing for flawed optics and the time to get there."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import every_way_to, plate_angles
from calibration.elements import Angles
from calibration.tour import quickest_tour
from labctl.base.arrays import Floats
from labctl.base.pauli import setting_operators
from labctl.bench.instruments import analyser_roles, role
from labctl.bench.joint_tracker import JointTracker
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles, path_through
from labctl.bench.travel import SLOW_TURN_S, TravelTime
from labctl.designs.a_optimal import AOptimal, best_axes
from labctl.designs.fixed import OPENING, Fixed
from labctl.designs.protocol import Design
from labctl.experiments.budget import Budget, check_time
from labctl.experiments.tomography.options import TomographyOptions
from labctl.inference.losses import infidelity_metric
from labctl.inference.tracker import Tracker
from labctl.lab.experiment import Setup
from labctl.records.reader import Columns, subset

# These two are from simulation. The last settings of an opening of 9 or 16 are best chosen from the first.
# And time counts for less than its full weight, since a far setting brings its neighbours near as well.
_OPENING_SHARE = 0.8
_TIME_EXPONENT = 0.5
_WORTH_SAVING = 0.1  # of the time that a setting counts
_HALF_TURN_COST = 0.02  # of the gain, even if time does not count, so that mounts do not turn for nothing
_NEARBY_DEG = (4.0, 8.0, 16.0, 32.0)
_SURVIVORS = 8


class _Search(NamedTuple):
    """How many readings an evolutionary search tries. Scoring one costs far more if the optics are fitted."""

    nearby: int
    """For each spread in `_NEARBY_DEG`, if time counts."""
    anywhere: int
    """At random, and as many again that darken a port, whose narrow peaks chance would miss."""
    offspring: int
    spreads_deg: tuple[float, ...]
    """Of the offspring in each generation."""


_EXACT_SEARCH = _Search(150, 0, 25, (8.0, 4.0, 2.0, 1.0, 0.5, 0.2))
_SEARCH_OF_MANY_ARMS = _Search(25, 10, 6, (3.0, 1.0))
_JOINT_SEARCH = {1: _Search(20, 40, 8, (2.5,)), 2: _Search(40, 80, 15, (5.0, 2.0, 0.7))}
_DARK_AMONG = 10


class Pointing(NamedTuple):
    """A setting, and the readings by role at which the mounts are to give it."""

    axes: Floats
    readings: dict[str, float]


def check_first_pass(design: Design, model: BenchModel, options: TomographyOptions, dry_run: bool) -> None:
    """Refuse a time limit that is too short for the settings with which a design begins."""
    travel = TravelTime(model.bench, analyser_roles(model.bench), dry_run)
    settings = _first_pass(design, model.new_tracker())
    if _may_reorder(design, options) and travel.typical_turn_s > SLOW_TURN_S:
        path = [each.readings for each in tour_of(settings, model.analysers, _two_ports(model), travel, {})]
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
        readings = np.array([plate_angles(analysers[arm], axis, near) for axis in axes]).round(9)
        return np.asarray(readings[places.reshape(forms.shape[:2])])

    def reach(near: Angles) -> Floats:
        arms = enumerate(itertools.pairwise([0, *ends]))
        return np.concatenate([arm_reach(arm, near[first:last]) for arm, (first, last) in arms], axis=-1)

    start_deg = tuple(standing_deg.get(name, 0.0) for name in travel.roles)
    return [
        Pointing(forms[setting, form], dict(zip(travel.roles, readings, strict=True)))
        for setting, form, readings in quickest_tour(reach, start_deg, travel.seconds)
    ]


def _first_pass(design: Design, tracker: Tracker) -> Floats:
    return (design if isinstance(design, Fixed) else OPENING).settings(tracker)


def _may_reorder(design: Design, options: TomographyOptions) -> bool:
    return isinstance(design, AOptimal | Fixed) and not options.per_trial


def _two_ports(model: BenchModel) -> list[bool]:
    return [arm.reflected is not None for arm in model.bench.arm]


class Route:
    """Stands in for a design, and changes nothing about a user's own.

    On slow mounts it takes a fixed round of settings in its quickest order. An A-optimal design gets the
    mount readings that teach most about the state, including those that calibrate the optics. If the run is
    planned for time, they are the readings that teach most for their time, move included.
    """

    def __init__(
        self, design: Design, tracker: JointTracker, setup: Setup, options: TomographyOptions, budget: Budget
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
        calibrates = isinstance(self._design, AOptimal) and self._tracker.fits_optics
        if not (self._may_reorder or calibrates):
            return self._design.choose(tracker, photons)
        turn_s, counting_s = self._travel.typical_turn_s, photons / self._setup.source.rate_hz
        saving_s = max(turn_s * (turn_s > SLOW_TURN_S), self._travel.slower_way_s)
        weighs_time = self._may_reorder and self._for_time and saving_s > _WORTH_SAVING * counting_s
        opening = math.ceil(len(self._round) * (_OPENING_SHARE if weighs_time else 1.0))
        if isinstance(self._design, AOptimal) and (number >= opening or self._left_the_round):
            self._stops = {}
            if weighs_time or calibrates or number < len(self._round):
                timed_s = counting_s if weighs_time or not calibrates else None
                self._stops[number] = self._best_readings(self._design, photons, timed_s)
                self._left_the_round = True
        elif turn_s > SLOW_TURN_S and (number % len(self._round) == 0 or number not in self._stops):
            self._plan_tour(self._round[number % len(self._round) :])  # mounts can turn out to be slow
        return self._stops[number].axes if number in self._stops else self._design.choose(tracker, photons)

    def readings(self, axes: Floats) -> dict[str, float] | None:
        """Return the mount readings that were planned for these axes, if any were."""
        stop = self._stops.get(self._tracker.settings)
        return stop.readings if stop and stop.axes is axes else None

    def moves_s(self, moves: int) -> float:
        """Return the time that the next so many moves will take."""
        numbers = range(self._tracker.settings, self._tracker.settings + moves)
        path = [self._stops[number].readings for number in numbers if number in self._stops]
        return self._budget.moves_s(path, unplanned=len(numbers) - len(path))

    def move_s(self, axes: Floats) -> float:
        """Return the time of the move to the axes that were chosen last."""
        return self._budget.moves_s([self._readings_for(axes)])

    def gain_at(self, axes: Floats | None = None) -> Callable[[float], float]:
        """Return by how much some photons would lower the infidelity, at those axes or else right here."""
        readings = self._setup.commanded if axes is None else self._readings_for(axes)
        gains = self._tracker.gains(infidelity_metric(self._tracker.bloch))(self._as_row(readings)[None])
        return lambda photons: float(gains(photons)[0])

    def _readings_for(self, axes: Floats) -> Mapping[str, float]:
        planned = self.readings(axes)
        return planned or mount_angles(self._analysers, np.reshape(axes, (-1, 3)), self._setup.commanded)

    def replay(self, trials: Columns) -> None:
        """Plan the rest of a round that was cut short, in whatever order it was begun."""
        settings, number = self._round, self._tracker.settings
        if not self._may_reorder or (number >= len(settings) and isinstance(self._design, AOptimal)):
            return
        if done := number % len(settings):
            rows = np.unique(trials["setting"], return_index=True)[1][-done:]
            visited = self._setup.model.axes(subset(trials, rows))
            overlaps = np.einsum("sak,vak->sva", settings, visited)
            likeness = np.where(self._either_sign, np.abs(overlaps), overlaps).min(axis=2).max(axis=1)
            self._plan_tour(settings[np.sort(np.argsort(likeness, kind="stable")[:-done])])

    def _plan_tour(self, settings: Floats) -> None:
        slow = self._travel.typical_turn_s > SLOW_TURN_S
        either_sign = [slow and either for either in self._either_sign]
        tour = tour_of(settings, self._analysers, either_sign, self._travel, self._setup.commanded)
        self._stops = dict(enumerate(tour, self._tracker.settings))

    def _best_readings(self, design: AOptimal, photons: float, counting_s: float | None) -> Pointing:
        """Search on the elements' dials. With `counting_s`, the time of the move counts against a setting."""
        rng, tracker, dials = self._setup.rng, self._tracker, self._tracker.dials
        here_deg = dials.of(here := self._as_row(self._setup.commanded))
        search = _SEARCH_OF_MANY_ARMS
        if len(tracker.ports) <= 2:
            search = _JOINT_SEARCH[len(tracker.ports)] if tracker.fits_optics else _EXACT_SEARCH
        loss = design.loss(tracker.bloch)
        gains, best = (
            tracker.gains(loss),
            best_axes(tracker, loss, photons, rng),
        )
        spreads_deg = np.repeat(_NEARBY_DEG, search.nearby if counting_s else 0)[:, None]
        nearby_deg = here_deg + spreads_deg * rng.standard_normal((len(spreads_deg), len(here_deg)))
        angles_deg = np.vstack(
            [dials.of(self._ways_to(best)), nearby_deg, *self._anywhere(search.anywhere, here_deg)]
        )
        play_deg = [
            abs(each.backlash_deg or 0.0) for arm in self._analysers for each in arm.elements.values()
        ]
        for spread_deg in (*search.spreads_deg, 0.0):
            angles_deg = dials.clipped(angles_deg)
            # A move within a mount's play would leave it unknown where the plate stands.
            angles_deg = np.where(np.abs(angles_deg - here_deg) < play_deg, here_deg, angles_deg)
            readings = dials.readings(angles_deg)
            if counting_s:
                costs = (self._travel.seconds(readings - here) + counting_s) ** _TIME_EXPONENT
            else:
                costs = 1 + _HALF_TURN_COST * np.abs(angles_deg - here_deg).max(axis=1) / 180
            survivors = angles_deg[np.argsort(-gains(readings)(photons) / costs)[:_SURVIVORS]]
            offspring = np.repeat(survivors, search.offspring, axis=0)
            angles_deg = np.vstack([survivors, offspring + spread_deg * rng.standard_normal(offspring.shape)])
        chosen = dials.readings(angles_deg[:1])
        return Pointing(
            tracker.axes(chosen)[0], dict(zip(self._travel.roles, chosen[0].tolist(), strict=True))
        )

    def _ways_to(self, axes: Floats) -> Floats:
        """Return the nearest readings that select these axes, and others that flaws make different."""
        rng, tracker, here_deg = self._setup.rng, self._tracker, self._setup.commanded
        ways = [mount_angles(tracker.analysers, axes, here_deg)]
        pools = {}  # a retarder's ways differ by whole waves, and so show its drift
        for arm, (analyser, axis) in enumerate(zip(tracker.analysers, axes, strict=True)):
            if analyser.retarders and tracker.fits_optics:
                roles = tuple(role(arm, name) for name in analyser.mounts)
                wanted = [axis, -axis][: 1 + self._either_sign[arm]]
                pool = every_way_to(analyser, wanted, tuple(ways[0][name] for name in roles))
                pools[roles] = rng.permutation(pool)
        for number in range((8 if pools else 4) * len(axes) if tracker.fits_optics else 0):
            signs = np.where(self._either_sign, rng.choice([-1.0, 1.0], len(axes)), 1.0)
            near_deg = {name: here_deg[name] + rng.uniform(-90, 90) for name in self._travel.roles}
            arms = zip(tracker.analysers, signs[:, None] * axes, strict=True)
            way = mount_angles(
                tracker.analysers, [None if own.retarders else each for own, each in arms], near_deg
            )
            for roles, pool in pools.items():
                way.update(zip(roles, pool[number % len(pool)], strict=True))
            ways.append(way)
        return np.array([self._as_row(each) for each in ways])

    def _anywhere(self, number: int, here_deg: Floats) -> list[Floats]:
        """Return that many random dials, and as many that give some port little light."""
        if not number:
            return []
        tracker, shape = self._tracker, (_DARK_AMONG * number, len(here_deg))
        random_deg = tracker.dials.around(here_deg, 90.0, self._setup.rng.uniform(-1, 1, shape))
        axes = tracker.axes(tracker.dials.readings(random_deg))
        shares = setting_operators(axes, tracker.ports) @ np.append(1.0, tracker.bloch)
        return [random_deg[:number], random_deg[np.argsort(shares.min(axis=1))[:number]]]

    def _as_row(self, readings: Mapping[str, float]) -> Floats:
        return np.array([readings[name] for name in self._travel.roles])

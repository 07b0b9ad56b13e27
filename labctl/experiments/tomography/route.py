"""Where to go next when the mounts are slow: the design's choice, weighed against the time to get there."""

import math

import numpy as np

from calibration.elements import Angles
from calibration.plan import LAST_READING_DEG
from labctl.base.arrays import Floats
from labctl.bench.instruments import role
from labctl.bench.pointing import mount_angles
from labctl.bench.travel import SLOW_TURN_S, TravelTime
from labctl.designs.a_optimal import AOptimal
from labctl.designs.fixed import OPENING, Fixed
from labctl.designs.protocol import Design
from labctl.designs.search import best_setting, gains_of
from labctl.experiments.tomography.options import TomographyOptions
from labctl.experiments.tomography.tour import Stop, quickest_tour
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


class Route:
    """Stands in for a design. On quick mounts, and for a user's own design, it changes nothing.

    On slow mounts it takes a fixed round of settings in its quickest order. If the run is planned for time,
    an A-optimal design then gets the setting that teaches most for its time, move included.
    """

    def __init__(self, design: Design, tracker: Tracker, setup: Setup, options: TomographyOptions) -> None:
        self._design, self._tracker, self._setup = design, tracker, setup
        self._analysers = setup.model.analysers
        self._roles = [[role(arm, name) for name in each.mounts] for arm, each in enumerate(self._analysers)]
        self._names = [name for roles in self._roles for name in roles]
        self._either_sign = [len(ports) == 2 for ports in tracker.ports]
        self._for_time = bool(options.seconds or options.target_infidelity) and not setup.by_hand
        self._round: Floats | None = None
        if isinstance(design, AOptimal | Fixed) and not options.per_trial:
            self._round = (design if isinstance(design, Fixed) else OPENING).settings(tracker)
        self._travel = TravelTime(setup.model.bench, self._names)
        self._before_deg = self._standing_deg()
        self._stops: dict[int, Stop] = {}
        """The settings that have been planned, by their number."""
        self._left_the_round = False

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return the axes of the next setting. It may be asked again before the mounts go there."""
        number = tracker.settings
        if self._round is None:
            return self._design.choose(tracker, photons)
        turn_s, counting_s = self._travel.typical_turn_s, photons / self._setup.source.rate_hz
        weighs_time = self._for_time and turn_s > max(SLOW_TURN_S, _WORTH_SAVING * counting_s)
        opening = math.ceil(len(self._round) * (_OPENING_SHARE if weighs_time else 1.0))
        if isinstance(self._design, AOptimal) and (number >= opening or self._left_the_round):
            self._stops = {}
            if weighs_time or number < len(self._round):
                self._stops[number] = self._best_for_its_time(self._design, photons, counting_s)
                self._left_the_round = True
        elif number % len(self._round) == 0 and turn_s > SLOW_TURN_S:
            self._plan_tour(self._round)
        return self._stops[number].axes if number in self._stops else self._design.choose(tracker, photons)

    def angles_deg(self, axes: Floats) -> dict[str, float] | None:
        """Return the mount readings that were planned for these axes, if any were."""
        stop = self._stops.get(self._tracker.settings)
        return (
            dict(zip(self._names, sum(stop.angles_deg, ()), strict=True))
            if stop and stop.axes is axes
            else None
        )

    def moved(self, seconds: float) -> None:
        """Learn from the time that a move took."""
        if self._round is not None:
            before_deg, self._before_deg = self._before_deg, self._standing_deg()
            self._travel.learn(self._before_deg - before_deg, seconds)

    def replay(self, trials: Columns) -> None:
        """Plan the rest of a round that was cut short, in whatever order it was begun."""
        settings, number = self._round, self._tracker.settings
        if settings is None or (number >= len(settings) and isinstance(self._design, AOptimal)):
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
        start_deg = self._by_arm(self._standing_deg())
        tour = quickest_tour(settings, self._analysers, either_sign, start_deg, self._travel)
        self._stops = dict(enumerate(tour, self._tracker.settings))

    def _best_for_its_time(self, design: AOptimal, photons: float, counting_s: float) -> Stop:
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
        return Stop(self._axes(angles_deg[:1])[0], self._by_arm(angles_deg[0]))

    def _axes(self, angles_deg: Floats) -> Floats:
        """Return the (settings, arms, 3) axes for rows of readings."""
        columns = iter(angles_deg.T)
        return np.stack(
            [each.axes(*(next(columns) for _ in each.mounts)) for each in self._analysers], axis=1
        )

    def _by_arm(self, angles_deg: Floats) -> tuple[Angles, ...]:
        readings = iter(angles_deg.tolist())
        return tuple(tuple(next(readings) for _ in roles) for roles in self._roles)

    def _standing_deg(self) -> Floats:
        return np.array([self._setup.angles_deg[name] for name in self._names])

"""The stages of a compensation before any hold: a survey of the state, and the search for the readings."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import are_fixed
from labctl.bench.instruments import analyser_roles
from labctl.bench.joint_tracker import JointTracker
from labctl.designs.compensation import Aim, aim, most_doubtful, telling_axes, to_one_side
from labctl.designs.following import best_readings
from labctl.experiments.budget import Budget
from labctl.experiments.compensate.compensator import Compensator
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.compensate.result import Shortfall
from labctl.experiments.track.follower import first_settings
from labctl.experiments.track.steering import SHORTEST_GATE_S, RecentLight, signal_photons
from labctl.inference.compensation.aiming import Goal, leaving
from labctl.inference.compensation.elements import PADDLE
from labctl.inference.compensation.ensemble import FitEnsemble, stacked, turned_targets
from labctl.inference.completeness import is_complete
from labctl.inference.joint import symmetric_inverse
from labctl.inference.model import Evaluation
from labctl.inference.observations import Observations
from labctl.inference.products import detectors_of_ports
from labctl.inference.quantities import correlations
from labctl.inference.turning import turning_loss
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Setup, Step

# Photons at each setting, times the tolerance.
SEARCH_PHOTONS, CHECK_PHOTONS = 3.0, 12.0

_MOST_SURVEY_ROUNDS = 4
_MOST_CALIBRATING = 12  # further settings of a survey, for each arm
_ANYWHERE = 100  # random readings among which it looks for each
_WORTH_A_SETTING = 0.1  # the least gain of fidelity, times the photons that the setting is to count
_SLACK, _UNCALIBRATED_SLACK = 0.2, 0.35  # of a gate's Bloch components, over the root of the tolerance
_FITS_CONSULTED = 24
_EXPLORING_REGRET = 0.1
_KNOWN_ELEMENTS = 2e-3  # the infidelity between the fits, at any readings, that a hold can begin with
_FEWEST_STEPS_PER_ELEMENT, _PROBES_PER_ELEMENT, _STEPS_PER_ELEMENT = 3, 5, 12
_PROGRESS, _MOST_STALLS = 0.75, 2  # a step stalls if it leaves more than that share of the regret
_GOOD_ENOUGH, _CONFIRMED, _NEAR = 0.25, 0.75, 3.0  # of the tolerance
_PROBES_FOR_DETECTORS = 9  # states far apart, which show how unequal fixed detectors are
_FEWEST_DITHERS = 4  # near the target, since fits that have only counted far from it can all be wrong
_ROOM_FOR_A_HOLD = 0.55  # at each end of a voltage's reading, which runs to π
_SHARE_STD = 0.5  # of the logarithm of the light that each basis of fixed detectors gets


def fewest_steps(compensator: Compensator) -> int:
    """Return about how many settings a search needs if all goes well."""
    return _FEWEST_STEPS_PER_ELEMENT * (len(compensator.roles) + 1)


@dataclass
class StageContext:
    """What all stages share."""

    setup: Setup
    options: CompensateOptions
    goal: Goal
    compensator: Compensator
    budget: Budget
    light: RecentLight = field(default_factory=RecentLight)

    @property
    def here(self) -> Floats:
        """Where the elements were last sent."""
        nominal = self.compensator.nominal
        return self.compensator.standing(self.setup.commanded).clip(nominal.low, nominal.high)

    @cached_property
    def analysers_reach_all(self) -> bool:
        """Whether each arm can measure along any axis, so that a survey tells the optics from the state."""
        return self.setup.model.subspace.whole and not any(map(are_fixed, self.setup.model.ports))

    @cached_property
    def settings(self) -> Floats:
        """The fewest settings that show all that the bench can see."""
        return first_settings(self.setup.model, opposites=False)

    @cached_property
    def efficiencies(self) -> Floats:
        """The (ports, amounts) changes of the signal with the efficiencies that no survey can find."""
        model, columns = self.setup.model, []
        shape, tolerances = [len(each) for each in model.ports], model.bench.tolerances
        unequal = (tolerances.efficiency if model.uncalibrated else tolerances.efficiency_change) / 2
        for arm, detectors in enumerate(detectors_of_ports(shape)):
            bases = model.analysers[arm].bases if shape[arm] > 1 else []
            columns += [_SHARE_STD * np.isin(detectors, basis) for basis in bases[1:]]
            if model.uncertain and not self.analysers_reach_all:
                pairs = [basis for basis in bases if len(basis) == 2]
                columns += [
                    unequal * (1.0 * (detectors == one) - (detectors == other)) for one, other in pairs
                ]
        return np.reshape(columns, (-1, math.prod(shape))).T

    def gate_s(self, photons_times_tolerance: float) -> float:
        """Return how long to count at one setting."""
        photons = photons_times_tolerance / self.options.tolerance
        if photons_times_tolerance == CHECK_PHOTONS:  # fixed detectors share them among their bases
            photons *= math.prod(len(each) / 2 for each in self.setup.model.ports if are_fixed(each))
        light, budget = self.light, self.budget
        seconds = photons / light.rate_hz if light.started else light.seconds_for(photons, budget.move_s)
        wanted_s = min(self.options.dwell or max(seconds, SHORTEST_GATE_S), LONGEST_GATE_S)
        if not self.options.seconds:
            return wanted_s
        surveyed, steps = len(first_settings(self.setup.model)), fewest_steps(self.compensator)
        counting_s = self.options.seconds - budget.moves_s(unplanned=2 * surveyed + steps)
        share = photons_times_tolerance / (SEARCH_PHOTONS * (surveyed + steps) + CHECK_PHOTONS * surveyed)
        return max(
            min(wanted_s, share * counting_s), min(budget.least_dwell_s, self.options.dwell or math.inf)
        )

    def survey_s(self, photons_times_tolerance: float) -> float:
        """Return how long one round of a survey takes, with its moves."""
        settings = len(first_settings(self.setup.model))
        return settings * self.gate_s(photons_times_tolerance) + self.budget.moves_s(unplanned=settings)


class Survey:
    """Tomography with the elements at rest. A check uses the target's own axes, where noise is least.

    Flawed optics look like a turned state, so it adds settings that tell the two apart, while that pays.
    """

    def __init__(self, job: StageContext, values: dict[str, float], is_check: bool) -> None:
        self._job, self._values, self.is_check, bench = job, values, is_check, job.setup.model
        self.came_from = job.here
        self._photons = CHECK_PHOTONS if is_check else SEARCH_PHOTONS
        self._settings = first_settings(
            bench, _frames(job.goal.target) if is_check and job.analysers_reach_all else None
        )
        self.gates: list[Gate] = []
        self.tracker, self.done = JointTracker(bench), False
        self._calibrating: list[dict[str, float]] = []

    def next_step(self) -> Step:
        """Go to the next setting."""
        seconds = self._job.gate_s(self._photons)
        if self._calibrating:
            return Step(seconds, readings=self._calibrating[-1] | self._values)
        return Step(seconds, self._settings[len(self.gates) % len(self._settings)], self._values)

    def learn(self, gate: Gate) -> None:
        """Take in a gate, and decide whether to go on."""
        self.gates.append(gate)
        if self._job.analysers_reach_all or (self.is_check and self.tracker.subspace.whole):
            self.tracker.learn(gate.trial, gate.observations)
        if self._calibrating or self._rounds_done():
            readings_deg = self._worth_measuring()
            self.done = readings_deg is None
            self._calibrating += [readings_deg] if readings_deg else []

    def seen(self) -> tuple[Floats, Floats]:
        """Return (log brightness, *bloch) and its covariance, if the optics are as they were fitted."""
        fit = self.tracker.estimate(recent=True).fit
        mean = np.append(np.log(fit.point.counts.brightness[-1] + 1e-30), fit.point.bloch)
        return mean, symmetric_inverse(fit.information[: len(mean), : len(mean)])

    def with_its_optics(self, gate: Gate) -> Observations:
        """Return what any gate measured, if the optics are as this survey has fitted them."""
        if not self._calibrates:
            return gate.observations
        point = self.tracker.estimate(recent=True).fit.point
        model = self._job.setup.model.of({name: np.array([value]) for name, value in gate.trial.items()})
        shared, room = list(point.model.columns), point.model.room
        model = replace(model, blocks=[point.model.blocks[number] for number in shared], room=room)
        return Evaluation(model, [point.amounts[number] for number in shared]).data

    @property
    def _calibrates(self) -> bool:
        return self._job.analysers_reach_all and self.tracker.fits_optics

    def _rounds_done(self) -> bool:
        """Return whether it has been round its settings, often enough for faint light."""
        rounds, rest = divmod(len(self.gates), len(self._settings))
        if rest or not is_complete(
            stacked([each.observations for each in self.gates]), self.tracker.subspace
        ):
            return False
        if not self._has_time_for(self._job.survey_s(self._photons)):
            return True
        photons = sum(signal_photons(gate.observations) for gate in self.gates) / len(self._settings)
        return photons > self._photons / self._job.options.tolerance / 3 or rounds >= _MOST_SURVEY_ROUNDS

    def _has_time_for(self, seconds: float) -> bool:
        """A first look must leave time for a search and a check."""
        job = self._job
        if not self.is_check:
            seconds += job.survey_s(CHECK_PHOTONS) + job.budget.moves_s(
                unplanned=fewest_steps(job.compensator)
            )
        return job.budget.time_left_s(seconds) > 0

    def _worth_measuring(self) -> dict[str, float] | None:
        """Return the analysers' readings that would tell most about the state's direction, if enough."""
        setup, options, tracker = self._job.setup, self._job.options, self.tracker
        roles, target = analyser_roles(setup.model.bench), self._job.goal.target
        if not self._calibrates or len(self._calibrating) >= _MOST_CALIBRATING * len(tracker.ports):
            return None
        if not self._has_time_for(self._job.budget.move_s + self._job.gate_s(self._photons)):
            return None
        loss = turning_loss(tracker.bloch)
        if self.is_check:  # the variance of its fidelity counts too
            loss = loss + np.outer(target, target) / (len(loss) + 1)
        gains, photons = tracker.gains(loss), tracker.photons / len(self.gates)
        here_deg = np.array([setup.commanded[name] for name in roles])
        dials, shares = tracker.dials, setup.rng.uniform(-1, 1, (_ANYWHERE, len(roles)))
        anywhere = dials.readings(dials.around(dials.of(here_deg), 90.0, shares))
        best_deg = best_readings(lambda rows: gains(rows)(photons), dials, anywhere, here_deg, setup.rng)
        if gains(best_deg[None])(photons)[0] * self._photons / options.tolerance < _WORTH_A_SETTING:
            return None
        return dict(zip(roles, best_deg.tolist(), strict=True))


def _frames(target: Floats) -> Floats:
    if len(target) == 3:
        return np.asarray(np.linalg.svd(target[None])[2][None])
    first, _, second = np.linalg.svd(correlations(target))
    return np.array([first.T, second])


class Search:
    """Moves the elements to where the counts teach most, until it knows where they belong."""

    def __init__(self, job: StageContext, look: Survey) -> None:
        self._job, self._survey, self._steps = job, look, 0
        self._stalls, self._dithers, self._least_regret = 0, 0, math.inf
        self._fewest_probes = _PROBES_FOR_DETECTORS * (
            job.setup.model.uncalibrated and len(job.settings) == 1
        )
        self._patience = (
            _STEPS_PER_ELEMENT
            * (len(job.compensator.roles) + 1)
            * (1 if job.goal.seen.all() else min(len(job.settings), 2))
        )
        self._began_s = float(np.mean([gate.trial["time_s"] for gate in look.gates]))
        rng, readings = job.setup.rng, job.compensator.readings(look.gates[-1].trial)
        slack = (_UNCALIBRATED_SLACK if job.setup.model.uncalibrated else _SLACK) * job.options.tolerance**0.5
        if job.analysers_reach_all:
            seen = look.seen()
        else:
            seen = turned_targets(
                job.goal.target, job.goal.seen, [each.observations for each in look.gates], rng
            )
        nominal = job.compensator.nominal.moved_to(look.came_from).moved_to(readings)
        self.ensemble = FitEnsemble(nominal, readings, seen, slack, job.efficiencies, rng)
        self._take([] if job.analysers_reach_all else look.gates)

    def learn(self, gate: Gate) -> None:
        """Take in a gate, and decide on the next."""
        self._steps += 1
        self._take([gate])

    def go_on_after(self, check: Survey) -> None:
        """Take in a check."""
        self._patience, self._survey = self._steps + 2 * fewest_steps(self._job.compensator), check
        self._take(check.gates)

    def next_step(self) -> Step:
        """Measure where the fits disagree."""
        job, axes = self._job, None
        if len(job.settings) > 1 and job.goal.seen.all():
            axes = telling_axes(leaving(*self._sample, self._next), job.setup.model.ports, job.setup.rng)
        elif len(job.settings) > 1:
            axes = job.settings[job.setup.rng.integers(len(job.settings))]
        return Step(job.gate_s(self._photons), axes, job.compensator.values(self._next, job.options.hold))

    def shortfall_at(self, readings: Floats) -> Shortfall:
        """Return that of the seen part of the state, by the fits."""
        shortfalls = self._job.goal.shortfall(leaving(*self.ensemble.sample(4 * _FITS_CONSULTED), readings))
        value = float(np.median(shortfalls))
        return Shortfall(value, max(float(np.quantile(shortfalls, 0.95)), value))

    def _take(self, gates: list[Gate]) -> None:
        for gate in gates:
            trial, data = gate.trial, self._survey.with_its_optics(gate)
            self.ensemble.add(data, self._job.compensator.readings(trial), trial["time_s"] - self._began_s)
        if gates:
            self.ensemble.refit()
        self._decide()

    def _decide(self) -> None:
        job, rng, here, goal = self._job, self._job.setup.rng, self._job.here, self._job.goal
        self._sample = self.ensemble.sample(_FITS_CONSULTED)
        elements, entering = self._sample
        if job.options.hold and len(here) > len(goal.turns):
            room = _ROOM_FOR_A_HOLD * (elements.kinds > PADDLE)
            elements = elements._replace(low=elements.low + room, high=elements.high - room)
        self.aim: Aim = aim(elements, entering, goal, here, job.options.tolerance, rng)
        probe, doubt = most_doubtful(*self._sample, goal, here, rng)
        regret, tolerance = self.aim.regret, job.options.tolerance
        self._stalls = self._stalls + 1 if _PROGRESS * self._least_regret < regret < _EXPLORING_REGRET else 0
        self._least_regret = min(self._least_regret, regret) if self._stalls else regret
        # Counts near the target teach little of the elements, or of unequal detectors. Counts elsewhere do.
        most_stalls = (
            _MOST_STALLS * len(job.settings) * (1 + len(goal.hidden_turns) * (regret < 2 * tolerance))
        )
        stalled = (
            self._stalls >= most_stalls
            and regret > _GOOD_ENOUGH * tolerance
            and (job.efficiencies.size > 0 or elements.limited.any())
        )
        unknown = (
            job.options.hold
            and doubt > _KNOWN_ELEMENTS
            and self._steps < _PROBES_PER_ELEMENT * (len(here) + 1)
        )
        unknown |= self._steps < self._fewest_probes
        self._photons = SEARCH_PHOTONS * (3 if stalled and regret < 2 * tolerance else 1)
        if unknown or stalled or regret > _EXPLORING_REGRET:
            self._next, self._least_regret = probe, math.inf
        elif len(goal.hidden_turns):
            self._dithers = self._dithers + 1 if regret < _NEAR * tolerance else 0
            self._next = to_one_side(*self.ensemble.sample(1), goal, self.aim.readings, here, self._steps)
        else:
            self._next = self.aim.readings
        found = (
            regret < (2 if self._stalls and job.efficiencies.size else 1) * _GOOD_ENOUGH * tolerance
            and not unknown
        )
        if found and not goal.seen.all():  # no check will be able to confirm it
            found = self.shortfall_at(self.aim.readings).limit < _CONFIRMED * tolerance
            found &= not len(goal.hidden_turns) or self._dithers > _FEWEST_DITHERS * len(job.settings)
        self.done = found or self._steps >= self._patience

"""Compensation: set the elements before the analysers so that they undo what a fibre does."""

from typing import Any

import numpy as np

from labctl.analysis.listing import text_rows
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.states import parse_state, storable_state
from labctl.bench.instruments import analyser_roles
from labctl.bench.model import BenchModel
from labctl.bench.pointing import check_span
from labctl.experiments.budget import Budget, check_time_for
from labctl.experiments.compensate import result
from labctl.experiments.compensate.compensator import Compensator, compensated_arms, turned_arms
from labctl.experiments.compensate.hold import CountedHold, Hold, TrackedHold
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.compensate.result import CompensateResult, Stage
from labctl.experiments.compensate.stages import (
    CHECK_PHOTONS,
    Search,
    StageContext,
    Survey,
    fewest_steps,
)
from labctl.experiments.track import history
from labctl.experiments.track.follower import first_settings
from labctl.experiments.track.steering import Steering, rehearse_steering
from labctl.inference.compensation.aiming import Goal
from labctl.inference.compensation.elements import MIDDLE
from labctl.inference.likelihood import photons_seen
from labctl.lab.experiment import Experiment, Gate, Readout, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.journal import Trial
from labctl.records.reader import Columns, latest, row_of
from labctl.records.run import Run

_MOST_CHECKS = 4
_LEAST_ROOM = 0.6  # of the tolerance: if the errors take more, no better angles would pass either
_UNCALIBRATED_ROUNDS = 1.5  # the usual length of a check, with its settings that calibrate
_LOOSEST_FIT = 4.0
_RESUMED_STD_RAD = 0.05
_LEAST_POLARIZED = 0.1
_SET = Outcome("completed", "The compensator stands at the best settings that were found.")


class Compensate(Experiment[CompensateOptions]):
    """Undo a fibre's change of the polarization.

    The compensator's plates, paddles, squeezers or cells move until the state is the target, and stay there.
    Their axes and retardances need not be known. The final fidelity comes from fresh counts.
    """

    name = command = "compensate"
    options_model = CompensateOptions
    takes_fixed_detectors = True
    dark_settings_in_a_row = 7  # a check of HH has as many with a V

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        bench = setup.model.bench
        target = parse_state(self.options.target, len(bench.arm))
        self._budget = Budget(setup, self.options.seconds, self.options.photons)
        compensator = Compensator(bench, turned_arms(bench, target))
        goal = Goal(target, setup.model.subspace.seen, compensator.arms)
        self._job = StageContext(setup, self.options, goal, compensator, self._budget)
        self._search: Search | None = None
        self._merits = result.merits_of(bench, target)
        self._steering = Steering(setup, self._budget, self.options.dwell, self._merits)
        self._stage: Survey | Search | Hold = self._look()
        self._number, self._checks, self._gap = 1, 0, 0.0
        self._closing = False
        self._expected: result.Shortfall | None = None
        """The shortfall by the steering, for a bench whose check cannot show it."""
        self._outcome: Outcome | None = None

    @classmethod
    def planned(cls, options: CompensateOptions, model: BenchModel, dry_run: bool) -> CompensateOptions:
        """Check the bench, the target and the time."""
        arms = len(model.analysers)
        if not compensated_arms(model.bench):
            raise InputError(
                "This bench has no compensator. List its elements under [[arm]], as the light meets them: "
                'compensator = [{ plate = "qwp", driver = ... }, { plate = "hwp", ... }, ...].'
            )
        if options.target is None:
            raise InputError(f"Say which state you want, such as --target {'H' if arms == 1 else 'phi+'}.")
        if np.linalg.norm(target := parse_state(options.target, arms)) < _LEAST_POLARIZED:
            raise InputError("Nothing can turn light towards an unpolarized target. Give a purer --target.")
        check_span(model.analysers, model.ports)
        turned = turned_arms(model.bench, target)
        if model.blind_spot and not Goal(target, model.subspace.seen, turned).is_recognisable:
            raise InputError(
                f"{model.blind_spot} So it cannot tell this target from other states near it. Choose a "
                "target that gives no errors in the bench's bases, such as H, or phi+ in two bases."
            )
        steps = fewest_steps(Compensator(model.bench, turned))
        check_time_for(options.seconds, 2 * len(first_settings(model)) + steps, model.bench, dry_run)
        return options.model_copy(update={"target": storable_state(options.target, arms)})

    @classmethod
    def rehearse(cls, options: CompensateOptions, model: BenchModel) -> list[str]:
        """Load the kernels."""
        rehearse_steering(model).errors.draw(np.random.default_rng(0), draws=2)
        elements = Compensator(model.bench, compensated_arms(model.bench)).nominal
        elements.turn(np.zeros(len(elements.kinds)))
        return []

    def next_step(self) -> Step:
        """Ask the present stage, unless only the time for a last check is left."""
        stage, job = self._stage, self._job
        if not isinstance(stage, Survey) and not self._has_time_to_go_on():
            best = stage.aim.readings if isinstance(stage, Search) else stage.better_readings()
            self._closing = True
            self._check(job.here if best is None else best)
        return self._stage.next_step()

    def gate_s(self, step: Step, move_s: float) -> float:
        """Note what the move cost."""
        self._budget.moved(move_s)
        return step.seconds

    def fields(self) -> Trial:
        """Journal the stage, and in a hold the estimates that steered this trial."""
        stage = self._stage
        fields: Trial = {
            result.STAGE: int(self._kind),
            result.STAGE_NUMBER: self._number,
            result.GAP: self._gap,
        }
        if isinstance(stage, TrackedHold):
            return fields | self._steering.fields() | self._job.compensator.fields_of(stage.elements)
        if isinstance(stage, CountedHold):
            self._expected = stage.expected
        if self._expected and self._kind >= Stage.CHECK:
            fields |= self._expected.fields
        return fields | (
            {history.JUMP: self._steering.follower.jump_s} if self._steering.follower.jumps else {}
        )

    def learn(self, gate: Gate) -> None:
        """Hand the gate to the present stage, and go on to the next when that is done."""
        stage = self._stage
        self._job.light.note(gate)
        self._budget.counted(gate.trial, photons_seen(gate.observations))
        stage.learn(gate)
        if isinstance(stage, Hold):
            if isinstance(stage, CountedHold) and stage.jump_s == gate.trial["time_s"]:
                follower = self._steering.follower
                follower.jumps, follower.jump_s = follower.jumps + 1, stage.jump_s
            if stage.lost:
                self.setup.notify("The hold has lost the state, so labctl is searching for it again.")
                self._checks = 0
                self._enter(self._look())
        elif stage.done:
            if isinstance(stage, Search):
                self._follow(stage)
            elif stage.is_check:
                self._judge(stage)
            else:
                self._follow(Search(self._job, stage))

    def replay(self, trials: Columns) -> None:
        """Begin again, since the fibre has had time to change. A hold keeps what it knew of the plates."""
        compensator = self._job.compensator
        self._number = int(latest(trials, result.STAGE_NUMBER)) + 1
        self._steering.carry_on_from(trials)
        held = np.flatnonzero(trials[result.STAGE] == Stage.HOLD)
        if len(held) and (plates := compensator.plates_in(trial := row_of(trials, int(held[-1])))):
            covariance = _RESUMED_STD_RAD**2 * np.eye(len(plates.constants))
            self._enter(
                TrackedHold(self._job, plates, compensator.readings(trial), covariance, self._steering)
            )

    def finished(self) -> Outcome | None:
        """End after a check, or at a limit. A last check that has begun is completed."""
        return self._outcome or (None if self._closing else super().finished())

    @property
    def first_pass_done(self) -> bool:
        """Never, since a time limit ends the run only through a last check."""
        return False

    def readout(self) -> Readout:
        """Show the stage, and in a hold the fidelity."""
        kind, follower = self._kind, self._steering.follower
        values: dict[str, Any] = {"stage": kind.name.lower()}
        rows = [("Stage", result.STAGE_WORDS[kind])]
        if kind == Stage.HOLD and (estimate := self._steering.estimate):
            moment = history.moment_values(estimate, len(self.setup.model.analysers))
            rows += [
                *text_rows(history.merit_figures(moment, self.options.target), with_intervals=False),
                history.drift_row(moment),
            ]
            values |= moment
        elif kind == Stage.HOLD and self._expected:
            rows += [("Below the best", f"about {self._expected.value:.1g}")]
            values["shortfall"] = self._expected.value
        compensator = self._job.compensator
        standing = {name: self.setup.commanded[name] for name in compensator.roles}
        rows += [
            result.settings_row(standing, compensator),
            *history.jumps_row(follower.jumps, follower.jump_s),
        ]
        return Readout(values | result.by_unit(standing, compensator), rows)

    @classmethod
    def analyse(cls, run: Run, options: CompensateOptions) -> CompensateResult:
        """Return the angles, and the fidelity that they give."""
        target = storable_state(options.target, len(run.model.analysers))
        return CompensateResult(run, options.model_copy(update={"target": target}))

    @property
    def _kind(self) -> Stage:
        if isinstance(self._stage, Survey):
            return Stage.CHECK if self._stage.is_check else Stage.LOOK
        return Stage.SEARCH if isinstance(self._stage, Search) else Stage.HOLD

    def _has_time_to_go_on(self) -> bool:
        """Return whether one more setting would still leave time for a last check."""
        if not self.options.seconds:
            return True
        rounds = _UNCALIBRATED_ROUNDS if self.setup.model.uncalibrated else 1.0
        return self._budget.has_time_for(self._budget.move_s + rounds * self._job.survey_s(CHECK_PHOTONS))

    def _enter(self, stage: Survey | Search | Hold) -> None:
        self._stage, self._number = stage, self._number + 1

    def _look(self) -> Survey:
        """Begin in the middle of each range, with room to search either way."""
        job = self._job
        readings = np.where(job.compensator.nominal.limited, MIDDLE, job.here)
        return Survey(job, job.compensator.values(readings), is_check=False)

    def _check(self, readings: Floats) -> None:
        if self._job.goal.seen.all():
            self._expected = None
        elif isinstance(self._stage, Hold):
            self._expected = self._stage.shortfall_at(readings)
        elif self._search:
            self._expected = self._search.shortfall_at(readings)
        values = self._job.compensator.values(readings, centred=self.options.hold and not self._closing)
        self._enter(Survey(self._job, values, is_check=True))

    def _follow(self, search: Search) -> None:
        """Go on with a search, or check what it has found."""
        _, regret, gap = search.aim
        sure = regret < max(self.options.tolerance, gap / 10) and search.ensemble.looseness < _LOOSEST_FIT
        self._search, self._gap = search, max(gap, 0.0) if sure else 0.0
        if search.done:
            self._check(search.aim.readings)
        else:
            self._enter(search)

    def _judge(self, check: Survey) -> None:
        """After a check, end, hold or search on."""
        job, search, tolerance = self._job, self._search, self.options.tolerance
        self._checks += 1
        if self._closing or search is None:
            self._outcome = _SET if self._has_time_to_go_on() else self._time_used()
            return
        search.go_on_after(check)
        fits = search.ensemble.looseness < _LOOSEST_FIT
        shortfall = steered = search.shortfall_at(job.here)
        if self._expected:  # the search must say so both before the check and after it
            shortfall = max(steered, self._expected, key=lambda each: each.limit)
        else:
            shortfall = result.Shortfall.of(check.tracker.estimate(), self._merits["shortfall"])
        # Far from the target, an error of the angle changes the fidelity to first order.
        at_gap = self._gap > tolerance / 4 and shortfall.value < (self._gap**0.5 + tolerance**0.5 / 2) ** 2
        # The search has learnt more of fixed detectors than one check can show.
        seems_close = shortfall.within_error if job.analysers_reach_all else steered.value < tolerance / 2
        unconfirmable = seems_close and shortfall.least_limit > _LEAST_ROOM * tolerance
        passed = shortfall.limit <= tolerance or unconfirmable or at_gap
        out_of_time = (self.options.hold or not passed) and not self._has_time_to_go_on()
        gives_up = not passed and (out_of_time or not (self.options.hold or self._checks < _MOST_CHECKS))
        if gives_up and self._expected and self._expected.limit <= tolerance:
            self._closing = True  # or the journal would end with a hope that this check has dashed
            self._check(job.here)
        elif out_of_time:
            self._outcome = self._time_used()
        elif not passed and self._checks < _MOST_CHECKS:
            if fits:
                self._follow(search)
            else:
                self._enter(self._look())
        elif self.options.hold:
            self._begin_hold(search, check)
        else:
            self._outcome = _SET

    def _begin_hold(self, search: Search, check: Survey) -> None:
        job, model = self._job, self.setup.model
        readings = job.compensator.readings(check.gates[-1].trial)
        elements, mean, covariance = search.ensemble.likeliest()
        if not (model.subspace.whole and analyser_roles(model.bench)):
            self._enter(CountedHold(job, elements, readings, mean, covariance))
            return
        self._enter(TrackedHold(job, elements, readings, covariance, self._steering))
        for gate in check.gates:
            self._steering.learn(gate)

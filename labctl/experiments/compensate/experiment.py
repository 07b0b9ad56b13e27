"""Compensation: turn the plates before the analysers until they undo what a fibre does."""

import numpy as np

from labctl.analysis.listing import text_rows
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.states import parse_state, storable_state
from labctl.bench.model import BenchModel
from labctl.experiments.budget import Budget, check_time_for
from labctl.experiments.compensate import result
from labctl.experiments.compensate.compensator import Compensator, compensated_arms, turned_arms
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.compensate.result import CompensateResult, Stage
from labctl.experiments.compensate.stages import (
    CHECK_PHOTONS,
    AngleSearch,
    Hold,
    StageContext,
    Survey,
    fewest_steps,
)
from labctl.experiments.track import history
from labctl.experiments.track.follower import first_settings
from labctl.experiments.track.steering import Steering, check_sees_everything, rehearse_steering
from labctl.inference.compensation.plates import Plates
from labctl.inference.likelihood import photons_seen
from labctl.lab.experiment import Experiment, Gate, Readout, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.journal import Trial
from labctl.records.reader import Columns, latest
from labctl.records.run import Run

_MOST_CHECKS = 4
_LEAST_ROOM = 0.6  # of the tolerance: if the errors take more, no better angles would pass either
_UNCALIBRATED_ROUNDS = 1.5  # the usual length of a check, with its settings that calibrate
_LOOSEST_FIT = 4.0
_RESUMED_STD_RAD = 0.05
_LEAST_POLARIZED = 0.1


class Compensate(Experiment[CompensateOptions]):
    """Turn waveplates to undo a fibre's change of the polarization.

    The compensator's plates turn until the state is the target, and stay there. Their zeros and retardances
    need not be known. The final fidelity comes from fresh counts.
    """

    name = command = "compensate"
    options_model = CompensateOptions
    dark_settings_in_a_row = 7  # a check of HH has as many with a V

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        bench = setup.model.bench
        target = parse_state(self.options.target, len(bench.arm))
        self._budget = Budget(setup, self.options.seconds, self.options.photons)
        compensator = Compensator(bench, turned_arms(bench, target))
        self._job = StageContext(setup, self.options, target, compensator, self._budget)
        self._search: AngleSearch | None = None
        self._merits = result.merits_of(bench, target)
        self._steering = Steering(setup, self._budget, self.options.dwell, self._merits)
        self._stage: Survey | AngleSearch | Hold = self._survey(self._job.here, is_check=False)
        self._number, self._checks, self._gap = 1, 0, 0.0
        self._closing = False
        self._outcome: Outcome | None = None

    @classmethod
    def planned(cls, options: CompensateOptions, model: BenchModel, dry_run: bool) -> CompensateOptions:
        """Check the bench, the target and the time."""
        arms = len(model.analysers)
        if not compensated_arms(model.bench):
            raise InputError(
                "This bench has no compensator. List its plates under [[arm]], as the light meets them: "
                'compensator = [{ plate = "qwp", driver = ... }, { plate = "hwp", ... }, ...].'
            )
        if options.target is None:
            raise InputError(f"Say which state you want, such as --target {'H' if arms == 1 else 'phi+'}.")
        if np.linalg.norm(target := parse_state(options.target, arms)) < _LEAST_POLARIZED:
            raise InputError("Plates cannot turn light towards an unpolarized target. Give a purer --target.")
        check_sees_everything(model, cls.name)
        steps = fewest_steps(Compensator(model.bench, turned_arms(model.bench, target)))
        check_time_for(options.seconds, 2 * len(first_settings(model)) + steps, model.bench, dry_run)
        return options.model_copy(update={"target": storable_state(options.target, arms)})

    @classmethod
    def rehearse(cls, options: CompensateOptions, model: BenchModel) -> list[str]:
        """Load the kernels."""
        rehearse_steering(model).errors.draw(np.random.default_rng(0), draws=2)
        return []

    def next_step(self) -> Step:
        """Ask the present stage, unless only the time for a last check is left."""
        stage, job = self._stage, self._job
        if not isinstance(stage, Survey) and not self._has_time_to_go_on():
            best = stage.aim.readings if isinstance(stage, AngleSearch) else stage.better_readings()
            self._closing = True
            self._enter(self._survey(job.here if best is None else best, is_check=True))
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
        if isinstance(stage, Hold):
            return fields | self._steering.fields() | self._job.compensator.fields_of(stage.plates)
        return fields

    def learn(self, gate: Gate) -> None:
        """Hand the gate to the present stage, and go on to the next when that is done."""
        stage = self._stage
        self._job.light.note(gate)
        self._budget.counted(gate.trial, photons_seen(gate.observations))
        stage.learn(gate)
        if isinstance(stage, Hold):
            if stage.lost:
                self.setup.notify(
                    "The compensator's plates no longer act as they did, so labctl is searching for their "
                    "angles again."
                )
                self._checks = 0
                self._enter(self._survey(self._job.here, is_check=False))
        elif stage.done:
            if isinstance(stage, AngleSearch):
                self._follow(stage)
            elif stage.is_check:
                self._judge(stage)
            else:
                self._follow(AngleSearch(self._job, stage))

    def replay(self, trials: Columns) -> None:
        """Begin again, since the fibre has had time to change. A hold keeps what it knew of the plates."""
        compensator = self._job.compensator
        self._number = int(latest(trials, result.STAGE_NUMBER)) + 1
        self._steering.carry_on_from(trials)
        if len(held := np.flatnonzero(trials[result.STAGE] == Stage.HOLD)):
            trial = {name: float(values[held[-1]]) for name, values in trials.items()}
            plates = compensator.plates_in(trial)
            self._begin_hold(
                plates, _RESUMED_STD_RAD**2 * np.eye(len(plates.constants)), compensator.readings(trial)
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
        values, rows = {"stage": kind.name.lower()}, [("Stage", result.STAGE_WORDS[kind])]
        if kind == Stage.HOLD and (estimate := self._steering.estimate):
            moment = history.moment_values(estimate, len(self.setup.model.analysers))
            rows += [
                *text_rows(history.merit_figures(moment, self.options.target), with_intervals=False),
                history.drift_row(moment),
            ]
            values |= moment
        angles_deg = {name: self.setup.angles_deg[name] for name in self._job.compensator.roles}
        rows += [result.angles_row(angles_deg), *history.jumps_row(follower.jumps, follower.jump_s)]
        return Readout(values | {"angles_deg": angles_deg}, rows)

    @classmethod
    def analyse(cls, run: Run, options: CompensateOptions) -> CompensateResult:
        """Return the angles, and the fidelity that they give."""
        target = storable_state(options.target, len(run.model.analysers))
        return CompensateResult(run, options.model_copy(update={"target": target}))

    @property
    def _kind(self) -> Stage:
        if isinstance(self._stage, Survey):
            return Stage.CHECK if self._stage.is_check else Stage.LOOK
        return Stage.SEARCH if isinstance(self._stage, AngleSearch) else Stage.HOLD

    def _has_time_to_go_on(self) -> bool:
        """Return whether one more setting would still leave time for a last check."""
        if not self.options.seconds:
            return True
        rounds = _UNCALIBRATED_ROUNDS if self.setup.model.uncalibrated else 1.0
        return self._budget.has_time_for(self._budget.move_s + rounds * self._job.survey_s(CHECK_PHOTONS))

    def _enter(self, stage: Survey | AngleSearch | Hold) -> None:
        self._stage, self._number = stage, self._number + 1

    def _survey(self, readings: Floats, is_check: bool) -> Survey:
        centred = self.options.hold and is_check and not self._closing
        return Survey(self._job, self._job.compensator.angles_deg(readings, centred), is_check)

    def _follow(self, search: AngleSearch) -> None:
        """Go on with a search, or check what it has found."""
        _, regret, gap = search.aim
        sure = regret < max(self.options.tolerance, gap / 10) and search.ensemble.looseness < _LOOSEST_FIT
        self._search, self._gap = search, max(gap, 0.0) if sure else 0.0
        self._enter(self._survey(search.aim.readings, is_check=True) if search.done else search)

    def _judge(self, check: Survey) -> None:
        """After a check, end, hold or search on."""
        job, search, tolerance = self._job, self._search, self.options.tolerance
        self._checks += 1
        shortfall = result.Shortfall.of(check.tracker.estimate(), self._merits["shortfall"])
        # Far from the target, an error of the angle changes the fidelity to first order.
        at_gap = self._gap > tolerance / 4 and shortfall.value < (self._gap**0.5 + tolerance**0.5 / 2) ** 2
        unconfirmable = shortfall.within_error and shortfall.least_limit > _LEAST_ROOM * tolerance
        passed = shortfall.limit <= tolerance or unconfirmable or at_gap
        out_of_time = (self.options.hold or not passed) and not self._has_time_to_go_on()
        if self._closing or search is None or out_of_time:
            self._outcome = self._time_used()
        elif not passed and self._checks < _MOST_CHECKS:
            search.go_on_after(check)
            if search.ensemble.looseness < _LOOSEST_FIT:
                self._follow(search)
            else:
                self._enter(self._survey(job.here, is_check=False))
        elif self.options.hold:
            self._begin_hold(*search.ensemble.best_plates(), job.compensator.readings(check.gates[-1].trial))
            for gate in check.gates:
                self._steering.learn(gate)
        else:
            self._outcome = Outcome("completed", "The plates stand at the best angles that were found.")

    def _begin_hold(self, plates: Plates, covariance: Floats, readings: Floats) -> None:
        self._steering.follower.reopen()
        self._enter(Hold(self._job, self._steering, plates, covariance, readings))

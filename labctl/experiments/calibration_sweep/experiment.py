"""Turn the plates in known light, and fit each arm's analyser."""

from typing import NamedTuple

from calibration.file import Calibration
from calibration.forecast import Forecast
from labctl.analysis.optics.inputs import is_dark
from labctl.analysis.optics.refitting import refit
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.runs import measurement_of
from labctl.analysis.settings import POINT
from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.base.states import StateLike, storable_state
from labctl.bench.description import MOST_ARMS, Bench
from labctl.bench.instruments import device_names
from labctl.bench.model import BenchModel
from labctl.experiments.calibration_sweep.brief import FixedTurn, SearchTurn
from labctl.experiments.calibration_sweep.checks import CANNOT_ADD, check_sweep
from labctl.experiments.calibration_sweep.even import EvenTurn
from labctl.experiments.calibration_sweep.gates import SWEPT_ARM, SweepRecord, arms_by_turn
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.experiments.calibration_sweep.output import own_file
from labctl.experiments.calibration_sweep.planned import PlannedTurn
from labctl.experiments.calibration_sweep.retarders import DARK_IN_A_ROW, RetarderTurn
from labctl.experiments.calibration_sweep.turn import Mounts, SweepTurn
from labctl.experiments.schedule import Schedule
from labctl.lab.experiment import Gate, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.header import Header
from labctl.records.journal import Trial
from labctl.records.reader import Columns, rows_of
from labctl.records.run import Run

_ENOUGH_IF_ROUGH = 100
_PLANNED_DARK_IN_A_ROW = 6  # most of what a lone detector learns, it learns near an extinction
_DARK_GATES = 10
_SAVED_EVERY_IN_SCANS = 32  # saving a long sweep takes longer than a cell does to settle


class _Point(NamedTuple):
    turn: int
    setting: int
    """Counted from the start of its turn."""
    readings: dict[str, float]


class CalibrationSweep(Schedule[SweepOptions]):
    """The arms are swept together or in turn: evenly on quick mounts, and by a plan on slow ones.

    The sweeps so far are saved as a calibration file as they grow, so that they can be fitted even
    if the run is never resumed.
    """

    name = "calibration"
    options_model = SweepOptions
    most_arms, takes_fixed_detectors = MOST_ARMS, True
    uses_calibration = False
    light_at_analysers = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._record = SweepRecord(setup.header, setup.model, self.options)
        self.waits_for_light = bool(self._record.inputs)
        self._file = own_file(setup.folder, setup.header, self.options)
        self._mounts = Mounts(setup.model, setup.header.simulated)
        planned = self.options.has_goal or (self._mounts.slow and not (setup.by_hand or self.options.photons))
        if planned:
            self.dark_settings_in_a_row = _PLANNED_DARK_IN_A_ROW
        self._saved_every = 1
        if any(each.retarders for each in setup.model.analysers):
            self.dark_settings_in_a_row, self._saved_every = DARK_IN_A_ROW, _SAVED_EVERY_IN_SCANS
        self._turns = [
            _kind_of_turn(setup.model, arms, planned)(arms, self._record, self._mounts, setup, self.options)
            for arms in arms_by_turn(setup.model)
        ]
        self._path: list[_Point] = []
        self._turns_planned = 0
        self._replaying = False

    @classmethod
    def planned(cls, options: SweepOptions, model: BenchModel, dry_run: bool) -> SweepOptions:
        """Refuse light, or an earlier calibration, with which the sweep could not be fitted."""
        check_sweep(options, model, dry_run)
        if is_dark(options.input):
            return options
        return options.model_copy(update={"input": storable_state(options.input, len(model.analysers))})

    @classmethod
    def simulated_source(cls, options: SweepOptions, bench: Bench) -> tuple[StateLike, Bench]:
        """Send in the light that the user would."""
        if not is_dark(options.input):
            return options.input, bench
        blocked = bench.simulation.model_copy(update={"rate_hz": 0.0})
        return "mixed", bench.model_copy(update={"simulation": blocked})

    @classmethod
    def check_devices(cls, options: SweepOptions, header: Header) -> None:
        """Refuse to add to a calibration of other instruments."""
        earlier, devices = (
            options.earlier_calibration,
            {} if header.simulated else device_names(header.devices),
        )
        if earlier and (differences := earlier.mismatches(None, devices)):
            raise InputError(f"{CANNOT_ADD} {differences[0]}")

    @property
    def points(self) -> int:
        """The settings of all turns. It changes as they are planned, and grows if an arm is rough."""
        if not self._record.inputs:
            return _DARK_GATES
        return len(self._path) + sum(turn.unplanned for turn in self._turns[self._turns_planned :])

    def point(self, index: int) -> Step:
        """Return a setting and the time to count there. In the dark the plates stay where they are."""
        if not self._record.inputs:
            return Step(1.0)
        self._plan_up_to(index)
        turn, setting, readings = self._path[index]
        return Step(self._turns[turn].seconds_at(setting, self.spent_s), readings=readings)

    def finished(self) -> Outcome | None:
        """End when no turn asks for another leg."""
        if self._record.inputs:
            self._plan_up_to(self.index)
        return super().finished()

    def fields(self) -> Trial:
        """Note whose turn it is."""
        swept_arm = self._path[self.index].turn + 1 if len(self._turns) > 1 and self._path else 0
        return super().fields() | {SWEPT_ARM: swept_arm}

    def learn(self, gate: Gate) -> None:
        """Add a gate to the sweep, and save it once its setting is done."""
        index = int(gate.trial[POINT])
        if self._record.inputs:
            self._plan_up_to(index)  # in a replay, so that each leg comes from the ones before it alone
            turn, _, readings = self._path[index]
            self._turns[turn].spend(gate.trial)
            self._mounts.learn(readings, gate.trial)
        self._record.add(gate.trial)
        super().learn(gate)
        if self._file and self.index > index and self.index % self._saved_every == 0 and not self._replaying:
            self._record.calibration().save(self._file)

    def replay(self, trials: Columns) -> None:
        """Rebuild the sweep without saving each step of it again."""
        self._replaying = True
        super().replay(trials)
        self._replaying = False

    @classmethod
    def analyse(cls, run: Run, options: SweepOptions) -> CalibrationResult:
        """Fit a finished sweep. One that was cut short is fitted only on request."""
        calibration = None
        if run.outcome.finished:
            calibration = refit(_record_of(run, options).calibration(), tolerances=run.model.bench.tolerances)
        path = own_file(run.folder, run.header, options)
        unfinished = [
            Remark("calibration_unfinished", "The calibration is not finished, so it has not been fitted.")
        ]
        notes = _notes_on_goal(calibration, options) if calibration else unfinished
        result = CalibrationResult(
            calibration, notes=notes, seconds=run.summary.seconds, path=path, run=run.summary
        )
        measurement_of(run, result)
        return result

    @classmethod
    def conclude(cls, run: Run, options: SweepOptions) -> CalibrationResult:
        """Save the gates, and then their fit."""
        path = own_file(run.folder, run.header, options)
        if path and len(run.trials["trial"]):
            _record_of(run, options).calibration().save(path)
        result = cls.analyse(run, options)
        if path and result.calibration:
            result.calibration.save(path)
        return result

    def _mean_count_s(self) -> float:
        if not self._record.inputs:
            return super()._mean_count_s()
        self._plan_up_to(self.index)
        turn, setting, _ = self._path[self.index]
        return self._turns[turn].mean_seconds_from(setting, self.spent_s)

    def _plan_up_to(self, index: int) -> None:
        """Plan legs until the path has that point or is complete. Each follows from the journal."""
        while len(self._path) <= index and (turn := self._turns_planned) < len(self._turns):
            leg = self._turns[turn].next_leg()
            first = sum(point.turn == turn for point in self._path)
            self._path += [_Point(turn, *each) for each in enumerate(leg, first)]
            self._turns_planned += not leg


def _kind_of_turn(model: BenchModel, arms: list[int], planned: bool) -> type[SweepTurn]:
    if not arms:
        return SearchTurn
    if model.analysers[arms[0]].retarders:
        return RetarderTurn
    if not model.analysers[arms[0]].mounts:
        return FixedTurn
    return PlannedTurn if planned else EvenTurn


def _notes_on_goal(calibration: Calibration, options: SweepOptions) -> list[Remark]:
    steered = [arm for arm in calibration.arms if arm.analyser.mounts]
    if not (options.has_goal and steered) or any(arm.needs for arm in steered):
        return []
    added = sum(Forecast(arm).infidelity for arm in steered)
    text = f"The calibration's uncertainty adds about {added:.1e} to the infidelity of a typical result."
    notes = [Remark("calibration_precision", text)]
    if options.target_infidelity and added > options.target_infidelity:
        why = (
            f"That misses the target of {options.target_infidelity:g}: allow more time if another limit "
            "came first, or else add a sweep of other light with --from."
        )
        notes = [Remark("calibration_target_missed", f"{text} {why}")]
    settings = (sum(len(sweep.gates) for sweep in arm.sweeps) for arm in calibration.arms if arm.rough)
    if min(settings, default=_ENOUGH_IF_ROUGH) < _ENOUGH_IF_ROUGH:
        notes.append(
            Remark(
                "few_settings",
                "The bench has errors that change as a mount turns, and so few settings measure them only "
                "roughly. To add more, calibrate again and name this calibration with --from.",
            )
        )
    return notes


def _record_of(run: Run, options: SweepOptions) -> SweepRecord:
    record = SweepRecord(run.header, run.model, options)
    for trial in rows_of(run.trials):
        record.add(trial)
    return record

"""Turn the preparation's plates with the channel taken out, and fit them through the calibrated analyser."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle

import numpy as np

from calibration.file import Calibration
from calibration.orientation import orient_preparation
from calibration.plan import survey
from calibration.preparation import PREPARED, preparation_roles
from calibration.preparation_record import PreparationCalibration
from calibration.readings import SweepReadings
from calibration.scan_plan import USUAL_SETTINGS, RetarderScans, Setting
from calibration.sweep import Sweep
from calibration.window import NO_WINDOW
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.runs import measurement_of
from labctl.analysis.settings import POINT
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.base.states import NAMED_AXES
from labctl.bench.instruments import controls_by_role, device_names, role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.bench.preparation import PreparationModel
from labctl.experiments.calibration_sweep.checks import check_no_goal, check_photons, check_same_bench
from labctl.experiments.calibration_sweep.dwell import DEFAULT_PHOTONS, POWER_GATE_S, sweep_dwell_s
from labctl.experiments.calibration_sweep.experiment import CalibrationSweep
from labctl.experiments.calibration_sweep.gates import pool_into
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.experiments.calibration_sweep.output import own_file
from labctl.experiments.calibration_sweep.retarders import DARK_IN_A_ROW, ScanDwells
from labctl.experiments.schedule import Schedule
from labctl.inference.optics.preparation import FEWEST_GATES, fit_preparation
from labctl.lab.experiment import Gate, Setup, Step
from labctl.records.header import Header, software_versions
from labctl.records.journal import Trial
from labctl.records.reader import rows_of, to_columns
from labctl.records.run import Run

_SURVEY_SETTINGS = 64
_SURVEY_SETTINGS_BY_HAND = 24
_PASSES_AGAINST_DRIFT = 8
_ANALYSER_FIRST = (
    "The preparation is measured through the analyser, so calibrate that first. Put a polarizer for H "
    "directly before the analyser, and run labctl calibrate BENCH --input H --out analyser.json. Then take "
    "the polarizer and the channel out, and add --from analyser.json to this command."
)


class PreparationSweep(Schedule[SweepOptions]):
    """All plates go over a survey. Then the analyser is crossed with six states, to see how pure they are.

    Retarders are scanned as those of an analyser are.
    """

    name = "preparation"
    options_model = SweepOptions
    uses_calibration = False  # it travels in the options, as for any sweep that adds to a calibration
    without_channel = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        bench, earlier = setup.model.bench, _earlier(self.options)
        self._arm, self._trials = earlier.arms[0], list[Trial]()
        self._optics = PreparationModel(setup.model).optics
        self._analyser = self._arm.analyser.driven_as(bench.arm[0].analyser)
        self._ranges = controls_by_role(bench)
        self.budget.photons = self.options.photons or DEFAULT_PHOTONS
        self._path: list[Setting] = []
        self._is_planned = False
        self._scans = RetarderScans(self._optics, PREPARED, self._named_axes())
        self._dwells = ScanDwells(self.budget, setup.model.analogue, bool(self.options.photons))
        if self._optics.retarders:
            self.dark_settings_in_a_row = DARK_IN_A_ROW

    @classmethod
    def planned(cls, options: SweepOptions, model: BenchModel, dry_run: bool) -> SweepOptions:
        """Refuse a bench without a preparation, or without a calibration of its analyser."""
        PreparationModel(model)
        check_no_goal(options, "A sweep of the preparation")
        check_photons(options, model)
        earlier, bench = _earlier(options), model.bench
        BenchModel(bench, earlier).check_curves()
        check_same_bench(earlier, bench, dry_run)
        return options

    @classmethod
    def check_devices(cls, options: SweepOptions, header: Header) -> None:
        """Refuse another analyser than was calibrated. The preparation's mounts may be new."""
        others = {name: each for name, each in header.devices.items() if not name.startswith("preparation.")}
        CalibrationSweep.check_devices(options, header.model_copy(update={"devices": others}))

    @property
    def points(self) -> int:
        """The settings so far, and a guess at those that are still to be planned."""
        usual = USUAL_SETTINGS * len(self._optics.retarders) or self._surveyed + len(NAMED_AXES)
        return len(self._path) if self._is_planned else max(usual, len(self._path) + 1)

    def point(self, index: int) -> Step:
        """Return a setting and its share of the photons."""
        self._plan_up_to(index)
        if self._optics.retarders:
            return Step(self._dwells.seconds_at(index), readings=self._path[index])
        shares = [1 / self.points] * self.points
        seconds = sweep_dwell_s(self.budget, shares, index, self.spent_s, brief=not self.options.photons)
        return Step(POWER_GATE_S if self.setup.model.analogue else seconds, readings=self._path[index])

    def learn(self, gate: Gate) -> None:
        """Keep a trial."""
        self._plan_up_to(
            int(gate.trial[POINT])
        )  # in a replay, so that each leg comes from the ones before it
        self._trials.append(gate.trial)
        super().learn(gate)

    @classmethod
    def analyse(cls, run: Run, options: SweepOptions) -> CalibrationResult:
        """Fit a finished sweep. One that was cut short is fitted only on request."""
        calibration, notes = (
            None,
            [Remark("calibration_unfinished", "The calibration is not finished, so it has not been fitted.")],
        )
        if run.outcome.finished:
            swept = _calibration_of(run, options)
            assert swept.preparation
            fitted = fit_preparation(swept.preparation, swept.arms[0])
            calibration, notes = replace(swept, preparation=fitted, software=software_versions()), []
        path = own_file(run.folder, run.header, options)
        result = CalibrationResult(
            calibration, notes=notes, seconds=run.summary.seconds, path=path, run=run.summary
        )
        measurement_of(run, result)
        return result

    @classmethod
    def conclude(cls, run: Run, options: SweepOptions) -> CalibrationResult:
        """Save the gates, if there are enough to fit, and then their fit."""
        path = own_file(run.folder, run.header, options)
        if path and run.summary.settings >= FEWEST_GATES:
            _calibration_of(run, options).save(path)
        result = cls.analyse(run, options)
        if path and result.calibration:
            result.calibration.save(path)
        return result

    @property
    def _surveyed(self) -> int:
        return _SURVEY_SETTINGS_BY_HAND if self.setup.by_hand else _SURVEY_SETTINGS

    def _plan_up_to(self, index: int) -> None:
        while len(self._path) <= index and not self._is_planned:
            if self._optics.retarders:
                leg = self._next_scans()
            else:
                self._is_planned = bool(self._path)
                leg = self._crossed_settings() if self._path else self._survey()
            volts = {name: each for name, each in self._ranges.items() if each.unit == "v"}
            self._path += [
                {n: volts[n].clip(x) if n in volts else x for n, x in each.items()} for each in leg
            ]

    def _named_axes(self) -> list[Setting]:
        return [mount_angles([self._analyser], [NAMED_AXES[name]], {}) for name in "DRHALV"]

    def _survey(self) -> list[Setting]:
        """Spread all mounts over half a turn. An analyser with retarders takes the named axes in turn."""
        roles = preparation_roles(self._optics)
        roles += [] if self._analyser.retarders else [role(0, name) for name in self._analyser.mounts]
        passes = _PASSES_AGAINST_DRIFT if self.setup.model.brightness_unwatched else 1
        tour = zip(cycle(self._named_axes()), survey(self._surveyed, (0.0,) * len(roles), passes))
        return [analyser | dict(zip(roles, angles, strict=True)) for analyser, angles in tour]

    def _crossed_settings(self) -> list[Setting]:
        optics = fit_preparation(_record_of(self.setup.model, self._trials), self._arm).optics
        roles, path = preparation_roles(optics), self._path[-1:]
        for state in "HDRVAL":
            angles = optics.angles(NAMED_AXES[state], tuple(path[-1][name] for name in roles))
            crossed = mount_angles([self._analyser], [-np.array(optics.state(*angles))], path[-1])
            path.append(dict(zip(roles, angles, strict=True)) | crossed)
        return path[1:]

    def _next_scans(self) -> list[Setting]:
        """Return further scans of the retarders, or else the precise pass."""
        analyser, roles = self._analyser, [role(0, name) for name in self._analyser.mounts]
        readings, controls = None, {}
        if self._trials:
            record = _record_of(self.setup.model, self._trials)
            readings = SweepReadings([Sweep(self._optics.input_bloch, record.gates, record.window)])
            names = [*preparation_roles(self._optics), *roles]
            controls = dict(zip(names, [*record.readings, *readings.angles_of(analyser)], strict=True))
        if leg := self._scans.next_scans(controls, readings):
            self._dwells.add_scans(len(leg))
            return leg
        assert readings
        rough, _ = orient_preparation(
            self._optics, record.readings, analyser.axes(*readings.angles_of(analyser)), readings
        )

        def overlap(at: Mapping[str, Floats]) -> Floats:
            states = rough.states(*(at[name] for name in preparation_roles(rough)))
            return np.asarray((states * analyser.axes(*(at[name] for name in roles))).sum(axis=-1))

        leg, shares = self._scans.precise_pass(rough, overlap)
        self._dwells.add_precise_pass(shares)
        self._is_planned = True
        return leg


def _earlier(options: SweepOptions) -> Calibration:
    if (earlier := options.earlier_calibration) is None or any(
        arm.sweeps and not arm.fit for arm in earlier.arms
    ):
        raise InputError(_ANALYSER_FIRST)
    return earlier


def _record_of(model: BenchModel, trials: list[Trial]) -> PreparationCalibration:
    """Return trials as a sweep that is not yet fitted."""
    preparation, pooled = PreparationModel(model), list[Trial]()
    for trial in trials:
        pool_into(pooled, trial, apart=model.analogue)
    fields = dict(zip(preparation.optics.mounts, preparation.fields, strict=True))
    return PreparationCalibration(
        preparation.optics,
        gates=tuple(model.gate(0, trial) for trial in pooled),
        window=model.window(to_columns(trials)) or NO_WINDOW,
    ).at([{name: float(trial[field]) for name, field in fields.items()} for trial in pooled])


def _calibration_of(run: Run, options: SweepOptions) -> Calibration:
    header, earlier = run.header, _earlier(options)
    devices = earlier.devices | ({} if header.simulated else device_names(header.devices))
    record = _record_of(run.model, list(rows_of(run.trials)))
    return replace(earlier, preparation=record, devices=devices, created=header.started)

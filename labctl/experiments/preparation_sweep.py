"""Turn the preparation's plates with the channel taken out, and fit them through the calibrated analyser."""

from dataclasses import replace

import numpy as np

from calibration.file import Calibration
from calibration.plan import survey
from calibration.preparation_record import PreparationCalibration
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.runs import measurement_of
from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.base.states import NAMED_AXES
from labctl.bench.instruments import device_names, role
from labctl.bench.model import BenchModel, check_same_elements
from labctl.bench.pointing import mount_angles
from labctl.bench.preparation import PreparationModel, preparation_roles
from labctl.experiments.calibration_sweep.checks import check_no_goal, check_photons, check_same_bench
from labctl.experiments.calibration_sweep.dwell import DEFAULT_PHOTONS, POWER_GATE_S, sweep_dwell_s
from labctl.experiments.calibration_sweep.experiment import CalibrationSweep
from labctl.experiments.calibration_sweep.gates import pool_into
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.experiments.calibration_sweep.output import own_file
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
    """All plates go over a survey. Then the analyser is crossed with six states, to see how pure they are."""

    name = "preparation"
    options_model = SweepOptions
    uses_calibration = False  # it travels in the options, as for any sweep that adds to a calibration
    without_channel = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        bench, earlier = setup.model.bench, _earlier(self.options)
        self._arm, self._trials = earlier.arms[0], list[Trial]()
        self._surveyed = _SURVEY_SETTINGS_BY_HAND if setup.by_hand else _SURVEY_SETTINGS
        self.budget.photons = self.options.photons or DEFAULT_PHOTONS
        roles = PreparationModel(setup.model).roles + [role(0, name) for name in self._arm.analyser.mounts]
        passes = 1 if bench.arm[0].reflected is not None or bench.wiring.pairs else _PASSES_AGAINST_DRIFT
        tour = survey(self._surveyed, (0.0,) * len(roles), passes)
        self._path = [dict(zip(roles, angles, strict=True)) for angles in tour]

    @classmethod
    def planned(cls, options: SweepOptions, model: BenchModel, dry_run: bool) -> SweepOptions:
        """Refuse a bench without a preparation, or without a calibration of its analyser."""
        PreparationModel(model)
        check_no_goal(options, "A sweep of the preparation")
        check_photons(options, model)
        earlier, bench = _earlier(options), model.bench
        check_same_elements(earlier, bench)
        check_same_bench(earlier, bench, dry_run)
        return options

    @classmethod
    def check_devices(cls, options: SweepOptions, header: Header) -> None:
        """Refuse another analyser than was calibrated. The preparation's mounts may be new."""
        others = {name: each for name, each in header.devices.items() if not name.startswith("preparation.")}
        CalibrationSweep.check_devices(options, header.model_copy(update={"devices": others}))

    @property
    def points(self) -> int:
        """The survey, and a crossed setting for each named state."""
        return self._surveyed + len(NAMED_AXES)

    def point(self, index: int) -> Step:
        """Return a setting and its share of the photons."""
        if index >= len(self._path):
            self._add_crossed_settings()
        shares = [1 / self.points] * self.points
        seconds = sweep_dwell_s(self.budget, shares, index, self.spent_s, brief=not self.options.photons)
        return Step(POWER_GATE_S if self.setup.model.analogue else seconds, angles_deg=self._path[index])

    def learn(self, gate: Gate) -> None:
        """Keep a trial."""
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

    def _add_crossed_settings(self) -> None:
        optics = fit_preparation(_record_of(self.setup.model, self._trials), self._arm).optics
        roles = preparation_roles(optics)
        for state in "HDRVAL":
            standing = self._path[-1]
            angles = optics.angles(NAMED_AXES[state], tuple(standing[name] for name in roles))
            crossed = mount_angles([self._arm.analyser], [-np.array(optics.state(*angles))], standing)
            self._path.append(dict(zip(roles, angles, strict=True)) | crossed)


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
    angles_deg = tuple(tuple(float(each[0]) for each in preparation.readings_deg(trial)) for trial in pooled)
    window = model.window(to_columns(trials))
    return PreparationCalibration(
        preparation.optics,
        gates=tuple(model.gate(0, trial) for trial in pooled),
        angles_deg=angles_deg,
        window_ns=window.effective_ns if window else 0.0,
    )


def _calibration_of(run: Run, options: SweepOptions) -> Calibration:
    header, earlier = run.header, _earlier(options)
    devices = earlier.devices | ({} if header.simulated else device_names(header.devices))
    record = _record_of(run.model, list(rows_of(run.trials)))
    return replace(earlier, preparation=record, devices=devices, created=header.started)

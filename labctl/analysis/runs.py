"""Work out a run's result from its raw angles and counts."""

from pathlib import Path

import numpy as np

from calibration.file import Calibration
from labctl.analysis.checks import assumptions_of, warnings_of
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result, RunSummary
from labctl.base.errors import InputError
from labctl.base.states import StateLike, parse_state
from labctl.bench.instruments import device_names
from labctl.bench.model import BenchModel, calibration_conflicts
from labctl.bench.window import window_warnings
from labctl.inference.estimate import Estimate, check_estimator
from labctl.inference.likelihood import photons_seen
from labctl.records.folder import Outcome, RunFolder
from labctl.records.header import Header
from labctl.records.reader import Columns, JournalReader, without_void

_UNCALIBRATED = (
    "No calibration was used, so the error bars cover counting statistics alone. Ordinary optics add an "
    "infidelity of about 1e-3; labctl calibrate removes most of it."
)
_STEADY = (
    "With a port unwatched and no herald, the source was taken to be steady. A drift of its brightness "
    "moves the state by about as much, and the error bars leave that out."
)


def journal_reader(folder: RunFolder, header: Header) -> JournalReader:
    """Return a reader of the run's journal, which insists on the fields that a result needs."""
    raw_fields = BenchModel(header.bench, None, header.analogue).raw_fields
    return JournalReader(folder.journal_path, ["trial", "setting", "time_s", *raw_fields])


def load_run(
    folder: RunFolder,
    *,
    outcome: Outcome | None = None,
    estimator: str | None = None,
    target: StateLike | None = None,
    calibration: Calibration | None = None,
) -> Measurement:
    """Read and analyse a run. The keyword arguments replace what the folder says."""
    header = folder.read_header()
    outcome = outcome or folder.outcome()
    reader = journal_reader(folder, header)
    trials = reader.read()
    measurement = analyse_trials(header, trials, outcome, folder.path, estimator, target, calibration)
    if reader.torn and outcome.status != "running":
        measurement.result.notes.append("The journal's last line is incomplete, and was left out.")
    return measurement


def analyse_trials(
    header: Header,
    trials: Columns,
    outcome: Outcome,
    folder: Path | None = None,
    estimator: str | None = None,
    target: StateLike | None = None,
    calibration: Calibration | None = None,
) -> Measurement:
    """Return the measurement that a run's trials make."""
    calibration = calibration or header.embedded_calibration()
    model = BenchModel(header.bench, calibration, header.analogue)
    estimator = check_estimator(estimator or header.options.estimator)
    target = header.options.target if target is None else target
    if target is not None:
        parse_state(target, len(model.analysers))

    journalled = {name: np.empty(0) for name in ("trial", "setting", "time_s", *model.raw_fields)} | trials
    trials = without_void(journalled)
    observations = model.observations(trials)
    estimate: Estimate | InputError
    try:
        estimate = Estimate(observations, estimator, model.perturbed(trials))
    except InputError as undetermined:
        estimate = undetermined

    true_bloch = None if header.true_bloch is None else np.array(header.true_bloch)
    seconds, settings = float(journalled["time_s"].max(initial=0.0)), len(np.unique(trials["setting"]))
    result = Result(
        estimate,
        trials=len(observations.counts),
        photons=photons_seen(observations),
        analysers=model.analysers,
        target=target,
        times_s=trials["time_s"] - trials["seconds"] / 2,
        angles_deg=[[trials[name] for name in fields.read_back] for fields in model.fields],
        warnings=_run_warnings(header, journalled, outcome, calibration),
        notes=_run_notes(header, calibration, len(journalled["trial"]) - len(trials["trial"])),
        run=RunSummary(folder, *outcome, seconds, settings, true_bloch),
    )
    paths = () if folder is None else (folder,)
    return Measurement(result, trials, observations, model.axes(trials), paths, (), header, calibration)


def calibration_warnings(header: Header, calibration: Calibration | None) -> list[str]:
    """Return what is wrong with a calibration, or with using it on this bench."""
    if calibration is None:
        return []
    devices = device_names(header.devices) if header.true_bloch is None else {}
    return calibration_conflicts(calibration, header.bench, devices) + warnings_of(calibration)


def bench_warnings(header: Header) -> list[str]:
    """Return what the bench file only guesses. In a dry run its guesses are true."""
    return window_warnings(header.bench) if header.true_bloch is None else []


def _run_warnings(
    header: Header, trials: Columns, outcome: Outcome, calibration: Calibration | None
) -> list[str]:
    warnings = calibration_warnings(header, calibration) + bench_warnings(header)
    if outcome.status == "calibration_limited" and calibration == header.embedded_calibration():
        warnings.append(outcome.reason)
    if (jumps := np.flatnonzero(np.diff(trials["trial"], prepend=0) != 1)).size:
        warnings.append(
            f"The journal has been altered: its trial numbers jump at entry {jumps[0] + 1}. "
            "Repeated lines would make the error bars too small."
        )
    return warnings


def _run_notes(header: Header, calibration: Calibration | None, void: int) -> list[str]:
    notes = [f"Trials left out because the beam was blocked: {void}."] if void else []
    if calibration is None and (header.true_bloch is None or header.bench.simulation.arm):
        notes.append(_UNCALIBRATED)
    bench = header.bench
    lone = bench.counter.herald is None and any(arm.reflected is None for arm in bench.arm)
    if lone and (header.true_bloch is None or bench.simulation.brightness_drift):
        notes.append(_STEADY)
    return notes + assumptions_of(calibration)

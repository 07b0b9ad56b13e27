"""`labctl.load`: a run folder or files of counts, with their result."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.analysis.tables import analyse_table
from labctl.base.errors import InputError
from labctl.base.states import StateLike
from labctl.experiments.stored import analyse_run
from labctl.records.folder import RunFolder
from labctl.records.run import read_run
from labctl.tables.options import TableOptions
from labctl.tables.read import read_each, read_tables

PathLike = str | os.PathLike[str]


def load(
    path: PathLike | Iterable[PathLike],
    *,
    estimator: str | None = None,
    target: StateLike | None = None,
    calibration: PathLike | Calibration | None = None,
    **table_options: Any,
) -> Measurement:
    """Read and analyse a run folder, a file of counts, or several files that measure one state.

    `estimator`, `target` and `calibration` replace a run's own. The other keywords are the options of
    `labctl analyze`, such as ``columns={"counts": "C4"}``, ``where={"sample": "a"}`` or ``r_sign=-1``.
    Files that determine no state raise `InputError`. A run that stopped too early loads, to show its trials.
    """
    paths = [Path(each) for each in ([path] if isinstance(path, str | os.PathLike) else path)]
    options = TableOptions(calibration=_calibration(calibration), **table_options)
    if runs := [each for each in paths if is_run(each)]:
        if len(paths) > 1:
            raise InputError(
                f"{runs[0]} is a folder, and only files can be pooled. Give a run on its own, or turn it "
                "into a file with labctl export."
            )
        return _load_run(runs[0], options, estimator, target)
    measurement = analyse_table(read_tables(paths, options), paths, options, estimator, target)
    require_state(measurement)
    return measurement


def load_each(
    paths: Sequence[Path], options: TableOptions, estimator: str | None, target: StateLike | None
) -> list[Measurement]:
    """Analyse each run and each file that holds counts on its own, whether or not it determines a state."""
    files = [path for path in paths if not is_run(path)]
    tables = read_each(files, options) if files else {}
    return [
        analyse_table(tables[path], [path], options, estimator, target)
        if path in tables
        else _load_run(path, options, estimator, target)
        for path in paths
        if path in tables or path not in files
    ]


def require_state(measurement: Measurement[Any]) -> None:
    """Refuse a measurement that determines no state, naming its paths and what is unmeasured."""
    if not isinstance(measurement.result, Result) or measurement.result.blind_spot:  # it has all it can have
        return
    try:
        _ = measurement.result.estimate
    except InputError as undetermined:
        raise InputError(f"{', '.join(map(str, measurement.paths))}: {undetermined}") from None


def is_run(path: Path) -> bool:
    """Recognise a folder, and a run's own files. A table that was saved among them is still a table."""
    folder = RunFolder(path.parent)
    own = (folder.header_path, folder.journal_path, folder.log_path, folder.result_path)
    return path.is_dir() or (path in own and folder.journal_path.is_file())


def _load_run(
    path: Path, options: TableOptions, estimator: str | None, target: StateLike | None
) -> Measurement:
    run = read_run(RunFolder.existing(path), calibration=options.calibration)
    measurement = analyse_run(run, estimator=estimator, target=target)
    for_files = (name for name in vars(options) if name != "calibration")
    measurement.result.notes += options.idle(f"{path} is a run, which describes itself", *for_files)
    return measurement


def _calibration(source: PathLike | Calibration | None) -> Calibration | None:
    if source is None or isinstance(source, Calibration):
        return source
    try:
        return load_calibration(Path(source))
    except CalibrationError as error:
        raise InputError(str(error)) from None

"""`labctl.calibrate`: the command of the same name, for scripts."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibration.errors import CalibrationError
from calibration.file import load_calibration
from labctl.analysis.optics.findings import Findings
from labctl.analysis.optics.refitting import refit
from labctl.analysis.optics.table import calibrate_from_table
from labctl.api.commands import one_job
from labctl.api.watching import ShowProgress
from labctl.base.errors import InputError
from labctl.base.states import StateLike
from labctl.bench.file import BenchSource, load_bench
from labctl.experiments.calibration_sweep.output import reserved
from labctl.reports.terminal import ProgressLines
from labctl.tables.options import TableOptions

_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".json")
_PREPARATION_LEFT_OUT = (
    "The earlier calibration's preparation is left out, since it was measured with the analyser's old "
    "calibration. Calibrate the preparation again with --preparation."
)


def calibrate(
    bench: BenchSource | None = None,
    input: StateLike | None = None,
    *,
    preparation: bool = False,
    source: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    photons: int | None = None,
    seconds: float | str | None = None,
    target_infidelity: float | None = None,
    dry_run: bool = False,
    seed: int | None = None,
    notify: Callable[[str], None] = lambda message: None,
    label: str | None = None,
    note: str | None = None,
    progress: ShowProgress = False,
    watch: bool = False,
    **table_options: Any,
) -> Findings:
    """Sweep a bench's plates in light of the known state `input`, and fit each arm's analyser.

    `source` is the command's ``--from``: a calibration to add that sweep to, or without `input` to refit,
    or else a table to fit, which takes the options of `labctl.load`. `out` must be a new file; a real sweep
    is always saved, by default as calibration.json. `notify` hears of progress and faults, as `print` would.
    With `preparation`, the preparation's plates are swept instead, as in `Lab.calibrate`.
    `target_infidelity` is what the calibration's uncertainty may add to a typical result. `seconds` is the
    time on the bench, or for a table the time of each row.
    """
    if (
        source is None
        and isinstance(bench, str | os.PathLike)
        and Path(bench).suffix.lower() in _DATA_SUFFIXES
    ):
        raise InputError(f"{bench} is not a bench file. To fit it, give --from {bench}.")
    described = None if bench is None else load_bench(bench)
    table = Path(source) if source is not None and not _is_json(Path(source)) else None
    try:
        if isinstance(known := table_options.get("calibration"), str | os.PathLike):
            table_options["calibration"] = load_calibration(known)
        if table and seconds is not None:
            table_options["seconds"], seconds = seconds, None
        options = TableOptions.checked(**table_options)
        if table is None and (idle := options.declared(*vars(options))):
            raise InputError(f"{idle[0]} describes a table. Name one with --from, or leave the option out.")
        if preparation and (table or described is None):
            raise InputError("--preparation needs a bench file, and --from can then only name a calibration.")
        only_fitting = table or (source is not None and input is None and not preparation)
        if only_fitting and (dry_run or (photons, seconds, target_infidelity) != (None, None, None)):
            raise InputError(
                "Fitting a file measures nothing. Leave out --dry-run and any limit, such as --photons."
            )
        if source is not None and only_fitting:
            with reserved(out) as path:
                if table:
                    findings = calibrate_from_table(table, options, described, input)
                    if options.calibration and options.calibration.preparation:
                        findings.notes.append(_PREPARATION_LEFT_OUT)
                else:
                    findings = Findings(refit(load_calibration(source, unfitted=True), described))
                return findings if path is None else _saved(findings, path)
    except CalibrationError as error:
        raise InputError(str(error)) from None
    if described is None or (input is None and not preparation):
        raise InputError(
            "Give a bench file and the state of the light, as in: labctl calibrate bench.toml "
            "--input H --out calibration.json. To fit a file, give --from FILE."
        )
    progress = progress or ProgressLines(notify)
    with one_job(described, dry_run, seed) as lab:
        return lab.calibrate(
            input,
            preparation=preparation,
            source=source,
            out=out,
            photons=photons,
            seconds=seconds,
            target_infidelity=target_infidelity,
            label=label,
            note=note,
            progress=progress,
            watch=watch,
        )


def _saved(findings: Findings, path: Path) -> Findings:
    if findings.calibration is None:
        raise InputError("To write this plate's zero to --out, say what the light was: --input H or V.")
    findings.calibration.save(path)
    return replace(findings, path=path)


def _is_json(path: Path) -> bool:
    """Tell a calibration from a table by its first character, in any of the usual encodings."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(200).lstrip(b"\0 \t\r\n\xef\xbb\xbf\xfe\xff").startswith(b"{"):
            return True
    return path.suffix.lower() == ".json"

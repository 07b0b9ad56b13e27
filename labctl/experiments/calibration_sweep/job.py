"""The job `calibrate`: a sweep of the analyser or of the preparation, or a fit of stored data."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibration.errors import CalibrationError
from calibration.file import load_calibration
from labctl.analysis.optics.refitting import refit
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.optics.table import calibrate_from_table
from labctl.base.errors import InputError, Interrupted, RunError
from labctl.base.options import OptionalSeconds, Parsed, PathLike, option
from labctl.base.remarks import Remark
from labctl.base.states import StateLike
from labctl.bench.description import Bench
from labctl.bench.file import BenchSource, load_bench
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.experiments.calibration_sweep.output import new_run_folder, reserved, unused_name
from labctl.lab.job import BenchArgument, Job, OpenLab
from labctl.records.options import LIMITS
from labctl.tables.options import SweepTableOptions, TableOptions

_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".json")
_PREPARATION_LEFT_OUT = Remark(
    "preparation_left_out",
    "The earlier calibration's preparation is left out, since it was measured with the analyser's old "
    "calibration. Calibrate the preparation again with --preparation.",
)


class CalibrateOptions(SweepTableOptions, SweepOptions):
    """The options of `labctl calibrate`."""

    preparation: bool = option(
        "",
        "Calibrate the plates that prepare states. Calibrate the analyser first, and take any sample or "
        "fibre out from between the two.",
        default=False,
    )
    source: Parsed[PathLike | None, Any] = option(
        "FILE",
        "An earlier calibration to add the sweep to, or without --input to fit again. It can also be a table "
        "of angles and counts to fit.",
        default=None,
    )
    seconds: OptionalSeconds = option(
        "T",
        "The time that the calibration may take, including moves, such as 90 or 5min. For a table, it is the "
        "counting time of each row.",
        default=None,
        panel=LIMITS,
    )
    out: Parsed[PathLike | None, Any] = option(
        "FILE",
        "The calibration file to write, which must be new. A real sweep is always saved, by default as "
        "calibration.json, then calibration-2.json.",
        default=None,
    )
    state: Any = option(default=None, init=False)  # a dry run simulates the input


class Calibrate(Job):
    """Measure the flaws of the optics, so that results allow for them.

    It finds the plates' zeros and retardances, the splitter's leakage and the detectors' efficiencies. In a
    Python Lab, later jobs use the new calibration.
    """

    command = "calibrate"
    options_model = CalibrateOptions
    bench_argument = BenchArgument(
        "The file that describes your bench. It is optional if you only fit a file.", required=False
    )

    @classmethod
    def carry_out(
        cls,
        lab: OpenLab,
        *,
        preparation: bool = False,
        source: PathLike | None = None,
        out: PathLike | None = None,
        **options: Any,
    ) -> CalibrationResult:
        """Take a sweep, and fit it along with those of `source`, or for a preparation the lab's own."""
        if preparation == (options.get("input") is not None):
            raise InputError("Give either --input STATE, to calibrate the analyser, or --preparation.")
        if preparation and options.get("input_extinction") is not None:
            raise InputError("--input-extinction describes the light of --input. Leave it out.")
        if options.get("state") is not None:
            raise InputError("A calibration takes the state of its light as input=. Leave out state=.")
        if for_tables := sorted(options.keys() & SweepTableOptions.model_fields.keys() - {"seconds"}):
            raise InputError(f"{for_tables[0]}= describes a table, which only labctl.calibrate fits.")
        with _faults_as_bad_input():
            earlier = None if source is None else load_calibration(source, unfitted=True)
            if preparation and earlier is None:
                earlier = lab.calibration
            with (
                reserved(unused_name() if out is None and not lab.dry_run else out) as path,
                _saying_what_is_kept(path),
            ):
                result: CalibrationResult = lab.measure(
                    "preparation" if preparation else "calibration",
                    earlier=earlier and earlier.to_dict(),
                    file=path and path.name,
                    out=path and new_run_folder(path),
                    recorded=path is not None,
                    **options,
                )
        lab.calibration = result.calibration
        return result

    @classmethod
    def from_file(cls, bench: BenchSource | None, **options: Any) -> CalibrationResult | None:
        """Fit a table, or a calibration again."""
        source, light, preparation = (options.get(name) for name in ("source", "input", "preparation"))
        if (
            source is None
            and isinstance(bench, str | os.PathLike)
            and Path(bench).suffix.lower() in _DATA_SUFFIXES
        ):
            raise InputError(f"{bench} is not a bench file. To fit it, give --from {bench}.")
        is_table = source is not None and not _is_json(Path(source))
        table = _table_options(options, is_table)
        if preparation and (is_table or bench is None):
            raise InputError("--preparation needs a bench file, and --from can then only name a calibration.")
        sweeps = not is_table and (light is not None or preparation)
        if sweeps and bench is not None:
            return None
        if sweeps or source is None:
            raise InputError(
                "Give a bench file and the state of the light, as in: labctl calibrate bench.toml "
                "--input H --out calibration.json. To fit a file, give --from FILE."
            )
        extinction = CalibrateOptions.checked(**options).input_extinction
        limits = set(CalibrateOptions.limits) - ({"seconds"} if is_table else set())
        if options.get("dry_run") or limits & options.keys():
            raise InputError(
                "Fitting a file measures nothing. Leave out --dry-run and any limit, such as --photons."
            )
        described = None if bench is None else load_bench(bench)
        with _faults_as_bad_input(), reserved(options.get("out")) as path:
            if is_table:
                result = _fit_table(Path(source), table, described, light, extinction)
            else:
                stored = load_calibration(source, unfitted=True)
                result = CalibrationResult(refit(stored.with_input_extinction(extinction), described))
            return result if path is None else _saved(result, path)


def _table_options(options: dict[str, Any], is_table: bool) -> TableOptions:
    checked = CalibrateOptions.checked(**options)
    names = [name for name in SweepTableOptions.model_fields if is_table or name != "seconds"]
    given = {name: getattr(checked, name) for name in names}
    table = TableOptions.checked(**given)
    if not is_table and (idle := table.declared(*given)):
        raise InputError(f"{idle[0]} describes a table. Name one with --from, or leave the option out.")
    return table


def _fit_table(
    path: Path, options: TableOptions, bench: Bench | None, light: StateLike | None, extinction: float | None
) -> CalibrationResult:
    result = calibrate_from_table(path, options, bench, light, extinction)
    if options.calibration and options.calibration.preparation:
        result.notes.append(_PREPARATION_LEFT_OUT)
    return result


def _saved(result: CalibrationResult, path: Path) -> CalibrationResult:
    if result.calibration is None:
        raise InputError("To write this plate's zero to --out, say what the light was: --input H or V.")
    result.calibration.save(path)
    return replace(result, path=path)


def _is_json(path: Path) -> bool:
    """Tell a calibration from a table by its first character, in any of the usual encodings."""
    with suppress(OSError), path.open("rb") as file:
        if file.read(200).lstrip(b"\0 \t\r\n\xef\xbb\xbf\xfe\xff").startswith(b"{"):
            return True
    return path.suffix.lower() == ".json"


@contextmanager
def _faults_as_bad_input() -> Iterator[None]:
    try:
        yield
    except CalibrationError as error:
        raise InputError(str(error)) from None


@contextmanager
def _saying_what_is_kept(path: Path | None) -> Iterator[None]:
    try:
        yield
    except (RunError, Interrupted) as error:
        if path and path.exists() and path.stat().st_size:
            go_on = "" if error.result is None else f" To finish the sweep, run: labctl resume {path}"
            error.add_note(
                f"What was measured is in {path}. To fit it as it is, run labctl calibrate --from {path} "
                f"--out NEW. To add a new measurement to it, give the bench file and --input too.{go_on}"
            )
        raise

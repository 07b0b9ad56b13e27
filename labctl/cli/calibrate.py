"""`labctl calibrate`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli import options
from labctl.cli.output import plain, print_json, print_notice, stdout
from labctl.cli.table_options import with_table_options

if TYPE_CHECKING:
    from labctl.analysis.optics.findings import Findings
    from labctl.tables.options import TableOptions


@with_table_options
def calibrate(
    bench: Annotated[Path | None, typer.Argument(help="A bench file; not needed to fit a file.")] = None,
    state: Annotated[
        str | None,
        typer.Option(
            "--input", metavar="STATE", help="The known light: H, or HH for pairs. Later D, R or dark."
        ),
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE", help="A calibration to add to or refit, or a table to fit."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new calibration file.")] = None,
    photons: Annotated[
        int | None, options.count_option("Photons per arm; by default 1e7, or 5 s a setting if that is less.")
    ] = None,
    dry_run: options.DryRun = False,
    seed: options.Seed = None,
    as_json: options.AsJson = False,
    *,
    table: "TableOptions",
) -> None:
    """Measure and fit the analyser: plate zeros and retardances, leakage and detectors."""
    from labctl.api import calibrating as api
    from labctl.cli.calibration_summary import summary_blocks

    try:
        findings = api.calibrate(
            bench,
            state,
            source=source,
            out=out,
            photons=photons,
            dry_run=dry_run,
            seed=seed,
            notify=_notify,
            **vars(table),
        )
    except KeyboardInterrupt as interrupt:
        if interrupt.args:
            _notify(str(interrupt))
        raise
    if as_json:
        print_json(findings.to_dict())
        return
    for block in summary_blocks(findings):
        stdout.print(block)
        stdout.print()
    for line in _next_steps(findings, bench):
        stdout.print(plain(line), soft_wrap=True)


def _notify(message: str) -> None:
    with suppress(OSError):  # a closed terminal must not end the sweep
        print_notice(message)


def _next_steps(findings: "Findings", bench: Path | None) -> list[str]:
    calibration, path = findings.calibration, findings.path
    if calibration is None:
        return []
    if path is None:
        return ["Nothing was saved. To keep the calibration, give --out FILE."]
    purpose, flag = (" in dry runs", " --dry-run") if calibration.simulated else ("", "")
    lines = [
        f"Saved {path}. To use it{purpose}, put this at the top of the bench file:",
        f'    calibration = "{_as_seen_from(bench, path).as_posix()}"',
    ]
    if findings.seconds is not None:
        lines += [
            "To settle an assumption, send in other known light and add a sweep:",
            f"    labctl calibrate {bench} --input STATE --from {path} --out NEW{flag}",
        ]
    return lines


def _as_seen_from(bench: Path | None, path: Path) -> Path:
    """Return a path as a bench file must name it."""
    if bench is None:
        return path
    folder, path = bench.parent.resolve(), path.resolve()
    return path.relative_to(folder) if path.is_relative_to(folder) else path

"""`labctl calibrate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labctl.cli import options
from labctl.cli.output import print_json, print_notice
from labctl.cli.table_options import with_sweep_options

if TYPE_CHECKING:
    from labctl.tables.options import TableOptions


@with_sweep_options
def calibrate(
    bench: Annotated[Path | None, typer.Argument(help="A bench file; not needed to fit a file.")] = None,
    state: Annotated[
        str | None,
        typer.Option(
            "--input", metavar="STATE", help="The known light: H, or HH for pairs. Later D, R or dark."
        ),
    ] = None,
    preparation: Annotated[
        bool,
        typer.Option(
            "--preparation",
            help="Calibrate the preparation, with the channel taken out, through the calibrated analyser.",
        ),
    ] = False,
    source: Annotated[
        Path | None,
        typer.Option("--from", metavar="FILE", help="A calibration to add to or refit, or a table to fit."),
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new calibration file.")] = None,
    photons: Annotated[
        int | None,
        options.count_option("Photons per arm. With no limit, the precision is about that of 1e7."),
    ] = None,
    seconds: Annotated[
        float | None,
        options.time_option("Time on the bench, moves included: 90 or 5min. For a table, each row's time."),
    ] = None,
    target_infidelity: Annotated[
        float | None,
        typer.Option(metavar="X", help="Stop once the calibration adds this little to a typical result."),
    ] = None,
    dry_run: options.DryRun = False,
    seed: options.Seed = None,
    label: options.Label = None,
    note: options.Note = None,
    watch: options.Watch = False,
    as_json: options.AsJson = False,
    *,
    table: "TableOptions",
) -> None:
    """Measure and fit the analyser or the preparation: plate zeros and retardances, leakage and detectors."""
    from labctl.api import calibrating as api
    from labctl.cli.calibration_summary import print_findings

    keywords: dict[str, Any] = vars(table) | {"seconds": seconds}
    try:
        findings = api.calibrate(
            bench,
            state,
            preparation=preparation,
            source=source,
            out=out,
            photons=photons,
            target_infidelity=target_infidelity,
            dry_run=dry_run,
            seed=seed,
            label=label,
            note=note,
            progress=True,
            watch=watch,
            **keywords,
        )
    except KeyboardInterrupt as interrupt:
        if interrupt.args:
            print_notice(str(interrupt))
        raise
    if as_json:
        print_json(findings.to_dict())
    else:
        print_findings(findings, bench)

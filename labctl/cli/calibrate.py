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
    bench: Annotated[
        Path | None,
        typer.Argument(
            metavar="BENCH", help="The file that describes your bench. It is optional if you only fit a file."
        ),
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            "--input",
            metavar="STATE",
            help="The known state of the light that you send in. Start with H, or HH for pairs. With "
            "--from, you can then add D, R or dark (a blocked beam).",
        ),
    ] = None,
    preparation: Annotated[
        bool,
        typer.Option(
            "--preparation",
            help="Calibrate the plates that prepare states. Calibrate the analyser first, and take any "
            "sample or fibre out from between the two.",
        ),
    ] = False,
    source: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="FILE",
            help="An earlier calibration to add to or to fit again, or a table of angles and counts to fit.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The calibration file to write, which must be new.")
    ] = None,
    photons: Annotated[
        int | None,
        options.count_option(
            "The number of photons to count in each arm. With no limit, the calibration is about as "
            "precise as with 1e7 photons."
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        options.time_option(
            "The time that the calibration may take, including moves, such as 90 or 5min. For a table, it "
            "is the counting time of each row."
        ),
    ] = None,
    target_infidelity: Annotated[
        float | None,
        typer.Option(
            metavar="X",
            help="Stop once the calibration's uncertainty adds no more than this to the infidelity of a "
            "typical result.",
        ),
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
    """Measure the flaws of the analyser, the optics that choose which polarization is counted.

    It finds the plates' zeros and retardances, the splitter's leakage and the detectors' efficiencies.
    """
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

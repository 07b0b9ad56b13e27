"""`labctl study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.cli import options
from labctl.cli.output import plain, print_error, print_json, stdout

if TYPE_CHECKING:
    from labctl.studies.result import Study

_INTERRUPTED = "Interrupted. Repeat the command to continue the study."


def study(
    bench: Annotated[
        Path | None,
        typer.Argument(help="A bench file; with none, perfect optics and a new axis for each photon."),
    ] = None,
    design: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="aif,xyz,... or all, or your own as my_design.py:Name. Can be repeated."
        ),
    ] = None,
    state: Annotated[
        list[str] | None,
        typer.Option(
            "--state",
            metavar="STATE",
            help="bures, euclid, radius:0.99, rotated:STATE, worst, or one, such as R:0.9. Can be repeated.",
        ),
    ] = None,
    photons: Annotated[
        int | None, options.count_option("The most photons: by default 1,000, or 100,000 on a bench.")
    ] = None,
    runs: Annotated[
        int | None,
        options.count_option("Runs of each design and state: by default 1,000, or 100 on a bench."),
    ] = None,
    seed: options.Seed = 0,
    paper: Annotated[
        bool, typer.Option("--paper", help="Redraw the five figures of arXiv:1203.3391.")
    ] = False,
    full: Annotated[bool, typer.Option("--full", help="With --paper, use its full sample sizes.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder; by default under studies/.")
    ] = None,
    workers: Annotated[int | None, options.count_option("Processes; by default one for each core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Simulate which design needs how many photons, and how long. Repeat a stopped study to continue it."""
    from labctl.studies import api

    try:
        result = api.study(
            bench,
            design=design or None,
            state=state or None,
            photons=photons,
            runs=runs,
            seed=seed or 0,
            paper=paper,
            full=full,
            out=out or True,
            workers=workers,
            scheduler=scheduler,
        )
    except KeyboardInterrupt:
        print_error(_INTERRUPTED)
        if as_json:
            print_json({"status": "interrupted", "error": _INTERRUPTED})
        raise typer.Exit(130) from None
    if as_json:
        print_json(result.to_dict())
    else:
        _print_summary(result)


def _print_summary(result: "Study") -> None:
    from labctl.studies.summary import summary_tables

    for title, table in summary_tables(result):
        stdout.print(plain(title, "bold"), table, "", sep="\n")
    stdout.print(plain("Tables and figures: ").append(plain(result.folder, "bold")), soft_wrap=True)
    for warning in result.warnings:
        stdout.print(plain(f"\nWarning: {warning}", "yellow"), soft_wrap=not stdout.is_terminal)

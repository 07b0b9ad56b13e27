"""The commands that show a measurement elsewhere than in the terminal: `report`, `watch` and `export`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from labctl.base.formatting import counted
from labctl.cli import options
from labctl.cli.output import plain, print_json, print_remarks, stdout
from labctl.cli.table_options import Paths, with_table_options
from labctl.tables.options import TableOptions


@with_table_options
def report(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH",
            help="A run, a calibration, or files of counts of one state. "
            "Several runs, or a folder of runs, are compared.",
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The page to write. By default it goes in the run's folder, or beside the file.",
        ),
    ] = None,
    figures: Annotated[
        list[str] | None,
        typer.Option(
            metavar="pdf|svg|png", help="Also save each figure in this format. You can give it several times."
        ),
    ] = None,
    compare: Annotated[
        bool,
        typer.Option(
            "--compare", help="Compare several files of counts, and do not take them as one measurement."
        ),
    ] = False,
    browser: Annotated[bool, typer.Option("--open", help="Open the page in the browser.")] = False,
    estimator: options.Estimator = None,
    target: options.Target = None,
    as_json: options.AsJson = False,
    *,
    table: TableOptions,
) -> None:
    """Write one HTML page about a measurement, or one that compares several, with figures for a paper."""
    import webbrowser

    from labctl.api import presenting

    written = presenting.report(
        paths,
        out=out,
        compare=compare,
        figures=figures or (),
        estimator=estimator,
        target=target,
        **vars(table),
    )
    if as_json:
        print_json(written.to_dict())
    else:
        stdout.print(plain(f"Report: {written.path}", "bold"), soft_wrap=True)
        if written.figures:
            stdout.print(plain(f"Figures: {written.figures[0].parent}"), soft_wrap=True)
        print_remarks(written.warnings, ())
    if browser:
        webbrowser.open(written.path.resolve().as_uri())


def watch(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="N",
            help="The network port that serves the page. By default it is any free one.",
            show_default=False,
        ),
    ] = 0,
    browser: Annotated[bool, typer.Option("--open/--no-open", help="Open the page in the browser.")] = True,
) -> None:
    """Follow a run in the browser, until Ctrl-C. This only reads the run, and cannot disturb it."""
    from labctl.records.folder import RunFolder
    from labctl.reports.watch import give_way, open_browser, serving

    folder = RunFolder.existing(run)
    folder.read_header()
    give_way()
    with serving(folder, port) as server, suppress(KeyboardInterrupt):
        stdout.print(plain(f"Live view: {server.url}", "bold"), soft_wrap=True)
        stdout.print("Ctrl-C stops watching, and leaves the run alone.")
        if browser:
            open_browser(server.url)
        while True:
            time.sleep(0.5)


@with_table_options
def export(
    paths: Paths,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The file to write: .csv, .parquet, .nc (NetCDF), or .json for the Kwiat group's "
            "Quantum-Tomography package.",
        ),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    estimator: options.Estimator = None,
    target: options.Target = None,
    as_json: options.AsJson = False,
    *,
    table: TableOptions,
) -> None:
    """Write a run, or the files of one measurement, for other programs."""
    from labctl.api import presenting

    written = presenting.export(paths, out, force=force, estimator=estimator, target=target, **vars(table))
    if as_json:
        print_json(written.to_dict())
        return
    stdout.print(
        plain(f"Wrote {counted(written.trials, 'trial')} to {out} as {written.format}.", "bold"),
        soft_wrap=True,
    )
    print_remarks(written.warnings, written.notes)

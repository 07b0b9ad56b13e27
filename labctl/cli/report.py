"""`labctl report`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options
from labctl.cli.output import plain, print_json, stdout
from labctl.cli.remarks import print_remarks
from labctl.cli.table_options import with_table_options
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

"""The commands that look at what was measured: `analyze`, `report`, `watch` and `export`."""

import inspect
import time
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.base.remarks import Remark
from labctl.cli import options
from labctl.cli.output import plain, print_json, print_remarks, stdout
from labctl.tables.options import TableOptions

Paths = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH",
        help="Run folders, tables of counts, or files of the Kwiat group's Quantum-Tomography package.",
    ),
]
Estimator = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="How to estimate the state: mle (maximum likelihood, the default), hedged (the same, but "
        "never exactly pure) or bayes (the Bayesian estimate).",
    ),
]
Target = Annotated[
    str | None,
    typer.Option(
        metavar="STATE",
        help="Report the fidelity to this state: a name such as R or phi+, or a Bloch vector such as "
        "0.6,0,0.8.",
    ),
]
Compare = Annotated[
    bool,
    typer.Option(
        "--compare", help="Compare several files of counts, and do not take them as one measurement."
    ),
]


def _with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all table options, which it receives together as its ``table`` parameter."""
    own = {name: each for name, each in inspect.signature(command).parameters.items() if name != "table"}
    added = options.parameters_of(TableOptions)

    @wraps(command)
    def gather(**arguments: Any) -> None:
        table = TableOptions.checked(**{each.name: arguments.pop(each.name) for each in added})
        command(**arguments, table=table)

    return options.with_parameters(gather, [*own.values(), *added])


@_with_table_options
def analyze(
    paths: Paths,
    estimator: Estimator = None,
    target: Target = None,
    pool: Annotated[
        bool, typer.Option("--pool", help="Take several files as measurements of one state.")
    ] = False,
    as_json: options.AsJson = False,
    show_all: options.ShowAll = False,
    *,
    table: TableOptions,
) -> None:
    """Work out the result of a run or a file of counts. Several, or a folder of runs, are compared."""
    from labctl.analysis.table_results import BasesResult
    from labctl.api.comparing import compare
    from labctl.api.loading import has_result, load, require_state, runs_in
    from labctl.cli.comparison import print_comparison
    from labctl.cli.summary import print_result

    if pool:
        pooled = load(paths, estimator=estimator, target=target, **vars(table))
        require_state(pooled)
        print_result(pooled.result, as_json, show_all)
        return
    comparison = compare(paths, estimator=estimator, target=target, **vars(table))
    measurements = [entry.measurement for entry in comparison.entries]
    in_folders = {run for path in paths for run in runs_in(path)}
    if len(measurements) == 1 and not in_folders:
        require_state(measurements[0])
        print_result(measurements[0].result, as_json, show_all)
        return
    # Any folder holds runs that were cut short. Only what was asked for by name can be bad input.
    failed = [each for each in measurements if not (has_result(each) or each.paths[0] in in_folders)]
    if len(failed) == len(measurements):
        try:
            require_state(failed[0])
        except InputError as error:
            raise InputError(f"If the files are parts of one measurement, give --pool. {error}") from None
    if all(isinstance(each.result, BasesResult) for each in measurements):
        measurements[-1].result.notes.append(
            Remark("may_pool", "If the files are parts of one measurement, give --pool.")
        )
    print_comparison(comparison, as_json)
    if failed:
        raise typer.Exit(2)


@_with_table_options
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
    compare: Compare = False,
    browser: Annotated[bool, typer.Option("--open", help="Open the page in the browser.")] = False,
    estimator: Estimator = None,
    target: Target = None,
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


@_with_table_options
def export(
    paths: Paths,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="The file to write: .csv, .parquet, .nc (NetCDF), .tex for a paper, or .json for the "
            "Kwiat group's Quantum-Tomography package.",
        ),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    compare: Compare = False,
    estimator: Estimator = None,
    target: Target = None,
    as_json: options.AsJson = False,
    *,
    table: TableOptions,
) -> None:
    """Write a measurement's trials, or the figures of a sweep or of several runs, for other programs."""
    from labctl.api import presenting

    written = presenting.export(
        paths, out, compare=compare, force=force, estimator=estimator, target=target, **vars(table)
    )
    if as_json:
        print_json(written.to_dict())
        return
    size = counted(written.trials, "trial") if written.rows is None else counted(written.rows, "row")
    stdout.print(plain(f"Wrote {size} to {out} as {written.format}.", "bold"), soft_wrap=True)
    print_remarks(written.warnings, written.notes)

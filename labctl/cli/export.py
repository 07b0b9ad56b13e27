"""`labctl export`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.formatting import counted
from labctl.cli import options
from labctl.cli.output import plain, print_json, stdout
from labctl.cli.remarks import print_remarks
from labctl.cli.table_options import Paths, with_table_options
from labctl.tables.options import TableOptions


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

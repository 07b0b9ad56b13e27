"""`labctl export`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli import options
from labctl.cli.output import plain, print_json, stdout
from labctl.cli.remarks import print_remarks
from labctl.cli.table_options import Paths, with_table_options
from labctl.tables.options import TableOptions


@with_table_options
def export(
    paths: Paths,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A new .csv, .parquet, .nc (NetCDF) or .json (Kwiat) file.")
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    estimator: options.Estimator = None,
    target: options.Target = None,
    as_json: options.AsJson = False,
    *,
    table: TableOptions,
) -> None:
    """Write a run, or the files of one measurement, for other programs."""
    from labctl.api.loading import is_run, load
    from labctl.exports.formats import format_of, write_export

    form = format_of(out)
    if is_run(out) or (out.exists() and any(path.exists() and out.samefile(path) for path in paths)):
        raise InputError(f"{out} is part of the data, which is never replaced. Choose another --out.")
    if out.exists() and not force:
        raise InputError(f"{out} already exists. Choose another --out, or give --force to replace it.")
    measurement = load(paths, estimator=estimator, target=target, **vars(table))
    result = measurement.result
    warnings = [*write_export(measurement, out), *result.warnings]
    if as_json:
        facts = {"out": str(out), "format": form, "trials": result.trials}
        print_json(facts | {"warnings": warnings, "notes": result.notes})
        return
    stdout.print(plain(f"Wrote {result.trials:,} trials to {out} as {form}.", "bold"), soft_wrap=True)
    print_remarks(warnings, result.notes)

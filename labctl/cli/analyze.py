"""`labctl analyze`."""

from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli import options
from labctl.cli.table_options import Paths, with_table_options
from labctl.tables.options import TableOptions


@with_table_options
def analyze(
    paths: Paths,
    estimator: options.Estimator = None,
    target: options.Target = None,
    pool: Annotated[
        bool, typer.Option("--pool", help="Take several files as measurements of one state.")
    ] = False,
    as_json: options.AsJson = False,
    *,
    table: TableOptions,
) -> None:
    """Work out the state, Bell test or fringes of a run or a file of counts. Several paths give a table."""
    from labctl.api.loading import has_result, load, load_each, require_state
    from labctl.cli.comparison import print_comparison
    from labctl.cli.summary import print_result

    if pool:
        measurements = [load(paths, estimator=estimator, target=target, **vars(table))]
    else:
        measurements = load_each(paths, table, estimator, target)
    if len(measurements) == 1:
        require_state(measurements[0])
        print_result(measurements[0].result, as_json)
        return
    determined = list(map(has_result, measurements))
    if not any(determined):
        try:
            require_state(measurements[0])
        except InputError as error:
            raise InputError(f"{error} If the files are parts of one measurement, give --pool.") from None
    print_comparison(measurements, as_json)
    if not all(determined):
        raise typer.Exit(2)

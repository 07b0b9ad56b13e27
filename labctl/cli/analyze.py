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
    """Work out the result of a run or a file of counts. Several, or a folder of runs, are compared."""
    from labctl.analysis.table_results import BasesResult
    from labctl.api.comparing import compare
    from labctl.api.loading import has_result, load, require_state, runs_in
    from labctl.cli.comparison import print_comparison
    from labctl.cli.summary import print_result

    if pool:
        pooled = load(paths, estimator=estimator, target=target, **vars(table))
        require_state(pooled)
        print_result(pooled.result, as_json)
        return
    comparison = compare(paths, estimator=estimator, target=target, **vars(table))
    measurements = [entry.measurement for entry in comparison.entries]
    in_folders = {run for path in paths for run in runs_in(path)}
    if len(measurements) == 1 and not in_folders:
        require_state(measurements[0])
        print_result(measurements[0].result, as_json)
        return
    # Any folder holds runs that were cut short. Only what was asked for by name can be bad input.
    failed = [each for each in measurements if not (has_result(each) or each.paths[0] in in_folders)]
    if len(failed) == len(measurements):
        try:
            require_state(failed[0])
        except InputError as error:
            raise InputError(f"If the files are parts of one measurement, give --pool. {error}") from None
    if all(isinstance(each.result, BasesResult) for each in measurements):
        measurements[-1].result.notes.append("If the files are parts of one measurement, give --pool.")
    print_comparison(comparison, as_json)
    if failed:
        raise typer.Exit(2)

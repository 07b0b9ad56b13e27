"""Several results in one table."""

from collections.abc import Sequence
from math import isnan
from typing import Any

from rich.measure import Measurement as Extent
from rich.table import Table

from labctl.analysis.bell import BellResult
from labctl.analysis.fringes import ScanResult
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.base.formatting import BLOCH_NAMES, QUANTITY_NAMES, with_error, with_errors
from labctl.cli.output import plain, print_json, stdout
from labctl.cli.remarks import print_remarks

_QUANTITIES = ("fidelity", "purity", "concurrence")
_COLUMNS = (
    *BLOCH_NAMES,
    *map(QUANTITY_NAMES.__getitem__, _QUANTITIES),
    "S",
    "Visibility",
    "Counts",
    "Chi-square (dof)",
)


def print_comparison(measurements: Sequence[Measurement[Any]], as_json: bool) -> None:
    """Print a row for each result and then their warnings, or a JSON object with the list of results."""
    results = [(str(each.paths[0]), each.result) for each in measurements]
    if as_json:
        print_json({"results": [{"path": path, **result.to_dict()} for path, result in results]})
        return
    rows = [_cells(result) for _, result in results]
    names = [name for name in _COLUMNS if any(name in row for row in rows)]
    table = Table("Path", box=None, pad_edge=False, header_style="cyan")
    for name in names:
        table.add_column(name, justify="right")
    for (path, result), row in zip(results, rows, strict=True):
        cells = (path, *(row.get(name, "") for name in names))
        table.add_row(*map(plain, cells), style="yellow" if result.warnings else None)
    # A narrow terminal may wrap the lines, but no digit may be cut off.
    table.width = Extent.get(stdout, stdout.options.update_width(10_000), table).maximum
    stdout.print(table, crop=False)
    print_remarks(
        _by_message([(path, result.warnings) for path, result in results]),
        _by_message([(path, result.notes) for path, result in results]),
    )


def _by_message(remarks: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Say each message once, after the paths that it concerns, unless it concerns all."""
    concerned: dict[str, list[str]] = {}
    for path, messages in remarks:
        for message in messages:
            concerned.setdefault(message, []).append(path)
    return [
        message if len(paths) == len(remarks) else f"{', '.join(paths)}: {message}"
        for message, paths in concerned.items()
    ]


def _cells(result: Any) -> dict[str, str]:
    cells = {"Counts": f"{result.photons:,.0f}"}
    if isinstance(result, BellResult):
        return cells | {"S": with_error(result.s, result.s_std)}
    if isinstance(result, ScanResult):
        lines = (
            f"{each.name}  {with_error(each.visibility, each.visibility_std)}" for each in result.fringes
        )
        return cells | {"Visibility": "\n".join(lines)}
    if not isinstance(result, Result) or not (result.has_estimate or result.blind_spot):
        return cells
    if result.arms == 1:
        components = zip(BLOCH_NAMES, result.bloch, result.bloch_std, result.bloch_wide_std, strict=True)
        cells |= {
            name: with_errors(value, *errors, sign="+")
            for name, value, *errors in components
            if not isnan(value)
        }
    for name in filter(result.quantities.__contains__, _QUANTITIES):
        each, wide = result.quantities[name], result.wide_quantities[name]
        cells[QUANTITY_NAMES[name]] = with_errors(each.value, each.std, wide.std)
    return cells | {"Chi-square (dof)": f"{result.fit.chi_square:,.1f} ({result.fit.dof:,})"}

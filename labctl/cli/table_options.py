"""The options of every command that reads files of counts."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.cli.declared import parameters_of, with_parameters
from labctl.tables.options import SweepTableOptions, TableOptions

Paths = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH",
        help="Run folders, tables of counts, or files of the Kwiat group's Quantum-Tomography package.",
    ),
]


def with_sweep_options(command: Callable[..., None]) -> Callable[..., None]:
    """Do as `with_table_options`, but with only those that a calibration needs."""
    return with_table_options(command, SweepTableOptions)


def with_table_options(
    command: Callable[..., None], model: type[SweepTableOptions] = TableOptions
) -> Callable[..., None]:
    """Give a command all table options, which it receives together as its ``table`` parameter."""
    own = {name: each for name, each in inspect.signature(command).parameters.items() if name != "table"}
    # An option that the command declares itself, with a wider meaning, stays its own.
    added = [parameter for parameter in parameters_of(model) if parameter.name not in own]

    @wraps(command)
    def gather(**arguments: Any) -> None:
        table = TableOptions.checked(**{each.name: arguments.pop(each.name) for each in added})
        command(**arguments, table=table)

    return with_parameters(gather, [*own.values(), *added])

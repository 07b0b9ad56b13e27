"""The options of every command that reads files of counts."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.cli.declared import parameters_of, with_parameters
from labctl.tables.options import TableOptions

Paths = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH",
        help="Run folders, tables of counts, or files of the Kwiat group's Quantum-Tomography package.",
    ),
]


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all table options, which it receives together as its ``table`` parameter."""
    own = {name: each for name, each in inspect.signature(command).parameters.items() if name != "table"}
    added = parameters_of(TableOptions)

    @wraps(command)
    def gather(**arguments: Any) -> None:
        table = TableOptions.checked(**{each.name: arguments.pop(each.name) for each in added})
        command(**arguments, table=table)

    return with_parameters(gather, [*own.values(), *added])

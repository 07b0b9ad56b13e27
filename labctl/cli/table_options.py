"""The options of every command that reads files of counts."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.base.errors import InputError
from labctl.tables.options import TableOptions

_FILES = "Reading files of counts"
_CONVENTIONS = "Conventions of those files"


def _option(flag: str, metavar: str | None, help_text: str, panel: str = _FILES) -> Any:
    return typer.Option(flag, metavar=metavar, help=help_text, rich_help_panel=panel, show_default=False)


Paths = Annotated[
    list[Path], typer.Argument(metavar="PATH...", help="Run folders, tables of counts or Kwiat files.")
]

_OPTIONS = {
    "calibration": Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Read the plate angles through this calibration.", show_default=False
        ),
    ],
    "columns": Annotated[
        list[str] | None,
        _option("--column", "ROLE=NAME", "Give a column its role, by name or number. Repeatable."),
    ],
    "where": Annotated[
        list[str] | None, _option("--where", "NAME=VALUE", "Keep only the rows with this value. Repeatable.")
    ],
    "rates": Annotated[bool, _option("--rates", None, "The values are counts per second.")],
    "seconds": Annotated[float | None, _option("--seconds", "T", "The counting time of every row.")],
    "noise": Annotated[
        float | None,
        _option("--noise", "STD", "The standard error of a meter's readings."),
    ],
    "window_ns": Annotated[
        float | None, _option("--window-ns", "W", "Include the accidentals that a Kwiat file's singles give.")
    ],
    "decimal": Annotated[str | None, _option("--decimal", "point|comma", "The decimal mark, if unclear.")],
    "encoding": Annotated[str | None, _option("--encoding", "NAME", "A code page other than Windows-1252.")],
    "sheet": Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook.")],
    "plate_order": Annotated[
        str | None, _option("--plate-order", "qwp,hwp|hwp,qwp", "As the light meets them.", _CONVENTIONS)
    ],
    "sense": Annotated[int | None, _option("--sense", "1|-1", "-1 negates the angles.", _CONVENTIONS)],
    "retardance_sign": Annotated[
        int | None, _option("--retardance-sign", "1|-1", "-1 for a plate diag(1, exp(-iδ)).", _CONVENTIONS)
    ],
    "r_sign": Annotated[int | None, _option("--r-sign", "1|-1", "-1 for R = (1, -i)/√2.", _CONVENTIONS)],
    "singles_order": Annotated[
        str | None,
        _option("--singles-order", "abab|aabb", "The arms of a Kwiat file's singles.", _CONVENTIONS),
    ],
}


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all table options, which it receives together as its ``table`` parameter."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "table"]
    added = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=False if name == "rates" else None, annotation=kind
        )
        for name, kind in _OPTIONS.items()
    ]

    @wraps(command)
    def gather(**arguments: Any) -> None:
        from calibration.file import load_calibration

        given = {name: arguments.pop(name) for name in _OPTIONS}
        given["columns"] = _pairs(given["columns"], "--column", "ROLE=NAME")
        given["where"] = _pairs(given["where"], "--where", "NAME=VALUE")
        given["calibration"] = given["calibration"] and load_calibration(given["calibration"])
        for name in ("plate_order", "singles_order", "decimal"):
            given[name] = given[name] and given[name].lower().replace(" ", "")
        command(**arguments, table=TableOptions(**given))

    gather.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return gather


def _pairs(pairs: list[str] | None, flag: str, form: str) -> dict[str, str]:
    """Turn the values of a repeatable ``KEY=VALUE`` option into a dictionary."""
    parsed: dict[str, str] = {}
    for pair in pairs or []:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise InputError(f"{flag} takes {form}, not {pair!r}.")
        if parsed.setdefault(key, value) != value:
            raise InputError(f"{flag} gives {key!r} twice. Keep one of the two.")
    return parsed

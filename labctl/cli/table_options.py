"""The options of every command that reads files of counts."""

import copy
import inspect
from collections.abc import Callable, Collection
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, get_args

import typer

from labctl.base.errors import InputError
from labctl.cli.options import time_option
from labctl.tables.options import WINDOW_OPTIONS, TableOptions

_FILES = "Reading files of counts"
_CONVENTIONS = "Conventions of those files"


def _option(flag: str, metavar: str | None, help_text: str, panel: str = _FILES) -> Any:
    return typer.Option(flag, metavar=metavar, help=help_text, rich_help_panel=panel, show_default=False)


Paths = Annotated[
    list[Path],
    typer.Argument(
        metavar="PATH",
        help="Run folders, tables of counts, or files of the Kwiat group's Quantum-Tomography package.",
    ),
]

_OPTIONS = {
    "calibration": Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Correct for the flaws in this calibration. A table's angles are then taken as the "
            "readings of its mounts.",
            show_default=False,
        ),
    ],
    "columns": Annotated[
        list[str] | None,
        _option(
            "--column",
            "ROLE=NAME",
            "Say what a column holds, as in counts=APD or setting=2. Give it once for each column.",
        ),
    ],
    "where": Annotated[
        list[str] | None,
        _option("--where", "NAME=VALUE", "Read only the rows that have this value in this column."),
    ],
    "order": Annotated[
        str | None,
        _option(
            "--order",
            "SETTINGS",
            "Give the settings of a list or grid that has no labels: each photon's states, such as HVDARL, "
            "a full list such as HH,HV,VV,..., or james for the order of James et al. (2001).",
        ),
    ],
    "transpose": Annotated[
        bool, _option("--transpose", None, "Take a grid's columns, not its rows, as the first photon.")
    ],
    "aliases": Annotated[
        list[str] | None,
        _option(
            "--alias", "NAME=STATE", "Say which of H, V, D, A, R and L a name in the file means, as in S=V."
        ),
    ],
    "linear": Annotated[
        bool,
        _option(
            "--linear",
            None,
            "Accept a table with only linear polarizations, from a bench without a quarter-wave plate. The "
            "result then gives only a part of the state.",
        ),
    ],
    "rates": Annotated[bool, _option("--rates", None, "Take the values as counts per second.")],
    "seconds": Annotated[
        float | None, time_option("Give the counting time of every row, such as 2, 500ms or 1min.", _FILES)
    ],
    "noise": Annotated[
        float | None,
        _option("--noise", "STD", "Take the values as a meter's readings, each with this standard error."),
    ],
    "window_ns": Annotated[
        float | None,
        _option("--window-ns", "W", "Work out the accidentals from the singles and this coincidence window."),
    ],
    "window_std_ns": Annotated[
        float | None,
        _option("--window-std-ns", "STD", "Give the standard uncertainty of the coincidence window's width."),
    ],
    "pump_rate_hz": Annotated[
        float | None,
        _option(
            "--pump-rate-hz", "F", "Give the rate of a pulsed pump, such as 80e6, or 0 for a continuous one."
        ),
    ],
    "decimal": Annotated[
        str | None, _option("--decimal", "MARK", "Say whether the decimal mark is a point or a comma.")
    ],
    "encoding": Annotated[
        str | None, _option("--encoding", "NAME", "Name the text encoding, if it is not recognised.")
    ],
    "sheet": Annotated[
        str | None,
        _option("--sheet", "NAME", "Choose a sheet of a workbook, or an entry of a JSON or .npz file."),
    ],
    "plate_order": Annotated[
        str | None,
        _option(
            "--plate-order",
            "ORDER",
            "Give hwp,qwp if the light meets the half-wave plate before the quarter-wave plate.",
            _CONVENTIONS,
        ),
    ],
    "sense": Annotated[
        int | None,
        _option(
            "--sense",
            "1|-1",
            "Give -1 if a growing angle turns a plate from H towards A, and not towards D.",
            _CONVENTIONS,
        ),
    ],
    "retardance_sign": Annotated[
        int | None,
        _option(
            "--retardance-sign",
            "1|-1",
            "Give -1 if a plate's Jones matrix is diag(1, exp(-iδ)).",
            _CONVENTIONS,
        ),
    ],
    "r_sign": Annotated[
        int | None, _option("--r-sign", "1|-1", "Give -1 if the file's R is (1, -i)/√2.", _CONVENTIONS)
    ],
    "singles_order": Annotated[
        str | None,
        _option(
            "--singles-order",
            "abab|aabb",
            "Give aabb if a Kwiat file lists both singles of the first arm first.",
            _CONVENTIONS,
        ),
    ],
}
_SWITCHES = ("linear", "rates", "transpose")
_NOT_FOR_SWEEPS = ("singles_order", "order", "transpose", "aliases", "linear", *WINDOW_OPTIONS)


def with_sweep_options(command: Callable[..., None]) -> Callable[..., None]:
    """Do as `with_table_options`, but keep the options that no calibration needs out of the help."""
    return with_table_options(command, _NOT_FOR_SWEEPS)


def with_table_options(command: Callable[..., None], hidden: Collection[str] = ()) -> Callable[..., None]:
    """Give a command all table options, which it receives together as its ``table`` parameter."""
    own = [parameter for name, parameter in inspect.signature(command).parameters.items() if name != "table"]
    # An option that the command declares itself, with a wider meaning, stays its own.
    names = [name for name in _OPTIONS if name not in inspect.signature(command).parameters]
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=False if name in _SWITCHES else None,
            annotation=_hidden(kind) if name in hidden else kind,
        )
        for name, kind in _OPTIONS.items()
        if name in names
    ]

    @wraps(command)
    def gather(**arguments: Any) -> None:
        from calibration.file import load_calibration

        given = {name: arguments.pop(name) for name in names}
        given["columns"] = _pairs(given["columns"], "--column", "ROLE=NAME")
        given["where"] = _pairs(given["where"], "--where", "NAME=VALUE")
        given["aliases"] = _pairs(given["aliases"], "--alias", "NAME=STATE")
        given["calibration"] = given["calibration"] and load_calibration(given["calibration"])
        for name in ("plate_order", "singles_order", "decimal"):
            given[name] = given[name] and given[name].lower().replace(" ", "")
        command(**arguments, table=TableOptions(**given))

    gather.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
    gather.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
    return gather


def _hidden(annotation: Any) -> Any:
    kind, shown = get_args(annotation)
    option = copy.copy(shown)
    option.hidden = True
    return Annotated[kind, option]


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

"""One photon's Stokes parameters and ellipse in words, as the terminal and reports both show them."""

import math

from labctl.analysis.polarization import NOT_SEEN, TITLES
from labctl.analysis.result import Result
from labctl.base.formatting import decimals, interval, with_error
from labctl.base.stokes import STOKES_NAMES, stokes_order
from labctl.inference.intervals import Quantity

WIDE = "  wide error bar"
"""The title of a row that repeats the one above, allowing for the cause of a poor fit."""


def polarization_rows(result: Result) -> list[tuple[str, str, str]]:
    """Return for each figure its title, its value with the error, and its 95 % interval if it has one."""
    rows, figures = [], result.polarization
    numbers = (
        stokes_order(each, 0.0)[1:] for each in (result.bloch, result.bloch_std, result.bloch_wide_std)
    )
    for name, value, std, wide_std in zip(STOKES_NAMES, *numbers, strict=True):
        seen = not math.isnan(value)
        rows.append((f"Stokes {name}", with_error(value, std, "+") if seen else NOT_SEEN, ""))
        rows += [(WIDE, with_error(value, wide_std, "+"), "")] if seen and result.poor_fit else []
    for name, title in TITLES.items():
        narrow, wide = figures.quantities[name], figures.wide_quantities[name]
        rows.append((title, *_texts(name, narrow)) if narrow else (title, figures.why_missing(name), ""))
        rows += [(WIDE, *_texts(name, wide))] if wide and result.poor_fit else []
    return rows


def _texts(name: str, figure: Quantity) -> tuple[str, str]:
    if not name.endswith("_deg"):
        return with_error(figure.value, figure.std), interval(figure.low, figure.high, figure.std)
    low, high = (f"{end:z.{decimals(figure.std)}f}°" for end in (figure.low, figure.high))
    return with_error(figure.value, figure.std, "+").replace(" ±", "° ±") + "°", f"{low} to {high}"

"""One photon's Stokes parameters and ellipse in words, as the terminal and reports both show them."""

import math

from labctl.analysis.polarization import NOT_SEEN, TITLES
from labctl.analysis.result import Result
from labctl.base.formatting import decimals, interval, with_error
from labctl.base.stokes import STOKES_NAMES, stokes_order
from labctl.inference.intervals import Quantity


def polarization_rows(result: Result) -> list[tuple[str, str, str]]:
    """Return for each figure its title, its value with the error, and its 95 % interval if it has one."""
    rows, figures = [], result.polarization
    numbers = (stokes_order(each, 0.0)[1:] for each in (result.bloch, result.bloch_std))
    for name, value, std in zip(STOKES_NAMES, *numbers, strict=True):
        rows.append((f"Stokes {name}", NOT_SEEN if math.isnan(value) else with_error(value, std, "+"), ""))
    for name, title in TITLES.items():
        figure = figures.quantities[name]
        rows.append((title, *_texts(name, figure)) if figure else (title, figures.why_missing(name), ""))
    return rows


def _texts(name: str, figure: Quantity) -> tuple[str, str]:
    if not name.endswith("_deg"):
        return with_error(figure.value, figure.std), interval(figure.low, figure.high, figure.std)
    low, high = (f"{end:z.{decimals(figure.std)}f}°" for end in (figure.low, figure.high))
    return with_error(figure.value, figure.std, "+").replace(" ±", "° ±") + "°", f"{low} to {high}"

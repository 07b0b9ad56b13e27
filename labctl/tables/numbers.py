"""Numbers as people and programs spell them."""

import math
import re
from typing import Literal

DecimalMark = Literal["point", "comma"]
Cell = str | float
"""A workbook's numbers arrive as floats; everything else is text."""

_PLAIN_FORMS = str.maketrans(
    {"−": "-", "–": "-", "－": "-", "．": ".", "，": ",", "’": "'", "\xa0": " ", "\u2009": " ", "\u202f": " "}
)


def _spelling(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"(?!0)\d{{1,3}}(?:(?:[{other} ']\d{{3}})+|(?:[{other}]\d\d)+[{other}]\d{{3}})"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_SPELLINGS = {"point": _spelling(".", ","), "comma": _spelling(",", ".")}
_TO_PYTHON = {"point": str.maketrans("", "", ", '"), "comma": str.maketrans(",", ".", ". '")}
_LEADING_I = re.compile(r"[ij]\*?([\d.]+)$")
_TRAILING_I = re.compile(r"\*?(?:im|i)$")


def parse_real(cell: Cell, decimal: DecimalMark) -> float | None:
    """Return the finite number in a cell that uses this decimal mark, or None if there is none."""
    if isinstance(cell, str):
        text = cell if cell.isascii() else cell.translate(_PLAIN_FORMS).removesuffix("°").rstrip()
        text = text.removesuffix("deg").rstrip()
        if not _SPELLINGS[decimal].fullmatch(text):
            return None
        cell = float(text.translate(_TO_PYTHON[decimal]))
    return cell if math.isfinite(cell) else None


def parse_complex(cell: Cell, decimal: DecimalMark = "point") -> complex | None:
    """Like `parse_real`, but also read 0.7j, 1+0i, (55+0j), 1.0 - 2.0im and -i0.707."""
    real = parse_real(cell, decimal)
    if real is not None or not isinstance(cell, str):
        return real
    text = cell.translate(_PLAIN_FORMS).lower().strip("() ").replace(" ", "")
    text = text.replace(",", ".") if decimal == "comma" else text
    text = _LEADING_I.sub(r"\1j", _TRAILING_I.sub("j", text))
    if not text.endswith("j"):
        return None
    try:
        value = complex(text)
    except ValueError:
        return None
    return value if math.isfinite(value.real + value.imag) else None


def is_number(cell: Cell) -> bool:
    """Say whether a cell holds digits that make a number in any spelling."""
    return not isinstance(cell, str) or (
        any(map(str.isdecimal, cell))
        and (parse_complex(cell, "point") is not None or parse_complex(cell, "comma") is not None)
    )

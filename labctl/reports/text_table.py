"""A table as pages and notebooks show it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from labctl.analysis.listing import Figure, Listing

_HEADINGS = ("", "Value ± error", "95 % interval")
_INDENT = "\N{EM SPACE}"
_MOST_DIGITS = 34
_MOST_SMALL_DIGITS = 38


@dataclass(frozen=True)
class TextTable:
    """Rows of plain text. The first cell of each names it."""

    title: str
    rows: Sequence[Sequence[str]]
    headings: Sequence[str] = ()
    remark: str = ""
    wide: bool = False
    """Whether it needs two of the page's columns."""
    full: bool = False
    """Whether it needs the whole width of the page."""
    prose: bool = False
    """Whether the cells are words that may wrap, and not numbers to line up."""

    @property
    def crowded(self) -> bool:
        """Whether its numbers have so many digits that one column of the page needs smaller type."""
        return self._narrow and self._digits > _MOST_DIGITS

    @property
    def unbroken(self) -> bool:
        """Whether its numbers can keep to one line each, if need be by wrapping the names of the rows."""
        return self._narrow and self._digits <= _MOST_SMALL_DIGITS

    @property
    def _narrow(self) -> bool:
        return not (self.prose or self.wide or self.full)

    @property
    def _digits(self) -> int:
        _, *columns = zip_longest(*self.rows, ("",), fillvalue="")
        return sum(max(map(len, column)) for column in columns)


def with_minus_signs(rows: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """Swap hyphens for minus signs, which are as wide as plus signs and so keep the digits in line."""
    return [(name, *(re.sub(r"-(?=\d)", "−", cell) for cell in cells)) for name, *cells in rows]


def chi_square_row(chi_square: float, dof: int) -> tuple[str, str]:
    """Return the row that says how well a model fits."""
    return "χ² / degrees of freedom", f"{chi_square:,.1f} / {dof:,}"


def listing_table(title: str, listing: Listing, remark: str = "", *, prose: bool = False) -> TextTable:
    """Give each figure a row, with the values of other analyses below it."""
    shown = [each for each in listing if (each.text if isinstance(each, Figure) else any(each))]
    figures = [each for each in shown if isinstance(each, Figure)]
    prose = prose or len(figures) < len(shown)
    in_columns = not prose and any(each.interval_text for each in figures)
    rows: list[Sequence[str]] = []
    for each in shown:
        if not isinstance(each, Figure):
            rows.append(each)
        elif in_columns:
            rows.append((each.title, each.text, each.interval_text))
            rows += [(_INDENT + kind, text, "") for kind, text in each.other_rows]
        else:
            below = [(_HEADINGS[2], each.interval_text), *each.other_rows]
            rows += [(each.title, each.text), *((_INDENT + kind, text) for kind, text in below if text)]
    return TextTable(title, with_minus_signs(rows), _HEADINGS if in_columns else (), remark, prose=prose)

"""Tell a table's header and data from the titles, units, totals and footers around them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from labctl.base.errors import InputError
from labctl.tables.cells import Grid, Row
from labctl.tables.names import as_unit, parse_name
from labctl.tables.numbers import Cell, is_number

_SEARCHED_ROWS = 500
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)
_REMARKS = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)
_SPACED_NAME = re.compile(r"\S+(?: [(\[][^()\[\]]*[)\]])?")


class Layout(NamedTuple):
    """What each part of a grid is."""

    names: list[str]
    """Empty strings where a column has no name."""
    units: list[str]
    data: list[Row]
    """All as wide as the names."""
    notes: list[str]


def lay_out(grid: Grid, expected: Collection[str]) -> Layout:
    """Find the header, preferring the row with most of the expected names, and the data below it."""
    if not grid.rows:
        flaw = "holds only comments, which start with #, % or //" if grid.comments else "is empty"
        raise InputError(f"{grid.path} {flaw}. Check how it was saved.")
    widths = Counter(row.filled for row in grid.rows[:_SEARCHED_ROWS] if row.has_numbers)
    if not widths:
        raise InputError(f"{grid.path} has no rows with numbers. Check that it is the right file.")
    width = max(widths, key=lambda filled: widths[filled] * filled)
    header = _find_header(grid, {parse_name(name).key for name in expected if not name.isdecimal()}, width)
    if header is None:
        first = next(row for row in grid.rows if row.has_numbers and row.filled >= width)
        header = Row(first.number - 1, [""] * len(first.cells))
    above = [row for row in grid.rows[: header.number] if row.number <= header.number and row is not header]
    below = [row for row in grid.rows if row.number > header.number]
    names = _names(header, below, grid)
    units = [parse_name(name).unit for name in names]
    for row in grid.comments:
        if row.cells != header.cells and sorted(map(show, row.cells)) == sorted(names) and any(names):
            raise InputError(
                f"{grid.path}, row {row.number} names the columns in another order. Keep one order."
            )

    if below and not below[0].has_numbers:
        declared = [as_unit(show(cell)) for cell in below[0].cells]
        if None not in declared:
            units = [new or old for old, new in zip(units, declared + [""] * len(units), strict=False)]
            del below[0]
    ignored = [row for row in above if row.has_numbers and row.filled >= width]
    while below and _is_footer(below[-1]):
        ignored.append(below.pop())
    data = [row for row in below if row.cells != header.cells]  # Joined files repeat their header.
    if not data:
        raise InputError(f"{grid.path} has no data below its header in row {header.number}.")
    _even_out(data, names, grid)
    return Layout(names, units, data, [_ignored_note(row, grid) for row in sorted(ignored)[:10]])


def show(cell: Cell) -> str:
    """Return a cell as text."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def is_row_index(texts: Sequence[str]) -> bool:
    """Say whether a column counts the rows, from 0 or from 1."""
    return any(all(text == str(index) for index, text in enumerate(texts, first)) for first in (0, 1))


def _is_footer(row: Row) -> bool:
    """Recognise a row of totals or a closing remark. A lone H or HV is a row that lost its counts."""
    words = [cell for cell in row.cells if isinstance(cell, str) and cell and not is_number(cell)]
    if len(words) != 1 or words[0] != next(cell for cell in row.cells if cell != ""):
        return False
    return bool(_SUMMARY.fullmatch(words[0])) or (row.filled == 1 and len(words[0]) > 2)


def _find_header(grid: Grid, keys: set[str], width: int) -> Row | None:
    def known(row: Row) -> int:
        return len(keys & {parse_name(cell).key for cell in row.cells if isinstance(cell, str) and cell})

    top = grid.rows[:_SEARCHED_ROWS]
    last = max(row.number for row in top if row.has_numbers)
    # Channels may be named 1 and 2, but a known word beside a single number is metadata, as in "Counts: 500".
    candidates = [
        row for row in top if row.filled > 1 and (not row.has_numbers or (known(row) and row.filled > 2))
    ]
    named = [row for row in candidates if known(row)]
    if named:
        return max(named, key=lambda row: (row.filled >= width, known(row), row.filled))
    # numpy.savetxt writes the header as a comment.
    first = next(row for row in top if row.has_numbers)
    candidates += [
        row
        for row in reversed(grid.comments)
        if row.number < first.number and len(row.cells) == len(first.cells) and not row.has_numbers
    ]
    candidates = [row for row in candidates if row.number < last and row.filled >= width - 1]
    return max(candidates, key=lambda row: (known(row), row.filled), default=None)


def _names(header: Row, below: list[Row], grid: Grid) -> list[str]:
    """Return the header's names, each above its own column."""
    names = [show(cell) for cell in header.cells]
    data = [row for row in below[:_SEARCHED_ROWS] if row.has_numbers]
    width = max((len(row.cells) for row in data), default=len(names))
    if grid.is_spaced and len(names) > width:
        names = _SPACED_NAME.findall(" ".join(names))
        # A name of two words would shift the others. Only a last column of remarks may be empty.
        if len(names) != width and not (len(names) == width + 1 and _REMARKS.fullmatch(names[-1])):
            raise InputError(
                f"{grid.path}, row {header.number} has {len(names)} names for {width} columns. "
                "Write each name without spaces, or put it in quotes."
            )
    # R and pandas give the row numbers no name.
    if len(names) == width - 1 and all(len(row.cells) == width and row.cells[-1] != "" for row in data):
        return ["", *names] if is_row_index([show(row.cells[0]) for row in data]) else names
    return names


def _even_out(data: list[Row], names: list[str], grid: Grid) -> None:
    """Give every row one cell per column, unless that could put a value under the wrong name."""
    width = len(names)
    uneven = [row for row in data if len(row.cells) != width]
    if not uneven:
        return
    longest = max(data, key=lambda row: min(len(row.cells), width)).cells[:width]
    numeric_width = max((index + 1 for index, cell in enumerate(longest) if is_number(cell)), default=0)
    for row in uneven:
        too_long = any(cell != "" for cell in row.cells[width:])
        if grid.separator and (too_long or len(row.cells) < numeric_width):
            mend = (
                "Put quotes around numbers and notes that contain the separator"
                if too_long
                else "Fill in the missing value"
            )
            raise InputError(
                f"{grid.path}, row {row.number} has {len(row.cells)} cells in a table of {width} columns. "
                f"{mend}, or start the row with # to leave it out."
            )
        row.cells[:] = (row.cells + [""] * width)[:width]


def _ignored_note(row: Row, grid: Grid) -> str:
    start = ", ".join(show(cell) for cell in row.cells if cell != "")[:40]
    return f"{grid.path.name}, row {row.number} ({start!r}) was not taken as data."

"""Tell a table's header and data from the titles, units, totals and footers around them."""

import functools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.base.remarks import Remark
from labctl.tables.cells import LIMIT_CELLS, Grid, Row, show, too_many_cells
from labctl.tables.names import as_unit, parse_name
from labctl.tables.numbers import is_number, parse_real
from labctl.tables.settings import is_label, is_setting

LIMIT_COLUMNS = 2000

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|summe|gesamt|all):?", re.IGNORECASE)
_PANDAS_FOOTER = re.compile(r"(Name: .*)?dtype: \w+|\[\d+ rows x \d+ columns\]")
_REMARKS = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)
_PRINTED_ARRAY = re.compile(r"\[[-\[ ]*\d+\.|\]\]")
_SPACED_NAME = re.compile(r"\S+(?: [(\[][^()\[\]]*[)\]])?")
_NO_VALUE = re.compile(
    r"|n/?a|nan|none|null|-?inf|err(or)?|missing|[-–?]+|#[\w/]{3,}[!?]?|[-+~<>]?[\d.].*", re.IGNORECASE
)
_SEARCHED_ROWS = 500
_MOST_HEADER_ROWS = 3
_MOST_NOTES = 5


class Layout(NamedTuple):
    """What each part of a grid is."""

    names: list[str]
    """Empty strings where a column has no name."""
    headings: list[list[str]]
    """For each column, what every row of the header says above it."""
    units: list[str]
    data: list[Row]
    """All as wide as the names."""
    notes: list[Remark]


def lay_out(grid: Grid, expected: Collection[str]) -> Layout:
    """Find the header, preferring the row with most of the expected names, and the data below it."""
    _limit_columns(grid)
    width = _usual_width(grid)
    if grid.has_header is None:
        header = _find_header(grid, _keys_of(frozenset(expected)), width)
    else:
        header = grid.rows[0] if grid.has_header else None
    header = header or _blank_header(grid, width)
    above = [row for row in grid.rows[: header.number] if row.number <= header.number and row is not header]
    below = [row for row in grid.rows if row.number > header.number]
    names = _names(header, below, grid)
    for row in grid.comments:
        if row.cells != header.cells and sorted(map(show, row.cells)) == sorted(names) and any(names):
            raise InputError(
                f"{grid.path}, row {row.number} names the columns in another order. Keep one order."
            )
    ignored = [row for row in above if row.has_numbers and (row.filled >= width or _has_label(row))]
    units, header_rows = [""] * len(names), [header]
    if grid.has_header is None:
        if any(names) and len(names) == len(header.cells) and not grid.is_spaced:
            header_rows = [*_upper_rows(header, above), header]
        units = _take_lower_rows(below, header_rows, len(names), grid)
        while below and _is_footer(below[-1]):
            ignored.append(below.pop())
    repeats = [row.cells for row in header_rows if not row.has_numbers or row.filled > 2]
    data = [row for row in below if grid.has_header is not None or row.cells not in repeats]  # joined files
    if not data:
        raise InputError(f"{grid.path} has no data below its header in row {header.number}.")
    _even_out(data, names, grid)

    headings = _headings(
        [names if row is header else list(map(show, row.cells)) for row in header_rows], names
    )
    for column, own in enumerate(headings):
        units[column] = units[column] or next(filter(None, (parse_name(each).unit for each in own)), "")
    counts = Counter(names)
    names = [
        name if name and counts[name] == 1 else " ".join(own)
        for name, own in zip(names, headings, strict=True)
    ]
    notes = [*grid.notes, *_left_out_notes(ignored, data, grid)]
    if header_rows[-1] is not header:
        notes.append(
            Remark(
                "layout_assumed",
                f"The header of {grid.path.name} was taken to end in row {header_rows[-1].number}.",
            )
        )
    if header.has_numbers and grid.has_header is None:
        notes.append(
            Remark(
                "layout_assumed",
                f"{grid.path.name}, row {header.number} ({header.excerpt}) was taken as the header.",
            )
        )
    return Layout(names, headings, units, data, notes)


def is_row_index(texts: Sequence[str]) -> bool:
    """Say whether a column counts the rows, from 0 or from 1."""
    return any(all(text == str(index) for index, text in enumerate(texts, first)) for first in (0, 1))


def _limit_columns(grid: Grid) -> None:
    """Refuse an endless row, but drop the thousands of empty cells that a spreadsheet can add to each."""
    for row in grid.rows:
        if any(cell != "" for cell in row.cells[LIMIT_COLUMNS:]):
            raise InputError(
                f"{grid.path}, row {row.number} has more than the limit of {LIMIT_COLUMNS:,} columns. Remove "
                "those that are not needed."
            )
        del row.cells[LIMIT_COLUMNS:]


def _usual_width(grid: Grid) -> int:
    """Return how many cells the rows of data fill."""
    if not grid.rows:
        flaw = "holds only comments, which start with #, % or //" if grid.comments else "is empty"
        raise InputError(f"{grid.path} {flaw}. Check how it was saved.")
    widths = Counter(row.filled for row in grid.rows[:_SEARCHED_ROWS] if row.has_numbers)
    if not widths:
        raise InputError(f"{grid.path} has no rows with numbers. It starts with {grid.rows[0].excerpt}.")
    return max(widths, key=lambda filled: widths[filled] * filled)


@functools.lru_cache(8)  # there are thousands of names, and the same for each file of a folder
def _keys_of(names: frozenset[str]) -> frozenset[str]:
    return frozenset(parse_name(name).key for name in names if not name.isdecimal())


def _find_header(grid: Grid, keys: frozenset[str], width: int) -> Row | None:
    """Return the header of data that fill `width` cells, if there is one. `keys` are the names to expect."""
    top = grid.rows[:_SEARCHED_ROWS]
    numeric = [row for row in top if row.has_numbers]
    first = next(row for row in numeric if row.filled >= width - 1)
    if _names_settings(first) and not any(map(is_label, numeric[-1].cells[1:])):
        return first
    model = next(row for row in numeric if row.filled == width)

    def known(row: Row) -> int:
        return len(keys & {parse_name(cell).key for cell in row.cells if isinstance(cell, str) and cell})

    def spans(row: Row) -> bool:
        return row.filled + (row.cells[0] == "") >= width

    worded = [row for row in top if not row.has_numbers and row.number < numeric[-1].number]
    worded = [row for row in worded if not _is_damaged_data(row, model)]
    # One word is a title, unless it stands over the only column or to the right of unnamed ones.
    candidates = [row for row in worded if row.filled > 1 or width == 1 or row.cells[0] == ""]
    candidates += [row for row in _unlike_the_data(numeric, keys) if known(row)]
    if named := [row for row in candidates if known(row)]:
        return max(named, key=lambda row: (spans(row), known(row), row.filled, row.number < model.number))

    # numpy.savetxt writes the header as a comment.
    candidates += [
        row
        for row in reversed(grid.comments)
        if row.number < numeric[0].number and not row.has_numbers and not _PRINTED_ARRAY.search(row.excerpt)
        if len(numeric[0].cells) - len(row.cells) in (0, _names_settings(row))  # A grid may lack its corner.
    ]
    wide = [row for row in candidates if row.filled >= width - 1]
    best = max(wide, key=lambda row: (known(row), row.filled, width == 1 and row.number), default=None)
    if best and (known(best) or best.filled >= width):
        return best
    just_above = [row for row in candidates if row.cells[0] == "" and row.number == numeric[0].number - 1]
    return _numbered_header(numeric, width, grid) or best or next(iter(just_above), None)


def _is_damaged_data(row: Row, model: Row) -> bool:
    """Recognise a row that has its settings where the model has, but no usable numbers."""
    pairs = list(zip(map(show, row.cells), map(show, model.cells), strict=False))
    names = [(own, usual) for own, usual in pairs if not is_number(usual) and _are_alike(usual, usual)]
    values = [own for own, usual in pairs if is_number(usual)]
    if all(map(_NO_VALUE.fullmatch, values)):
        return any(_are_alike(*pair) for pair in names) or (not names and len(values) > 1 and all(values))
    if any(map(is_label, values)) or not {own for own, _ in names} - set("APMI"):
        return False  # Alone, these letters are as likely to name a column.
    return all(_are_alike(own, usual) and abs(len(own) - len(usual)) < 3 for own, usual in names)


def _are_alike(name: str, other: str) -> bool:
    """Say whether two cells are both settings, bare or after the same prefix."""
    last_words = [re.split(r"[_ (:]", each)[-1] for each in (name, other)]
    prefixes = {each.removesuffix(word) for each, word in zip((name, other), last_words, strict=True)}
    return all(map(is_label, (name, other))) or (len(prefixes) == 1 and all(map(is_setting, last_words)))


def _names_settings(row: Row) -> bool:
    """Recognise a header such as H, V, +45, -45, some of whose settings look like numbers."""
    return sum(map(is_label, row.cells)) > 1 and all(
        is_setting(show(cell)) for cell in row.cells[1:] if cell != ""
    )


def _unlike_the_data(numeric: list[Row], keys: frozenset[str]) -> list[Row]:
    """Return the rows with numbers that could be a header, as when channels are named 1 and 2.

    A known word beside one number is metadata, as in "Counts: 500". Data can hold known words too: the
    setting RR is also a port, and a column may say "coincidences" in many rows.
    """
    rows, shapes = [], set()
    for row in numeric:
        shape = tuple(map(is_number, row.cells))
        if row.filled + (row.cells[0] == "") > 2 and shape not in shapes:
            words = [
                (column, cell)
                for column, cell in enumerate(row.cells)
                if isinstance(cell, str) and parse_name(cell).key in keys and not is_setting(cell)
            ]
            others = [other for other in numeric if other.cells != row.cells]
            alike = any(tuple(map(is_number, other.cells)) == shape for other in others[:5])
            only_a_word = alike and (any(map(is_label, row.cells)) or all(len(cell) < 3 for _, cell in words))
            recurs = any(
                other.cells[column : column + 1] == [cell] for column, cell in words for other in others
            )
            if words and not recurs and not only_a_word:
                rows.append(row)
        shapes.add(shape)
    return rows


def _numbered_header(numeric: list[Row], width: int, grid: Grid) -> Row | None:
    """Return a row of numbers that heads a grid: angles, or the 0, 1, 2 and so on that pandas writes."""
    row, *rest = [row for row in numeric if row.filled >= width - 1]
    if len(rest) < 2:
        return None
    corner = show(row.cells[0])
    lacks_corner = grid.is_spaced and all(len(other.cells) == len(row.cells) + 1 for other in rest)
    heads = [
        parse_real(show(cell).replace(",", "."), "point")
        for cell in row.cells[not lacks_corner :]
        if cell != ""
    ]
    angles = [head for head in heads if head is not None and abs(head) <= 360]
    if not angles or len(set(angles)) < len(heads):
        return None
    if lacks_corner or corner == "":
        return row if len(angles) > 1 or angles == [0] else None
    rows_are_angles = all(is_number(other.cells[0]) for other in rest)
    if rows_are_angles and len(angles) > 1 and not is_number(corner) and not _NO_VALUE.fullmatch(corner):
        return row
    return row if len(angles) > 2 and corner == "0" and angles == list(range(1, len(angles) + 1)) else None


def _blank_header(grid: Grid, width: int) -> Row:
    """Return a header without names, above the first row of data even if that is damaged."""
    first = 0
    if grid.has_header is None:
        first = next(index for index, row in enumerate(grid.rows) if row.has_numbers and row.filled >= width)
    model = grid.rows[first]
    while first and _is_damaged_data(grid.rows[first - 1], model):
        first -= 1
    return Row(grid.rows[first].number - 1, [""] * len(model.cells))


def _has_label(row: Row) -> bool:
    return any(map(is_label, row.cells))


def _upper_rows(header: Row, above: list[Row]) -> list[Row]:
    """Return the rows just above the header that name groups of its columns. A title fills only cell 1."""
    rows: list[Row] = []
    for distance, row in enumerate(reversed(above[-_MOST_HEADER_ROWS:]), 1):
        is_title = row.filled == 1 and row.cells[0] != ""
        is_metadata = row.cells[0] != "" and row.filled == 2 and row.cells[1] != "" and header.filled > 2
        if row.number != header.number - distance or is_title or is_metadata or row.has_numbers:
            break
        rows.insert(0, row)
    return rows


def _take_lower_rows(below: list[Row], header_rows: list[Row], width: int, grid: Grid) -> list[str]:
    """Move further rows of names from the top of the data to the header, and return any row of units."""
    units = [""] * width
    model = next((row for row in below if row.has_numbers), None)
    for _ in range(_MOST_HEADER_ROWS):
        if model is None or below[0].has_numbers:
            break
        declared = [as_unit(show(cell)) for cell in below[0].cells]
        if None not in declared:
            units = [unit or "" for unit in (declared + [""] * width)[:width]]
        elif _is_damaged_data(below[0], model) or (grid.is_spaced and below[0].filled > 1):
            break
        header_rows += [below[0]] if None in declared else []
        del below[0]
    return units


def _headings(rows: list[list[str]], names: list[str]) -> list[list[str]]:
    """Return each column's cells in the header. A group's name also covers the blank cells to its right."""
    rows = [(row + [""] * len(names))[: len(names)] for row in rows]
    for index, row in enumerate(rows[:-1]):
        for column in range(1, len(names)):
            starts_a_group = any(upper[column] != upper[column - 1] for upper in rows[:index])
            if not row[column] and not starts_a_group and any(lower[column] for lower in rows[index + 1 :]):
                row[column] = row[column - 1]
    return [list(dict.fromkeys(filter(None, cells))) for cells in zip(*rows, strict=True)]


def _is_footer(row: Row) -> bool:
    """Recognise a row of totals or a closing remark. A lone H or HV is a row that lost its counts."""
    if _PANDAS_FOOTER.fullmatch(" ".join(map(show, row.cells[:9])).strip()):
        return True
    words = [cell for cell in row.cells if isinstance(cell, str) and cell and not is_number(cell)]
    if len(words) != 1 or words[0] != next(cell for cell in row.cells if cell != ""):
        return False
    return bool(_SUMMARY.fullmatch(words[0])) or (
        row.filled == 1 and not is_label(words[0]) and len(words[0]) > 2
    )


def _names(header: Row, below: list[Row], grid: Grid) -> list[str]:
    """Return the header's names, each above its own column."""
    names = [show(cell) for cell in header.cells]
    data = [row for row in below[:_SEARCHED_ROWS] if row.has_numbers and not _is_footer(row)]
    width = max((len(row.cells) for row in data), default=len(names))
    if grid.is_spaced and len(names) > width:
        names = _SPACED_NAME.findall(" ".join(names))
        # A name of two words would shift the others. Only a last column of remarks may be empty.
        if len(names) != width and not (len(names) == width + 1 and _REMARKS.fullmatch(names[-1])):
            raise InputError(
                f"{grid.path}, row {header.number} has {counted(len(names), 'name')} for "
                f"{counted(width, 'column')}. "
                "Write each name without spaces, or put it in quotes."
            )
    if not grid.separator:  # A workbook's rows end at their last value.
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and all(len(row.cells) == width and row.cells[-1] != "" for row in data):
        return ["", *names] if _has_unnamed_index(names, data) else names
    return names


def _has_unnamed_index(names: list[str], data: list[Row]) -> bool:
    """Say whether the name that is missing is the first, as R and pandas leave it out for the row labels."""
    firsts = [show(row.cells[0]) for row in data]
    if all(text.isdecimal() for text in firsts):
        in_order = sorted(firsts, key=lambda text: (len(text), text))
        if is_row_index(in_order) or all(is_label(row.cells[1]) for row in data):
            return True
    heads_a_grid = len(names) > 1 and all(is_label(name) or is_number(name) for name in names)
    return heads_a_grid or (len(names) == 1 and all(map(is_label, firsts)))


def _even_out(data: list[Row], names: list[str], grid: Grid) -> None:
    """Give every row one cell per column, unless that could put a value under the wrong name."""
    width = len(names)
    uneven = [row for row in data if len(row.cells) != width]
    if not uneven:
        return
    if width * len(data) > LIMIT_CELLS:
        raise too_many_cells(grid.path)
    longest = max(data, key=lambda row: min(len(row.cells), width)).cells[:width]
    numeric_width = max((index + 1 for index, cell in enumerate(longest) if is_number(cell)), default=0)
    for row in uneven:
        too_long = any(cell != "" for cell in row.cells[width:])
        if grid.separator and (too_long or len(row.cells) < numeric_width):
            for text in [each for each in data if not each.has_numbers and not is_label(each.cells[0])][:1]:
                raise InputError(
                    f"{grid.path}, row {text.number} ({text.excerpt}) is text among the data, as in a log. "
                    "If another measurement starts there, save each in a file of its own. If it is a remark, "
                    "start the row with #."
                )
            fix = (
                "Put quotes around numbers and notes that contain the separator"
                if too_long
                else "Fill in the missing value"
            )
            raise InputError(
                f"{grid.path}, row {row.number} has {counted(len(row.cells), 'cell')} in a table of "
                f"{counted(width, 'column')}. "
                f"{fix}, or start the row with # to leave it out."
            )
        row.cells[:] = (row.cells + [""] * width)[:width]


def _left_out_notes(ignored: list[Row], data: list[Row], grid: Grid) -> list[Remark]:
    """Name the rows that look like data but were not used, whether we or a comment mark left them out."""
    name, ignored = grid.path.name, sorted(ignored, key=lambda row: row.number)
    notes = [
        Remark("rows_left_out", f"{name}, row {row.number} ({row.excerpt}) was not taken as data.")
        for row in ignored[:_MOST_NOTES]
    ]
    if (more := len(ignored) - _MOST_NOTES) > 0:
        notes.append(
            Remark(
                "rows_left_out",
                f"{counted(more, 'more row')} of {name}, up to row {ignored[-1].number}, "
                f"{'was' if more == 1 else 'were'} not taken as data either.",
            )
        )
    numeric = list(map(is_number, data[0].cells))
    commented = [row.number for row in grid.comments if list(map(is_number, row.cells)) == numeric]
    if commented:
        notes.append(Remark("rows_left_out", f"Left out of {name} as comments: {listed_rows(commented)}."))
    return notes


def listed_rows(numbers: Sequence[int]) -> str:
    """Write row numbers, such as ``row 7`` or ``rows 7, 8, 12``."""
    more = f" and {len(numbers) - 10} more" if len(numbers) > 10 else ""
    return f"{'rows' if numbers[1:] else 'row'} {', '.join(map(str, numbers[:10]))}{more}"

"""Find the row that names a table's columns. To take a row of data for it would lose that row unseen."""

import re

from labctl.tables.cells import Grid, Row, show
from labctl.tables.names import parse_name
from labctl.tables.numbers import Cell, is_number, parse_real
from labctl.tables.settings import is_setting

SEARCHED_ROWS = 500

_NO_VALUE = re.compile(
    r"|n/?a|nan|none|null|-?inf|err(or)?|missing|[-–?]+|#[\w/]{3,}[!?]?|[-+~<>]?[\d.].*", re.IGNORECASE
)


def find_header(grid: Grid, keys: set[str], width: int) -> Row | None:
    """Return the header of data that fill `width` cells, if there is one. `keys` are the names to expect."""
    top = grid.rows[:SEARCHED_ROWS]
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
    worded = [row for row in worded if not is_damaged_data(row, model)]
    # One word is a title, unless it stands over the only column or to the right of unnamed ones.
    candidates = [row for row in worded if row.filled > 1 or width == 1 or row.cells[0] == ""]
    candidates += [row for row in _unlike_the_data(numeric, keys) if known(row)]
    if named := [row for row in candidates if known(row)]:
        return max(named, key=lambda row: (spans(row), known(row), row.filled, row.number < model.number))

    # numpy.savetxt writes the header as a comment.
    candidates += [
        row
        for row in reversed(grid.comments)
        if row.number < numeric[0].number and not row.has_numbers
        if len(numeric[0].cells) - len(row.cells)
        in (0, _names_settings(row))  # A grid's corner may be left out.
    ]
    wide = [row for row in candidates if row.filled >= width - 1]
    best = max(wide, key=lambda row: (known(row), row.filled, width == 1 and row.number), default=None)
    if best and (known(best) or best.filled >= width):
        return best
    just_above = [row for row in candidates if row.cells[0] == "" and row.number == numeric[0].number - 1]
    return _numbered_header(numeric, width, grid) or best or next(iter(just_above), None)


def is_label(cell: Cell) -> bool:
    """Say whether a cell is the name of a setting, and no number."""
    return isinstance(cell, str) and is_setting(cell) and not is_number(cell)


def is_damaged_data(row: Row, model: Row) -> bool:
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


def _unlike_the_data(numeric: list[Row], keys: set[str]) -> list[Row]:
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

"""Rows of cells, and how a text table is split into them."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress, islice
from pathlib import Path
from typing import Any, NamedTuple

from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.tables.numbers import Cell, is_number

LIMIT_CELLS = 10_000_000

# Of those that split a file equally well, the first wins.
_SEPARATORS = ("\t", ";", "|", ",", "  ", " ")
# Two spaces stand for the gaps of an aligned table, whose names may hold a space; one for any white space.
_GAPS = {
    separator: re.compile(f'("[^"]*")|{gap}') for separator, gap in (("  ", r"[ \t]{2,}"), (" ", r"[ \t]+"))
}
_RULE = re.compile(r"[-=:+*_]{2,}|[,;]*")
# Cells such as "H," before a tab, or a projector that has lost its bars.
_CUT_WRONGLY = re.compile(r"[,;]$|^[^|>⟩]*[>⟩] ?[<⟨][^|]*$")
_SAMPLE_LINES = 200
_LONGEST_LINE = 1_000_000
# A spreadsheet's #N/A or #REF! is a damaged value, and must not hide its row.
COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)""")
_TRAILING_COMMENT = re.compile(r'(?<=\d)[ \t]+# [^"]*$')
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not blank, with the number that an editor or a spreadsheet shows for it."""

    number: int
    cells: list[Cell]

    @property
    def filled(self) -> int:
        """How many cells are not empty."""
        return len(self.cells) - self.cells.count("")

    @property
    def has_numbers(self) -> bool:
        """Whether any cell is a number."""
        return any(map(is_number, self.cells))

    @property
    def excerpt(self) -> str:
        """The start of the row, in quotes."""
        return repr(", ".join(show(cell) for cell in self.cells[:40] if cell != "")[:40])


class Grid(NamedTuple):
    """The cells of a file, before any of them has a meaning."""

    path: Path
    rows: list[Row]
    comments: Sequence[Row] = ()
    """The first lines that were commented out, of which one may be the header."""
    separator: str | None = None
    """None unless the cells were split from lines of text."""
    has_header: bool | None = None
    """Whether the first row names the columns and all others are data, where the format tells."""
    notes: Sequence[Remark] = ()

    @property
    def is_spaced(self) -> bool:
        """Whether white space separates the cells, so that none can be left empty."""
        return self.separator in _GAPS


def split_text(text: str, path: Path) -> Grid:
    """Find the separator of a text table and split its lines."""
    if text.count("\n") > LIMIT_CELLS // 2:
        raise too_many_cells(path)
    lines = text.split("\n")
    if (longest := max(map(len, lines))) > _LONGEST_LINE:
        raise InputError(f"{path} has a line of {longest:,} characters. Check that it is a table.")
    declared = _SEPARATOR_LINE.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    commented: dict[int, str] = {}
    for index, line in enumerate(lines):
        if COMMENT.match(line):
            lines[index] = ""
            if len(commented) < _SAMPLE_LINES:
                commented[index + 1] = line.strip(' "')
        elif "#" in line:
            lines[index] = _TRAILING_COMMENT.sub("", line)
    sample = [line[:4000] for line in islice(filter(str.strip, lines), _SAMPLE_LINES)]
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda mark: _tidiness(sample, mark))
    gaps = text.count(separator) if separator not in _GAPS else _estimate_gaps(sample, len(lines), separator)
    if gaps + len(lines) > LIMIT_CELLS:
        raise too_many_cells(path)
    comments = [Row(number, _split_comment(line[:4000], separator)) for number, line in commented.items()]
    return Grid(path, gather(_split_lines(lines, separator, path), path), comments, separator)


def _tidiness(lines: list[str], separator: str) -> tuple[bool, int, bool, bool]:
    """Rate a separator by a header as wide as the data, digits in numbers, even rows and clean cells."""
    rows = [Row(0, cells) for line in lines if len(cells := _split_line(line, separator)) > 1]
    numeric = [row.has_numbers for row in rows]
    widths = Counter(row.filled for row in compress(rows, numeric))
    if not widths:
        return False, 0, False, False
    width = widths.most_common(1)[0][0]
    # A column of row numbers may have no name.
    least = max(width - 1, 2)
    headed = any(
        row.filled >= least and not has_numbers for row, has_numbers in zip(rows, numeric, strict=True)
    )
    usual = [row for row in rows if row.filled == width]
    numbers = "".join(str(cell) for row in usual for cell in row.cells if is_number(cell))
    even = len({len(row.cells) for row in rows if row.filled >= width}) == 1
    clean = not all(any(_CUT_WRONGLY.search(str(cell)) for cell in row.cells) for row in usual)
    return headed, sum(map(str.isdecimal, numbers)), even, clean


def show(cell: Cell) -> str:
    """Return a cell as text."""
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def _estimate_gaps(sample: list[str], lines: int, separator: str) -> int:
    """Judge by the first lines, since counting runs of white space takes long."""
    return lines * min((len(_split_line(line, separator)) - 1 for line in sample[-20:]), default=0)


def _reader(lines: Iterable[str], separator: str) -> Any:
    if gaps := _GAPS.get(separator):
        separator = "\t"
        lines = (gaps.sub(lambda found: found[1] or "\t", line.strip()) for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)


def _split_line(line: str, separator: str) -> list[Cell]:
    return [cell.strip() for cell in next(_reader([line], separator), [])]


def _split_comment(line: str, separator: str) -> list[Cell]:
    """Split what may be a header, which numpy.savetxt writes without regard to its separator."""
    cells = _split_line(line.lstrip("#%/"), separator)
    return cells if len(cells) > 1 else _split_line(line.lstrip("#%/"), " ")


def _split_lines(lines: list[str], separator: str, path: Path) -> Iterator[Row]:
    reader, number = _reader(lines, separator), 1
    try:
        for cells in reader:
            # A quoted cell may span lines, but a stray quote would swallow the rows below it.
            if reader.line_num > number and any(
                "\n" in cell and cell.count(reader.dialect.delimiter) >= max(len(cells) - 1, 1)
                for cell in cells
            ):
                raise csv.Error("a quotation mark is not closed")
            yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Remove or close any quotation mark.") from None


def gather(rows: Iterable[Row], path: Path) -> list[Row]:
    """Keep the rows that are neither blank nor a rule of dashes."""
    gathered, cells = [], 0
    for row in rows:
        cells += len(row.cells) or 1
        if cells > LIMIT_CELLS:
            raise too_many_cells(path)
        if not all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in row.cells):
            gathered.append(row)
    return gathered


def too_many_cells(path: object) -> InputError:
    """Make the error for a file that is too large to be a table of counts."""
    return InputError(
        f"{path} has more than the limit of {LIMIT_CELLS:,} cells. Remove unused columns or rows."
    )

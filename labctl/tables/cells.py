"""Split a text file or a workbook into rows of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import compress, islice
from pathlib import Path
from typing import Any, NamedTuple

from labctl.base.errors import InputError
from labctl.base.text import LIMIT_BYTES, decode, read_bytes
from labctl.tables.numbers import Cell, is_number

LIMIT_CELLS = 10_000_000

# Of those that split a file equally well, the first wins.
_SEPARATORS = ("\t", ";", "|", ",", "  ", " ")
# Two spaces stand for the gaps of an aligned table, whose names may hold a space; one for any white space.
_GAPS = {
    separator: re.compile(f'("[^"]*")|{gap}') for separator, gap in (("  ", r"[ \t]{2,}"), (" ", r"[ \t]+"))
}
_RULE = re.compile(r"[-=:+*_]{2,}|")
_SAMPLE_LINES = 200
_LONGEST_LINE = 1_000_000
# A spreadsheet's #N/A or #REF! is a damaged value, and must not hide its row.
_COMMENT = re.compile(r"""\s*"?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)""")
_TRAILING_COMMENT = re.compile(r'(?<=\d)[ \t]+# [^"]*$')
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_OLD_OFFICE_MARK = b"\xd0\xcf\x11\xe0"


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


class Grid(NamedTuple):
    """The cells of a file, before any of them has a meaning."""

    path: Path
    rows: list[Row]
    comments: list[Row]
    """Lines near the top that were commented out, of which one may be the header."""
    separator: str | None
    """None for a workbook."""

    @property
    def is_spaced(self) -> bool:
        """Whether white space separates the cells, so that none can be left empty."""
        return self.separator in _GAPS


def read_source(path: Path, *, encoding: str | None = None, sheet: str | None = None) -> str | Grid:
    """Return the text of a text file or the cells of a workbook, whatever the file is called."""
    data = read_bytes(path)
    if data.startswith(_OLD_OFFICE_MARK):
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as .xlsx or .csv.")
    if data.startswith(b"PK\x03\x04"):
        rows = _read_workbook(data, path, sheet)
        comments = [row for row in rows if _COMMENT.match(str(row.cells[0]))]
        hidden = {row.number for row in comments}
        return Grid(path, [row for row in rows if row.number not in hidden], comments, None)
    return decode(data, path, encoding=encoding)


def split_text(text: str, path: Path) -> Grid:
    """Find the separator of a text table and split its lines."""
    if text.count("\n") > LIMIT_CELLS // 2:
        raise _too_many_cells(path)
    lines = text.split("\n")
    if (longest := max(map(len, lines))) > _LONGEST_LINE:
        raise InputError(f"{path} has a line of {longest:,} characters. Check that it is a table.")
    declared = _SEPARATOR_LINE.fullmatch(lines[0])
    if declared:
        lines[0] = ""
    commented: dict[int, str] = {}
    for index, line in enumerate(lines):
        if _COMMENT.match(line):
            lines[index] = ""
            if len(commented) < _SAMPLE_LINES:
                commented[index + 1] = line.strip(' "')
        elif "#" in line:
            lines[index] = _TRAILING_COMMENT.sub("", line)
    sample = [line[:4000] for line in islice(filter(str.strip, lines), _SAMPLE_LINES)]
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda mark: _tidiness(sample, mark))
    gaps = text.count(separator) if separator not in _GAPS else _estimate_gaps(sample, len(lines), separator)
    if gaps + len(lines) > LIMIT_CELLS:
        raise _too_many_cells(path)
    comments = [Row(number, _split_comment(line[:4000], separator)) for number, line in commented.items()]
    return Grid(path, _gather(_split_lines(lines, separator, path), path), comments, separator)


def _tidiness(lines: list[str], separator: str) -> tuple[bool, int, bool]:
    """Rate a separator: is a header as wide as the data, how many digits make numbers, are rows even?"""
    rows = [Row(0, cells) for line in lines if len(cells := _split_line(line, separator)) > 1]
    numeric = [row.has_numbers for row in rows]
    widths = Counter(row.filled for row in compress(rows, numeric))
    if not widths:
        return False, 0, False
    width = widths.most_common(1)[0][0]
    # A column of row numbers may have no name.
    least = max(width - 1, 2)
    headed = any(
        row.filled >= least and not has_numbers for row, has_numbers in zip(rows, numeric, strict=True)
    )
    usual = [row for row in rows if row.filled == width]
    numbers = "".join(str(cell) for row in usual for cell in row.cells if is_number(cell))
    even = len({len(row.cells) for row in rows if row.filled >= width}) == 1
    return headed, sum(map(str.isdecimal, numbers)), even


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


def _gather(rows: Iterator[Row], path: Path) -> list[Row]:
    """Keep the rows that are neither blank nor a rule of dashes."""
    gathered, cells = [], 0
    for row in rows:
        cells += len(row.cells) or 1
        if cells > LIMIT_CELLS:
            raise _too_many_cells(path)
        if not all(isinstance(cell, str) and _RULE.fullmatch(cell) for cell in row.cells):
            gathered.append(row)
    return gathered


def _too_many_cells(path: Path) -> InputError:
    return InputError(
        f"{path} has more than the limit of {LIMIT_CELLS:,} cells. Remove unused columns or rows."
    )


def _read_workbook(data: bytes, path: Path, title: str | None) -> list[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LIMIT_BYTES:
                raise InputError(
                    f"{path} unpacks to more than the limit of {LIMIT_BYTES / 1e6:g} MB. "
                    "Save the sheet with the counts as .csv."
                )
        sheets = _read_worksheets(data, path)
    except InputError:
        raise
    except Exception as error:  # The zip, XML and Excel layers each fail in their own way.
        raise InputError(
            f"{path} is not a readable Excel workbook ({error}). Save it as .xlsx or .csv."
        ) from None
    if title is None:
        chosen = [name for name, rows in sheets.items() if any(row.has_numbers for row in rows)]
        if len(chosen) <= 1:
            return sheets[chosen[0]] if chosen else []
        problem = "has several sheets with numbers"
    else:
        chosen = [name for name in sheets if name.casefold() == title.casefold()]
        if chosen:
            return sheets[chosen[0]]
        problem = f"has no sheet called {title!r}"
    raise InputError(f"{path} {problem}. Choose one with --sheet: {', '.join(map(repr, sheets))}.")


def _read_worksheets(data: bytes, path: Path) -> dict[str, list[Row]]:
    import openpyxl

    sheets = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, never values.
        for worksheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            worksheet.reset_dimensions()  # Some programs declare too few rows.
            rows = (
                Row(number, [_workbook_cell(value) for value in values])
                for number, values in enumerate(worksheet.iter_rows(values_only=True), 1)
            )
            sheets[worksheet.title] = _gather(rows, path)
    return sheets


def _workbook_cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()

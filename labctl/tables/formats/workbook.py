"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from bisect import bisect_left, bisect_right
from pathlib import Path
from typing import Any

from labctl.base.errors import InputError
from labctl.base.text import LIMIT_BYTES
from labctl.tables.cells import COMMENT, LIMIT_CELLS, Grid, Row, gather, too_many_cells
from labctl.tables.numbers import Cell

_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')


def read_workbook(data: bytes, path: Path, title: str | None) -> Grid:
    """Return the sheet with this title, or else the only one that holds numbers."""
    try:
        sheets = _read_worksheets(data, path)
    except InputError:
        raise
    except Exception as error:  # The zip, XML and Excel layers each fail in their own way.
        raise InputError(
            f"{path} is not a readable Excel workbook ({error}). Save it as .xlsx or .csv."
        ) from None
    rows = _choose(sheets, path, title)
    comments = [row for row in rows if COMMENT.match(str(row.cells[0]))]
    hidden = {row.number for row in comments}
    return Grid(path, [row for row in rows if row.number not in hidden], comments)


def open_archive(data: bytes, path: Path) -> zipfile.ZipFile:
    """Open a zip archive, unless it is damaged or unpacks to more than a file may hold."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise InputError(
            f"{path} is not a readable Excel workbook or NumPy archive ({error}). Save it again."
        ) from None
    if sum(member.file_size for member in archive.infolist()) > LIMIT_BYTES:
        raise InputError(
            f"{path} unpacks to more than the limit of {LIMIT_BYTES / 1e6:g} MB. "
            "Save the counts alone as .csv."
        )
    return archive


def _choose(sheets: dict[str, list[Row]], path: Path, title: str | None) -> list[Row]:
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
    with warnings.catch_warnings(action="ignore"):  # They concern styles and extensions, never values.
        for worksheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            worksheet.reset_dimensions()  # Some programs declare too few rows.
            rows = (
                Row(number, [_cell(value) for value in values])
                for number, values in enumerate(worksheet.iter_rows(values_only=True), 1)
            )
            sheets[worksheet.title] = gather(rows, path)
            _fill_merged_cells(sheets[worksheet.title], worksheet, path)
    return sheets


def _fill_merged_cells(rows: list[Row], worksheet: Any, path: Path) -> None:
    """Repeat a merged cell's value in each row that it spans."""
    from openpyxl.utils import column_index_from_string

    # Only openpyxl's other mode lists merged ranges, and it makes an object of every cell in them.
    with worksheet._get_source() as source:
        ranges = _MERGED_RANGE.findall(source.read())
    numbers, filled = [row.number for row in rows], 0
    for letters, top, bottom in ranges:
        column = column_index_from_string(letters.decode()) - 1
        spanned = rows[bisect_left(numbers, int(top)) : bisect_right(numbers, int(bottom))]
        if (filled := filled + len(spanned) * (column + 1)) > LIMIT_CELLS:
            raise too_many_cells(path)
        if spanned and spanned[0].number == int(top) and column < len(spanned[0].cells):
            for row in spanned[1:]:
                row.cells.extend([""] * (column + 1 - len(row.cells)))
                row.cells[column] = spanned[0].cells[column]


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()

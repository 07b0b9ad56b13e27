"""A folder with a file for each setting, whose name ends in that setting."""

import os
import re
from collections import Counter
from pathlib import Path

from labctl.base.errors import InputError
from labctl.tables.cells import LIMIT_CELLS, Grid, Row, show, too_many_cells
from labctl.tables.header_search import is_label
from labctl.tables.names import SECONDS_PER_UNIT, parse_name
from labctl.tables.options import TableOptions
from labctl.tables.roles import expected_names
from labctl.tables.sheet import Sheet
from labctl.tables.sources import read_grid

_NAMED_VALUE = re.compile(r"([^\d:=]+?)[\s:=]+([\d.,]+) ?([a-zµμ]*)\s*")


def setting_files(folder: Path) -> dict[Path, str]:
    """Return the files of one extension whose names end in a setting, if there are several, with it."""
    paths = sorted(path for path in folder.glob("[!.]*") if path.is_file())
    suffixes = Counter(path.suffix for path in paths if _last_words(path.stem))
    suffix = (suffixes or Counter(path.suffix for path in paths) or Counter([""])).most_common(1)[0][0]
    stems = {path: path.stem for path in paths if path.suffix == suffix}
    shared = "" if suffixes else os.path.commonprefix(list(stems.values()))  # noqa: RUF071 (as in tomoHV)
    found = {path: ending for path, stem in stems.items() if (ending := _last_words(stem[len(shared) :]))}
    return found if len(set(found.values())) > 1 else {}


def read_folder(folder: Path, options: TableOptions) -> Sheet:
    """Put the files' rows one below the other, each with its setting and the start of its file's name."""
    files, rows, places, notes, first = setting_files(folder), list[Row](), [], [], ""
    for path, setting in files.items():
        grid = read_grid(path, encoding=options.encoding, sheet=options.sheet)
        sheet = Sheet(grid, expected_names(options), options.decimal)
        columns = [column for column in sheet.filled_columns if not sheet.is_index(column)]
        times = _stated_times(grid, sheet.row_numbers[0])
        names = [_name_with_unit(sheet.names[column], sheet.units[column]) for column in columns]
        names = [*(["counts"] if names == [""] else names), *times, "setting", "file"]
        if not rows:
            rows, first = [Row(0, list(names))], path.name
        if names != rows[0].cells:
            raise InputError(f"{path} does not have the same columns as {first}. Move one out of the folder.")
        for number, *cells in zip(sheet.row_numbers, *map(sheet.cells, columns), strict=True):
            start = path.stem.removesuffix(setting).strip("_ .-")
            rows.append(Row(len(rows), [*cells, *times.values(), setting, start]))
            places.append(f"{path}, row {number}")
        if len(rows) * len(names) > LIMIT_CELLS:
            raise too_many_cells(folder)
        notes += sheet.notes
    if others := sorted(path.name for path in folder.glob("[!.]*") if path not in files):
        notes.append(f"Not read from {folder.name}: {', '.join(others[:10])}.")
    sheet = Sheet(Grid(folder, rows, has_header=True, notes=notes), (), options.decimal)
    sheet.places, sheet.shape = places, f"{len(files)} files whose names end in their settings"
    sheet.made = {len(names) - 2, len(names) - 1}
    return sheet


def _last_words(stem: str) -> str:
    """Return the end of a name that is a setting, such as HV or H_V. A bare number is none."""
    words = re.split(r"([_ .]|(?<=\w\w)-(?=[^\W\d]))", stem)
    start = len(words) + 1
    while start > 1 and (is_label(words[start - 2]) or words[start - 2] in ("+45", "-45")):
        start -= 2
    return "".join(words[start:])


def _stated_times(grid: Grid, first_row: int) -> dict[str, str]:
    """Return lines above the data such as "Gate (ms): 100", since files may differ in their counting time."""
    times = {}
    for row in (*grid.comments, *grid.rows):
        found = row.number < first_row and _NAMED_VALUE.fullmatch(" ".join(map(show, row.cells))[:200])
        if found:
            name = _name_with_unit(found[1], found[3])
            if parse_name(name).unit in SECONDS_PER_UNIT or re.search("(?i)time|gate|duration", name):
                times[name] = found[2]
    return times


def _name_with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and not parse_name(name).unit else name

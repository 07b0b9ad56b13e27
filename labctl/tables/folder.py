"""A folder with a file for each setting, which the file's name gives."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.tables.cells import LIMIT_CELLS, Grid, Row, show, too_many_cells
from labctl.tables.names import SECONDS_PER_UNIT, parse_name
from labctl.tables.options import TableOptions
from labctl.tables.roles import expected_names, named_role
from labctl.tables.settings import is_label, spell, split_inputs
from labctl.tables.sheet import Sheet
from labctl.tables.sources import read_grid

_BETWEEN_WORDS = re.compile(r"[_ .]|(?<=\w)-(?=[^\W\d])")
_TIME = re.compile("time|gate|duration|seconds", re.IGNORECASE)
_NAMED_VALUE = re.compile(r"([^\d:=]+?)[\s:=]+([\d.,]+) ?([a-zµμ]*)\s*")


def setting_files(folder: Path) -> dict[Path, tuple[str, str]]:
    """Return the setting and the rest of the name of each file that names one, if there are several."""
    words = {path: _BETWEEN_WORDS.split(path.stem) for path in sorted(folder.glob("[!.]*")) if path.is_file()}
    named = [path for path, own in words.items() if any(map(_is_setting, own))] or list(words)
    suffix = Counter(path.suffix for path in named).most_common(1)[0][0] if named else ""
    stems = {path: path.stem for path in named if path.suffix == suffix}
    if len(stems) < 2:
        return {}
    shared = set.intersection(*(set(enumerate(words[path])) for path in stems))  # as the a of sample_a_H
    found = {}
    for path in stems:
        own = [word for place, word in enumerate(words[path]) if (place, word) not in shared]
        found[path] = " ".join(filter(_is_setting, own)), "_".join(w for w in own if not _is_setting(w))
    if all(setting for setting, _ in found.values()) and not split_inputs(stems.values()):
        return found
    is_spelt = all(spell(stems.values()).letters.values()) and not all(map(str.isdecimal, stems.values()))
    return {path: (stem, "") for path, stem in stems.items()} if is_spelt else {}  # as in tomoHV


def read_folder(folder: Path, options: TableOptions) -> Sheet:
    """Put the files' rows one below the other, each with its setting and the rest of its file's name."""
    files = setting_files(folder)
    sheets, cells = [], 0
    for path in files:
        sheets.append(sheet := _read_file(path, options))
        if sheet.names != sheets[0].names or sheet.units != sheets[0].units:
            raise InputError(f"{path} has other columns than {sheets[0].path.name}. Move one of them away.")
        if (cells := cells + len(sheet) * len(sheet.names)) > LIMIT_CELLS:
            raise too_many_cells(folder)
    first = sheets[0]
    if _numbers_the_readings(sheets):
        for sheet in sheets:
            sheet.replace(0, [""] * len(sheet))
    rows, places = [Row(0, [*map(_with_unit, first.names, first.units), "setting", "file"])], []
    for sheet in sheets:
        for number, *own in zip(sheet.row_numbers, *map(sheet.cells, range(len(first.names))), strict=True):
            rows.append(Row(len(rows), [*own, *files[sheet.path]]))
            places.append(f"{sheet.path}, row {number}")
    notes = [note for sheet in sheets for note in sheet.notes]
    if others := sorted(path.name for path in folder.glob("[!.]*") if path not in files):
        notes.append(Remark("input_unread", f"Not read from {folder.name}: {', '.join(others[:10])}."))
    whole = Sheet(Grid(folder, rows, has_header=True, notes=notes), (), options.decimal)
    whole.places, whole.shape = places, f"{len(files)} files that are named after their settings"
    whole.made = {len(first.names), len(first.names) + 1}
    return whole


def _is_setting(word: str) -> bool:
    return is_label(word) or word in ("+45", "-45")  # Other numbers are dates or repeats.


def _read_file(path: Path, options: TableOptions) -> Sheet:
    """Make a column of a line such as "Gate (ms): 100", since files may differ in their counting time."""
    grid, times = read_grid(path, encoding=options.encoding, sheet=options.sheet), {}
    for row in (*grid.comments, *grid.rows[:100]):
        found = _NAMED_VALUE.fullmatch(" ".join(map(show, row.cells))[:200])
        name = _with_unit(found[1], found[3]) if found else ""
        if found and name not in times and (_TIME.search(name) or parse_name(name).unit in SECONDS_PER_UNIT):
            times[name] = found[2]
            grid = grid._replace(rows=[other for other in grid.rows if other is not row])
    sheet = Sheet(grid, expected_names(options), options.decimal)
    if sheet.names == [""]:
        sheet.names[0] = "counts"
    sheet.names = ["own setting" if name.lower() == "setting" else name for name in sheet.names]
    for name, value in times.items():
        sheet.add_column(name, [value] * len(sheet))
    return sheet


def _numbers_the_readings(sheets: list[Sheet]) -> bool:
    """Say whether the first column is an index or a clock: one rising series, the same in every file."""
    longest = max(sheets, key=len)
    series = longest.texts(0)
    if len(series) < 2 or named_role(longest, 0) or not longest.is_numeric(0):
        return False
    is_shared = all(sheet.texts(0) == series[: len(sheet)] for sheet in sheets)
    return is_shared and bool(np.all(np.diff(longest.numbers(0)) > 0))


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit and not parse_name(name).unit else name

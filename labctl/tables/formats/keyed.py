"""Text in which every value comes with its name, as in ``X = 22.5 deg, coincidences = 2420``."""

import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.tables.cells import COMMENT, LIMIT_CELLS, Grid, Row, too_many_cells
from labctl.tables.names import as_unit
from labctl.tables.numbers import Cell
from labctl.tables.settings import is_setting

_SAMPLE_LINES = 200
_LONGEST_LINE = 1000
_PAIR = re.compile(
    r"[\s,;|]*+([^\s,;|=:]++(?: [^\s,;|=:]++){0,3}+) *+[=:]\s*+([^\s,;=:]++(?:,\d++)*+)"
    r"(?: ?+([^\W\d][\w/]*+|°)(?=\s*+(?:[,;|]|$)|\s++[^\s=:]++\s*+[=:]))?+"
)
_LABEL = re.compile(r"\s*+([^\s=:]++):?+\s++(?![=:])")
_ATTACHED_UNIT = re.compile(r"([-+]?[\d.,]+)([^\W\d][\w/]*|°)")
_SETTING_AND_COUNT = re.compile(r"^[ \t]*+([^\s=:]{1,40}+) *+(?:= *+|:)(?=[\d.])", re.MULTILINE)


class _Record(NamedTuple):
    names: tuple[str, ...]
    """With their units."""
    values: list[Cell]


def with_plain_separators(text: str) -> str:
    """Turn lines such as ``HH=4356`` into two columns."""
    labels = _SETTING_AND_COUNT.findall(text[:20_000])
    is_list = len(labels) >= 3 and 2 * sum(map(is_setting, labels)) > len(labels)
    return _SETTING_AND_COUNT.sub("\\1\t", text) if is_list else text


def read_keyed_lines(text: str, path: Path) -> Grid | None:
    """Return a row for each line, if most lines name the same values. Otherwise return None."""
    top = (line for line in text[:100_000].split("\n") if re.search(r"\d", line) and not COMMENT.match(line))
    sample = [_record(line) for line in islice(top, _SAMPLE_LINES)]
    kinds = Counter(record.names for record in sample if record)
    if not kinds or 2 * max(kinds.values()) < len(sample) or max(kinds.values()) == 1 < len(sample):
        return None
    if sum(map(text.count, "\n=:")) > LIMIT_CELLS:
        raise too_many_cells(path)
    names = kinds.most_common(1)[0][0]
    rows, comments, others, first = [Row(0, list(names))], list[Row](), list[Row](), names[0].split()[0]
    for number, line in enumerate(text.split("\n"), 1):
        is_comment = bool(COMMENT.match(line))
        record = _record(line.lstrip(" \t#%/") if is_comment else line)
        if record and str(record.names).casefold() == str(names).casefold():
            (comments if is_comment else rows).append(Row(number, record.values))
        elif is_comment or not any(map(str.isalnum, line)):
            continue
        elif set(record.names if record else ()) & set(names) or (line.count("=") > 1 and first in line):
            raise InputError(
                f"{path}, row {number} does not give one value for each of {', '.join(names)}. Correct "
                "it, or start the row with # to leave it out."
            )
        else:
            others.append(Row(number, [line.strip()]))
    for row in others:
        if rows[1].number < row.number < rows[-1].number:
            raise InputError(
                f"{path} seems to be a log: {len(rows) - 1} lines give {', '.join(names)}, but between them "
                f"stand others, such as {row.excerpt} in row {row.number}."
            )
    notes = [
        Remark("rows_left_out", f"{path.name}, row {row.number} ({row.excerpt}) was not taken as data.")
        for row in others[:10]
        if "=" in str(row.cells[0])
    ]
    return Grid(path, rows, comments, has_header=True, notes=notes)


def _record(line: str) -> _Record | None:
    """Read a line of two or more named values, which may follow the name of a setting."""
    line = line.replace("\xa0", " ").rstrip(" \t,;|")
    if len(line) > _LONGEST_LINE:
        return None
    names: list[str] = []
    values: list[Cell] = []
    place = 0
    label = _LABEL.match(line)
    if label and is_setting(label[1]) and _PAIR.match(line, label.end()):
        names, values, place = ["setting"], [label[1]], label.end()
    while place < len(line):
        if not (pair := _PAIR.match(line, place)) or pair[1][0].isdecimal():
            return None
        name, value, unit = pair.groups("")
        if not unit and (attached := _ATTACHED_UNIT.fullmatch(value)) and as_unit(attached[2]):
            value, unit = attached.groups()
        names.append(f"{name} ({unit})" if unit else name)
        values.append(value)
        place = pair.end()
    return _Record(tuple(names), values) if len(names) > 1 else None

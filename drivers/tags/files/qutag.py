"""The four kinds of file that qutools' `TDC_writeTimestamps` writes, as its header `tdcbase.h` gives them.

A quTAG counts picoseconds and a quTAU, ID800 or ID801 ticks of 81 ps, in layouts that are the same.
"""

import re
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from drivers.tags.files.base import (
    LONGEST_STEP_BACK_PS,
    TagFile,
    TagFileError,
    bad_line,
    cut_line,
    cut_off,
    encoding_of,
    lines,
    records,
)
from drivers.tags.stream import Tags, Unwrapper

MAGIC = b"\x87\xb3\x91\xfa"
_HEADER_BYTES = 40
_RECORD = np.dtype([("time", "<i8"), ("channel", "<u2")])
_COMPRESSED_BYTES = 5
_COMPRESSED_TIME_BITS = 37
_INPUTS = 32
_FIRST_MARKER, _LAST_MARKER = 100, 255
_NUMBER = r"(\d{1,19}(?:\.\d*)?(?:[eE]\+?\d\d?)?)"
_LINE = re.compile(rf"""[\s"',;]*{_NUMBER}["']?[,;\s][\s"',;]*{_NUMBER}[\s"',;]*""")
_BLANK = re.compile(r"""[\s"',;\x00\x1a]*(#.*)?""", re.DOTALL)
_MOST_HEADING_LINES = 50
# With a number, as in "units of 81 ps", a heading does not say that the times are picoseconds.
_IN_PICOSECONDS = re.compile(r"\D*(?<![a-z])(ps|picoseconds?)(?![a-z])\D*", re.IGNORECASE)


def candidates(path: Path, head: bytes) -> Iterator[TagFile]:
    """Yield each way in which the file might be a quTAG's."""
    start = _HEADER_BYTES if head.startswith(MAGIC) else 0
    name = "quTAG binary" if start else "quTAG raw"
    warnings = cut_off(path, start, _RECORD.itemsize)
    yield TagFile(name, partial(_binary, path, start), warnings=warnings, has_unit=False)
    if start:
        warnings = cut_off(path, start, _COMPRESSED_BYTES)
        yield TagFile("quTAG compressed", partial(_compressed, path), warnings=warnings, has_unit=False)
    else:
        encoding = encoding_of(head)
        warnings, has_unit = cut_line(path, encoding, _LINE), _heading_says_ps(path, encoding)
        yield TagFile("quTAG text", partial(_text, path, encoding), warnings=warnings, has_unit=has_unit)


def _heading_says_ps(path: Path, encoding: str) -> bool:
    """Go by the last words above the numbers, which name the columns."""
    above = takewhile(lambda line: not _row(line), next(lines(path, encoding, _MOST_HEADING_LINES), []))
    headings = [line for line in above if re.search(r"\w", line)]
    return bool(headings and _IN_PICOSECONDS.fullmatch(headings[-1]))


def _binary(path: Path, start: int, at_once: int) -> Iterator[Tags]:
    for data in records(path, start, _RECORD.itemsize, at_once):
        found = np.frombuffer(data, _RECORD)
        yield _clicks(path, Tags.of(found["time"], found["channel"]), first_input=0)


def _compressed(path: Path, at_once: int) -> Iterator[Tags]:
    unwrap = Unwrapper(_COMPRESSED_TIME_BITS, LONGEST_STEP_BACK_PS)
    for data in records(path, _HEADER_BYTES, _COMPRESSED_BYTES, at_once):
        found = np.frombuffer(data, [("low", "<u4"), ("high", "u1")])
        words = found["high"].astype(np.int64) << 32 | found["low"]
        times_ps = unwrap(words & ((1 << _COMPRESSED_TIME_BITS) - 1))
        # Any bytes at all unwrap into growing times, but only noise takes a large part of a turn per tag.
        if len(words) > 1 and np.diff(times_ps).mean() > 1 << (_COMPRESSED_TIME_BITS - 3):
            raise TagFileError(
                f"{path} is damaged, or has under 60 tags a second, too few to follow its clock."
            )
        yield Tags.of(times_ps, (words >> _COMPRESSED_TIME_BITS) + 1)


def _text(path: Path, encoding: str, at_once: int) -> Iterator[Tags]:
    number = found = 0
    for some in lines(path, encoding, at_once):
        rows = []
        for line in some:
            number += 1
            if row := _row(line):
                rows.append(row)
                found += 1
            elif not line.endswith("\n") or _BLANK.fullmatch(line):  # a last line may have been cut short
                continue
            elif found or number > _MOST_HEADING_LINES:
                raise bad_line(path, number, line, "a time in whole ticks and a channel", found)
        yield _clicks(path, Tags.of(*np.array(rows, dtype=np.int64).reshape(-1, 2).T), first_input=1)


def _row(line: str) -> tuple[int, int] | None:
    """Read a time and a channel. They may be written as 12.0 or 1.2e+01, if no digit was rounded away."""
    if not (found := _LINE.fullmatch(line)):
        return None
    if found[1].isdecimal() and found[2].isdecimal():
        time_ps, channel = int(found[1]), int(found[2])
    else:
        numbers = Decimal(found[1]), Decimal(found[2])
        if any(each != int(each) or int(each.as_tuple().exponent) > 0 for each in numbers):
            return None
        time_ps, channel = map(int, numbers)
    return (time_ps, channel) if time_ps < 1 << 63 and channel <= _LAST_MARKER else None


def _clicks(path: Path, tags: Tags, first_input: int) -> Tags:
    """Drop the markers, and number the inputs from 1."""
    clicks = tags.channels < first_input + _INPUTS
    others = tags.channels[~clicks]
    if len(strange := others[(others < _FIRST_MARKER) | (others > _LAST_MARKER)]):
        raise TagFileError(f"{path} is damaged: it has a tag on channel {strange[0]}, which no quTAG has.")
    return Tags.of(tags.times_ps[clicks], tags.channels[clicks] + (1 - first_input))

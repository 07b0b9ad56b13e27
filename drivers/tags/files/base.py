"""What the formats share: reading records or lines in chunks, and telling tags from other bytes."""

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from drivers.tags.stream import MOST_DISORDER_PS, DisorderError, Tags

CHUNK = 1 << 16
"""Records or lines read at a time."""

_TRIED = 512
_FEWEST_TAGS = 8
_LONGEST_USUAL_GAP_PS = 10**13
_LONGEST_LINE = 4096


class TagFileError(ValueError):
    """A file holds no time tags that can be read."""


@dataclass(frozen=True)
class TagFile:
    """A file of tags. Its channels are numbered as on the device's front panel."""

    format: str
    read: Callable[[int], Iterator[Tags]]
    """Starts from the beginning, and yields the tags of that many records at a time."""
    tick_ps: int = 1
    """A histogram's bins must be a whole number of these."""
    warnings: tuple[str, ...] = ()

    def chunks(self) -> Iterator[Tags]:
        """Yield all the tags. `TagFileError` or `DisorderError` means that the file is damaged."""
        return self.read(CHUNK)


def records(path: Path, start: int, size: int, at_once: int, most: int | None = None) -> Iterator[bytes]:
    """Yield whole records of `size` bytes, from byte `start` on. Zeros that end the file are not records."""
    left = whole_records(path, start, size)
    left = left if most is None else min(left, most)
    with path.open("rb") as file:
        file.seek(start)
        while left and (data := file.read(min(at_once, left) * size)):
            left -= len(data) // size
            yield data


def whole_records(path: Path, start: int, size: int) -> int:
    """Count the records, leaving out the zeros that a power cut can leave at the end of a file."""
    count = max(path.stat().st_size - start, 0) // size
    with path.open("rb") as file:
        while count:
            first = max(count - CHUNK, 0)
            file.seek(start + first * size)
            if data := file.read((count - first) * size).rstrip(b"\0"):
                return first + -(-len(data) // size)
            count = first
    return 0


def cut_off(path: Path, start: int, size: int) -> tuple[str, ...]:
    """Return a warning if the file does not end with a whole record."""
    count = whole_records(path, start, size)
    if start + count * size == path.stat().st_size:
        return ()
    return (
        f"{path} is cut off: it does not end with a whole record. Its first {count:,} records were used.",
    )


def cut_line(path: Path, encoding: str, whole: re.Pattern[str]) -> tuple[str, ...]:
    """Return a warning if a text file ends in the middle of a line."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size // 2 * 2 - _LONGEST_LINE, 0))
        last = file.read().decode(encoding, errors="replace").splitlines(keepends=True)[-1:]
    if all(line.isspace() or line.endswith(("\n", "\r")) or whole.fullmatch(line) for line in last):
        return ()
    return (f"{path} is cut off in its last line. The lines before it were used.",)


def encoding_of(head: bytes) -> str:
    """Name the encoding of a text file. Only digits matter, so any other can pass for UTF-8."""
    return "utf-16" if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"


def lines(path: Path, encoding: str, at_once: int) -> Iterator[list[str]]:
    """Yield the lines of a text file, each with its end if it has one."""
    with path.open(encoding=encoding, errors="replace") as file:
        # A limit, since a binary file may be one endless line.
        remaining = iter(lambda: file.readline(_LONGEST_LINE), "")
        while some := list(islice(remaining, at_once)):
            yield some


def begins_like_tags(candidate: TagFile) -> bool:
    """Say whether a file's first records, read in this format, are clicks in order of time."""
    try:
        times = next(candidate.read(_TRIED), Tags.of([], [])).times_ps
    except (TagFileError, DisorderError):
        return False
    if len(times) < _FEWEST_TAGS or times.min() < -MOST_DISORDER_PS or times[-1] <= times[0]:
        return False
    steps = np.diff(times)
    return bool(steps.min() >= -MOST_DISORDER_PS and 0 < np.quantile(steps, 0.9) < _LONGEST_USUAL_GAP_PS)

"""What the formats share: reading records or lines in chunks, and telling tags from other bytes."""

import codecs
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from drivers.tags.stream import DisorderError, Tags, joined

CHUNK = 1 << 16
"""Records or lines read at a time."""

LONGEST_STEP_BACK_PS = 10**9
"""How much earlier than a tag before it a file's tag may be. S-Fifteen's own sample steps back by 97 µs."""

_MOST_HELD_TAGS = 1 << 20
_TRIED = 512
_FEWEST_TAGS = 8
_LONGEST_USUAL_GAP_PS = 10**13
_LONGEST_LINE = 4096


class TagFileError(ValueError):
    """A file holds no time tags that can be read."""


class DamagedLineError(TagFileError):
    """A line of text is no tag, though so many before it are that the format is not in doubt."""


def bad_line(path: Path, number: int, line: str, expected: str, tags_before: int) -> TagFileError:
    """Make the error for a line that is not what a format expects."""
    kind = DamagedLineError if tags_before >= _FEWEST_TAGS else TagFileError
    return kind(
        f"{path}, line {number}: {line.strip()[:40]!r} is not {expected}. Use the file as it was recorded."
    )


@dataclass(frozen=True)
class TagFile:
    """A file of tags. Its channels are numbered as on the device's front panel."""

    format: str
    read: Callable[[int], Iterator[Tags]]
    """Starts from the beginning, and yields the tags of that many records at a time."""
    tick_ps: int = 1
    """The finest step to which its times can be rounded without leaving some steps empty."""
    warnings: tuple[str, ...] = ()
    has_unit: bool = True
    """If not, `read` yields the numbers in the file, which may or may not be picoseconds."""

    def chunks(self) -> Iterator[Tags]:
        """Yield all the tags in order of time. `TagFileError` or `DisorderError` means damage."""
        held = Tags.of([], [])
        for chunk in self.read(CHUNK):
            tags = joined(held, chunk)
            if (tags.times_ps[1:] < tags.times_ps[:-1]).any():
                back_ps = (np.maximum.accumulate(tags.times_ps).astype(float) - tags.times_ps).max()
                if back_ps > LONGEST_STEP_BACK_PS:
                    raise DisorderError(f"the times of the tags run backwards by {back_ps / 1e12:.3g} s")
                tags = tags.where(np.argsort(tags.times_ps, kind="stable"))
            if len(times_ps := tags.times_ps):
                settled = int(times_ps.searchsorted(int(times_ps[-1]) - LONGEST_STEP_BACK_PS))
                settled = max(settled, len(times_ps) - _MOST_HELD_TAGS)
                held = tags.where(slice(settled, None))
                yield tags.where(slice(settled))
        yield held


def records(path: Path, start: int, size: int, at_once: int) -> Iterator[bytes]:
    """Yield whole records of `size` bytes, from byte `start` on. Zeros that end the file are not records."""
    left = whole_records(path, start, size)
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
    """Say whether a file's first records, read in this format, are clicks, nearly all in order of time."""
    try:
        times = next(candidate.read(_TRIED), Tags.of([], [])).times_ps
    except DamagedLineError:
        raise
    except (TagFileError, DisorderError):
        return False
    if len(times) < _FEWEST_TAGS or times.min() < -LONGEST_STEP_BACK_PS:
        return False
    steps = np.diff(times)
    return bool(
        np.count_nonzero(steps < -LONGEST_STEP_BACK_PS) <= len(steps) // 100
        and np.median(times[4:] - times[:-4]) > 0  # the clicks of one event may come in any order
        and 0 < np.quantile(steps, 0.9) < _LONGEST_USUAL_GAP_PS
    )

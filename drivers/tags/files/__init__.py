"""Files of time tags. A file's format is told from its content, and it is read a chunk at a time."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.tags.files import ptu, qutag, sfifteen
from drivers.tags.files.base import TagFile, TagFileError, begins_like_tags
from drivers.tags.stream import Tags

__all__ = ["TagFile", "TagFileError", "identify_tag_file", "open_tag_file"]

_HEAD_BYTES = 1 << 16
_FORMATS = "PicoQuant PTU, qutools (binary, raw, compressed or text) and S-Fifteen (binary or hexadecimal)"
_LONGEST_PS = 2.0**62
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b\x08", b"7z\xbc\xaf")


def open_tag_file(path: Path, tick_ps: float | None = None) -> TagFile:
    """Return the tags in a file, or raise `TagFileError` saying why they cannot be read.

    `tick_ps` is the unit of its times, which is needed if the file does not give it.
    """
    file = identify_tag_file(path)
    if file.has_unit and tick_ps not in (None, file.tick_ps):
        raise TagFileError(f"{path} gives the unit of its own times. Leave out --tick-ps.")
    if file.has_unit:
        return file
    if tick_ps is None:
        raise TagFileError(
            f"{path} does not say in what unit its times are. Add --tick-ps 1 if they are picoseconds, as a "
            "quTAG's are, or --tick-ps 81 for a quTAU, ID800 or ID801."
        )

    def read(at_once: int) -> Iterator[Tags]:
        first = None
        for ticks, channels in file.read(at_once):
            if len(ticks):
                first = ticks[0] if first is None else first  # days of uptime are too long for a float
                times_ps = np.rint((ticks - first) * float(tick_ps))
                if np.abs(times_ps).max() > _LONGEST_PS:
                    raise TagFileError(f"In ticks of {tick_ps:g} ps, {path} would last for months.")
                yield Tags.of(times_ps, channels)

    return replace(
        file, read=file.read if tick_ps == 1 else read, tick_ps=max(round(tick_ps), 1), has_unit=True
    )


def identify_tag_file(path: Path) -> TagFile:
    """Find a file's format, or raise `TagFileError`. The unit of its times may still be unknown."""
    try:
        with path.open("rb") as file:
            head = file.read(_HEAD_BYTES)
    except OSError as error:
        raise TagFileError(f"Cannot read {path}: {error.strerror}.") from None
    if not head:
        raise TagFileError(f"{path} is empty.")
    if head.startswith(_ARCHIVES):
        raise TagFileError(
            f"{path} is an archive or a spreadsheet, not a file of time tags. Unpack it first."
        )
    if head.startswith(ptu.MAGICS):
        return ptu.open_ptu(path, head)
    for candidate in (*qutag.candidates(path, head), *sfifteen.candidates(path, head)):
        if begins_like_tags(candidate):
            return candidate
    if head.startswith(qutag.MAGIC):
        raise TagFileError(
            f"{path} begins like a quTAG file, but is cut off or damaged before its first tags."
        )
    raise TagFileError(
        f"{path} is not a file of time tags that labctl knows. It reads {_FORMATS}. "
        "A text file needs two columns of whole numbers: the time, and then the channel."
    )

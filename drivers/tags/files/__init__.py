"""Files of time tags. A file's format is told from its content, and it is read a chunk at a time."""

from pathlib import Path

from drivers.tags.files import ptu, qutag, sfifteen
from drivers.tags.files.base import TagFile, TagFileError, begins_like_tags

__all__ = ["TagFile", "TagFileError", "open_tag_file"]

_HEAD_BYTES = 1 << 16
_FORMATS = "PicoQuant PTU, quTAG (binary, raw, compressed or text) and S-Fifteen (binary or hexadecimal)"
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b\x08", b"7z\xbc\xaf")


def open_tag_file(path: Path) -> TagFile:
    """Return the tags in a file, or raise `TagFileError` saying why they cannot be read."""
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
        "A text file needs two columns of whole numbers: the time in picoseconds, and then the channel."
    )

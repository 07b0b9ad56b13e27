"""Read the text files that users write, and print to streams that lack some symbols."""

import codecs
import io
import re
import sys
from pathlib import Path

from labctl.base.errors import InputError

LIMIT_BYTES = 100_000_000

# A table has too few words to tell one code page from another. They all agree on digits, separators and
# ASCII letters, so reading any as Windows-1252 can garble a name but cannot change a number.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "cp1252"),
    *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
)
# Python's csv module writes \r\r\n on Windows unless it is told not to.
_LINE_END = re.compile("\r\r\n|\r\n|[\r\u2028\u2029]")
_DOS_END = "\x1a"  # Ctrl-Z
_IN_ASCII = "labctl-in-ascii"


class UnreadableError(InputError):
    """A file is missing, locked or too large, so its contents are unknown."""


def read_text(path: str | Path, *, encoding: str | None = None, limit_bytes: int = LIMIT_BYTES) -> str:
    """Return the text of a file, with no byte-order mark and a plain newline at each line end."""
    return decode(read_bytes(path, limit_bytes=limit_bytes), path, encoding=encoding)


def read_bytes(path: str | Path, *, limit_bytes: int = LIMIT_BYTES) -> bytes:
    """Return the contents of a file, or raise `UnreadableError` if it is missing, unreadable or too large."""
    path = Path(path)
    try:
        if path.is_dir():
            raise UnreadableError(f"{path} is a folder. Give the path of a file.")
        with path.open("rb") as file:
            # A pipe reports no size, so the read itself is bounded too.
            if path.stat().st_size <= limit_bytes and len(data := file.read(limit_bytes + 1)) <= limit_bytes:
                return data
    except FileNotFoundError:
        raise UnreadableError(f"{path} does not exist. Check the name and the current folder.") from None
    except OSError as error:
        raise UnreadableError(
            f"{path} cannot be read: {error.strerror}. Check its permissions, and close it in other programs."
        ) from None
    raise UnreadableError(
        f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB. Check that it is the right file."
    )


def decode(data: bytes, path: str | Path, *, encoding: str | None = None) -> str:
    """Turn the contents of the file at ``path`` into text: Unicode or Windows-1252, unless it is declared."""
    if (name := encoding or encoding_of(data)) is None:
        raise InputError(f"{path} is not a text file, or is damaged. Save it again as plain text.")
    try:
        text = data.decode(name, errors="replace").rstrip(_DOS_END)
    except (LookupError, UnicodeError):
        raise InputError(
            f"There is no text encoding called {name!r}. Try utf-8, cp1252, cp1251, gbk or shift_jis."
        ) from None
    return _LINE_END.sub("\n", text.replace("\ufeff", ""))  # Joined files keep a mark in the middle.


def encoding_of(data: bytes) -> str | None:
    """Return the name of the encoding, or None if the data are no text."""
    import chardet

    data = data.rstrip(_DOS_END.encode())
    return chardet.detect(data, max_bytes=LIMIT_BYTES, include_encodings=_ENCODINGS)["encoding"]


def transliterate_output() -> None:
    """Have the standard streams write in ASCII what their encoding lacks, as a Windows pipe lacks ρ."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_IN_ASCII)


def printable(text: str) -> str:
    """Return text that `print` can write in a user's script, whose streams are not ours to change."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _IN_ASCII).decode(encoding)


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    from anyascii import anyascii

    assert isinstance(error, UnicodeEncodeError)
    return anyascii(error.object[error.start : error.end]), error.end


codecs.register_error(_IN_ASCII, _in_ascii)

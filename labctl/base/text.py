"""Read the text files that users write, however they were saved."""

import codecs
import re
from pathlib import Path

from labctl.base.errors import InputError

LIMIT_BYTES = 100_000_000

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# Which of every four bytes are zero, when the characters are mostly ASCII.
_ZERO_BYTE_PATTERNS = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
# Python's csv module writes \r\r\n on Windows unless it is told not to.
_LINE_END = re.compile("\r\r\n|\r\n|[\r\u2028\u2029]")
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: str | Path, *, encoding: str | None = None, limit_bytes: int = LIMIT_BYTES) -> str:
    """Return the text of a file, with no byte-order mark and a plain newline at each line end."""
    return decode(read_bytes(path, limit_bytes=limit_bytes), path, encoding=encoding)


def read_bytes(path: str | Path, *, limit_bytes: int = LIMIT_BYTES) -> bytes:
    """Return the contents of a file, or raise `InputError` if it is missing, unreadable or too large."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the path of a file.")
        with path.open("rb") as file:
            # A pipe reports no size, so the read itself is bounded too.
            if path.stat().st_size <= limit_bytes and len(data := file.read(limit_bytes + 1)) <= limit_bytes:
                return data
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the current folder.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its permissions, and close it in other programs."
        ) from None
    raise InputError(
        f"{path} is larger than the limit of {limit_bytes / 1e6:g} MB. Check that it is the right file."
    )


def decode(data: bytes, path: str | Path, *, encoding: str | None = None) -> str:
    """Turn the contents of the file at ``path`` into text.

    A byte-order mark decides first, then ``encoding``. Without either, UTF-8, UTF-16 and UTF-32 are
    recognised and all else is read as Windows-1252. Legacy code pages agree on digits, separators and
    ASCII letters, so that guess can garble an accented name but cannot change a number.
    """
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_narrow(data)
    except LookupError:
        raise InputError(
            f"There is no text encoding called {encoding!r}. Try utf-8, cp1252, cp1251, gbk or shift_jis."
        ) from None
    except UnicodeError as error:
        raise InputError(f"{path} is not valid {encoding} text ({error}). Save it again as UTF-8.") from None
    # Joined files keep a mark in the middle, and DOS programs end a file with Ctrl-Z.
    text = _LINE_END.sub("\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if found := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"{path} is not a text file, or is damaged: line {line} holds the byte {ord(found[0]):#04x}. "
            "Save it again as plain text."
        )
    return text


def _wide_encoding(data: bytes) -> str | None:
    lanes = [data[start:4096:4] for start in range(4)]
    first, second, third, fourth = (2 * lane.count(0) > len(lane) for lane in lanes)
    return _ZERO_BYTE_PATTERNS.get((first, second, third, fourth))


def _decode_narrow(data: bytes) -> str:
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Byte by byte, since a UTF-8 file may have had a line added by an older program.
        return data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252)

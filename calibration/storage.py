"""A calibration's JSON on disk: read however an editor saved it, and written whole or not at all."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path

from calibration.elements import ELEMENTS
from calibration.errors import CalibrationError

LIMIT_BYTES = 20_000_000  # a sweep takes some 20 kB


def read_json(path: Path) -> object:
    """Return the content of a file in UTF-8, UTF-16 or Windows' own encoding."""
    try:
        with path.open("rb") as file:
            # A pipe reports no size, so the read is bounded too.
            raw = file.read(LIMIT_BYTES + 1) if path.stat().st_size <= LIMIT_BYTES else None
    except OSError as error:
        raise CalibrationError(
            f"Cannot read the calibration {path}: {error.strerror}. "
            "Check the path, or make the file with `labctl calibrate`."
        ) from None
    if raw is None or len(raw) > LIMIT_BYTES:
        raise CalibrationError(
            f"{path} is larger than {LIMIT_BYTES / 1e6:g} MB, the limit for a calibration. Check that it is "
            "the right file."
        )
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if not text.strip():
        raise CalibrationError(f"{path} is empty. Delete it, and calibrate again.")

    def unique(entries: list[tuple[str, object]]) -> dict[str, object]:
        keys = [key for key, _ in entries]
        if len(set(keys)) < len(keys):
            raise CalibrationError(f"{path} gives {max(keys, key=keys.count)!r} twice. Keep one of the two.")
        return dict(entries)

    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise CalibrationError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Name a file that `labctl calibrate` "
            "wrote. If you edited it: JSON allows no comments, and no comma before a closing bracket."
        ) from None
    except CalibrationError:
        raise
    except (ValueError, RecursionError):
        raise CalibrationError(
            f"{path} is damaged: it has an endless number or list. Calibrate again."
        ) from None


def write_json(path: Path, content: object) -> None:
    """Write a file in place of any that is there."""
    partial = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(_layout(content) + "\n")
            file.flush()
            os.fsync(file.fileno())
        _replace_patiently(partial, path)
    except OSError as error:
        raise CalibrationError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace_patiently(partial: Path, path: Path) -> None:
    """Wait for a virus scanner or a viewer, which on Windows keep a file from being replaced."""
    for _ in range(20):
        with suppress(PermissionError):
            partial.replace(path)
            return
        time.sleep(0.1)
    partial.replace(path)


def _layout(value: object, indent: str = "") -> str:
    """Write indented JSON, but keep each gate, element, order and row of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and "singles" not in value and "sense" not in value and value:
        lines = [f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if (
        isinstance(value, list)
        and value
        and not isinstance(value[0], int | float)
        and value[0] not in ELEMENTS
    ):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value)

"""PicoQuant's PTU files, T2 and T3. The header is a list of named fields, as in its `Read_PTU` demo."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from drivers.tags.files.base import TagFile, TagFileError, records, whole_records
from drivers.tags.picoquant import RECORD_LAYOUTS, RecordDecoder
from drivers.tags.stream import Tags

_MAGIC = b"PQTTTR"
MAGICS = (_MAGIC, b"PQHISTO", b"PicoHarp 300", b"HydraHarp", b"TimeHarp")
_PREAMBLE_BYTES = 16
_FIELD = struct.Struct("<32s4xI8s")
_FLOAT, _TEXT, _HAS_PAYLOAD = 0x20000008, 0x4001FFFF, 0xFFFF
_MOST_FIELDS = 100_000
_LONGEST_TEXT = 256
_RECORD_BYTES = 4
_COARSEST_PS = 1e12
_ORDINARY_STOPS = (0, 1, 2, -1)  # time over, by hand, a full histogram, not recorded
_FAULTY_STOPS = {
    -2: "an overrun of the device's buffer",
    -5: "an error in writing the file",
    -6: "a lack of memory",
    -8: "a system error",
    -9: "an overrun of the program's queue",
    -10: "a failed transfer of data",
    -11: "a failed check of the data",
    -12: "the loss of the reference clock",
    -13: "the loss of the sync signal",
}


def open_ptu(path: Path, head: bytes) -> TagFile:
    """Read the header of a file that begins with one of `MAGICS`."""
    if not head.startswith(_MAGIC):
        raise TagFileError(
            f"{path} is a PicoQuant histogram or a file of an older format. Record a .ptu file in T2 mode."
        )
    try:
        header, start = _header(path)
        layout = RECORD_LAYOUTS[header["TTResultFormat_TTTRRecType"]]
        period_ps = 1e12 * header["MeasDesc_GlobalResolution"]
        tick_ps = round(1e12 * header["MeasDesc_Resolution"] if layout.fine_bits else period_ps)
        if not (0 < tick_ps <= _COARSEST_PS and 0 < period_ps <= _COARSEST_PS):
            raise ValueError("an impossible resolution")
        stated, stop = (int(header.get(f"TTResult_{name}", 0)) for name in ("NumberOfRecords", "StopReason"))
    except (struct.error, ValueError, KeyError, OverflowError, TypeError, OSError) as error:
        raise TagFileError(f"{path} is a PTU file, but its header is cut off or damaged.") from error
    if not (found := whole_records(path, start, _RECORD_BYTES)):
        raise TagFileError(f"{path} is a PTU file, but it is cut off or empty after its header.")

    def read(at_once: int) -> Iterator[Tags]:
        decode = RecordDecoder(layout, tick_ps, period_ps)
        return (decode(np.frombuffer(data, "<u4")) for data in records(path, start, _RECORD_BYTES, at_once))

    name = f"{header.get('HW_Type', 'PicoQuant')} PTU, {'T3' if layout.fine_bits else 'T2'}"
    return TagFile(name, read, tick_ps, tuple(_warnings(path, found, stated, stop)))


def _header(path: Path) -> tuple[dict[str, Any], int]:
    """Return the fields by name, and the place of the first record."""
    fields: dict[str, Any] = {}
    with path.open("rb") as file:
        file.seek(_PREAMBLE_BYTES)
        for _ in range(_MOST_FIELDS):
            padded_name, kind, value = _FIELD.unpack(file.read(_FIELD.size))
            if (name := _text(padded_name)) == "Header_End":
                return fields, file.tell()
            if kind & _HAS_PAYLOAD != _HAS_PAYLOAD:
                (fields[name],) = struct.unpack("<d" if kind == _FLOAT else "<q", value)
            elif (size := int.from_bytes(value, "little")) <= _LONGEST_TEXT and kind == _TEXT:
                fields[name] = _text(file.read(size))
            else:
                file.seek(size, os.SEEK_CUR)
    raise ValueError("no end")


def _text(padded: bytes) -> str:
    return padded.split(b"\0")[0].decode("latin-1")


def _warnings(path: Path, found: int, stated: int, stop: int) -> Iterator[str]:
    if found < stated:
        yield f"{path} is cut off: it holds {found:,} of its {stated:,} records. Those were used."
    elif 0 < stated < found:  # a program that was stopped has not yet written any number
        yield f"The header of {path} gives {stated:,} records, but the file holds {found:,}. All were used."
    if stop not in _ORDINARY_STOPS:
        reason = _FAULTY_STOPS.get(stop, f"an error (stop reason {stop})")
        yield f"The measurement in {path} ended with {reason}, so its last tags may be missing or wrong."

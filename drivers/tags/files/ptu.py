"""PicoQuant's PTU files, T2 and T3, decoded by `ptufile`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from drivers.tags.files.base import TagFile, TagFileError, records, whole_records
from drivers.tags.picoquant import SYNC, SYNC_CHANNEL, TIME_BITS
from drivers.tags.stream import Tags

if TYPE_CHECKING:
    from ptufile import PtuFile

_MAGIC = b"PQTTTR"
MAGICS = (_MAGIC, b"PQHISTO", b"PicoHarp 300", b"HydraHarp", b"TimeHarp")
_RECORD_BYTES = 4
_PICOHARP_T2 = 0x00010203
# A click at time 0 on an input that every device has, by record type: the PicoHarp's T3 inputs start at 1.
_CLICK_AT_ZERO = {0x00010303: 1 << 28}
_STOPPED_BY_OVERRUN = (-2, -9)
_COARSEST_S = 1.0


def open_ptu(path: Path, head: bytes) -> TagFile:
    """Read the header of a file that begins with one of `MAGICS`."""
    if not head.startswith(_MAGIC):
        raise TagFileError(
            f"{path} is a PicoQuant histogram or a file of an older format. Record a .ptu file in T2 mode."
        )
    try:
        with _opened(path) as ptu:
            start, header, t3 = ptu.record_offset, ptu.tags, ptu.is_t3
            mode = f"{header.get('HW_Type', 'PicoQuant')} PTU, {'T3' if t3 else 'T2'}"
            tick_ps = round(1e12 * (ptu.tcspc_resolution if t3 else ptu.global_resolution))
            if ptu.record_type and min(tick_ps, ptu.global_resolution) <= 0:
                raise ValueError("no resolution")
            if not max(tick_ps * 1e-12, ptu.global_resolution) <= _COARSEST_S:
                raise ValueError("an impossible resolution")
    # ptufile gives a NameError if there is no first field.
    except (ValueError, KeyError, NameError, OverflowError, TypeError) as error:
        raise TagFileError(f"{path} is a PTU file, but its header is cut off or damaged.") from error
    stated, found = int(header.get("TTResult_NumberOfRecords", 0)), whole_records(path, start, _RECORD_BYTES)
    if not found:
        raise TagFileError(f"{path} is a PTU file, but it is cut off or empty after its header.")
    warnings = []
    if found < stated:
        warnings.append(f"{path} is cut off: it holds {found:,} of its {stated:,} records. Those were used.")
    if header.get("TTResult_StopReason") in _STOPPED_BY_OVERRUN:
        warnings.append(f"The measurement in {path} ended with an overrun, so its last tags are incomplete.")
    most = stated if stated > 0 else None  # a program that was stopped has not yet written the number
    return TagFile(mode, lambda at_once: _read(path, at_once, most), tick_ps, tuple(warnings))


@contextmanager
def _opened(path: Path) -> Iterator["PtuFile"]:
    from ptufile import PtuFile

    # It logs harmless oddities of the header as errors, and Python would print them.
    if not (log := logging.getLogger("ptufile")).handlers:
        log.addHandler(logging.NullHandler())
    with PtuFile(path) as ptu:
        yield ptu


def _read(path: Path, at_once: int, most: int | None) -> Iterator[Tags]:
    with _opened(path) as ptu:
        kind, step_ps = int(ptu.record_type), 1e12 * ptu.global_resolution
        passed = 0
        for data in records(path, ptu.record_offset, _RECORD_BYTES, at_once, most):
            # ptufile counts overflows from the start of each chunk. The time that it gives to one more
            # click, at zero, is how far they have got by the end.
            raw = np.append(np.frombuffer(data, "<u4"), np.uint32(_CLICK_AT_ZERO.get(kind, 0)))
            decoded = ptu.decode_records(raw)
            steps = passed + decoded["time"].astype(np.int64)
            passed = int(steps[-1])
            clicks = np.flatnonzero(decoded["channel"][:-1] >= 0)
            channels = decoded["channel"][clicks].astype(np.uint16) + (kind != _PICOHARP_T2)
            if ptu.is_t3:
                fine_ps = decoded["dtime"][clicks] * (1e12 * ptu.tcspc_resolution)
                yield Tags.of(np.rint(steps[clicks] * step_ps + fine_ps), channels)
                continue
            if kind != _PICOHARP_T2:  # ptufile numbers the sync input and the first input alike
                channels[raw[clicks] >> TIME_BITS == SYNC] = SYNC_CHANNEL
            yield Tags.of(steps[clicks] * round(step_ps), channels)

"""Where a calibration goes. No file is ever overwritten."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from labctl.base.errors import InputError


def timestamp() -> str:
    """Return the local time, as calibration files keep it."""
    return datetime.now().astimezone().isoformat(timespec="seconds")


def unused_name() -> Path:
    """Return calibration.json, or else calibration-2.json and so on."""
    names = (Path("calibration.json" if n == 1 else f"calibration-{n}.json") for n in count(1))
    return next(name for name in names if not name.exists())


@contextmanager
def reserved(out: str | os.PathLike[str] | None) -> Iterator[Path | None]:
    """Claim a new file before any work is done, and give it up again if nothing was saved in it."""
    if out is None:
        yield None
        return
    path = Path(out).expanduser()
    if path.exists():
        raise InputError(f"{path} exists, and a calibration is never overwritten. Give --out another name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Give --out another place.") from None
    try:
        yield path
    finally:
        if path.exists() and not path.stat().st_size:
            path.unlink()

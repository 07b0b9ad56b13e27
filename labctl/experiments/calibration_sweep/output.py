"""Where a calibration goes. No file is ever overwritten."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path

from calibration.errors import CalibrationError
from calibration.file import load_calibration
from labctl.base.errors import InputError
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.records.folder import RunFolder
from labctl.records.header import Header


def unused_name() -> Path:
    """Return calibration.json, or else calibration-2.json and so on."""
    return next(path for path in _numbered(Path("calibration.json")) if not path.exists())


def new_run_folder(file: Path) -> Path:
    """Return where the sweep for a calibration file is journalled: beside it, as NAME-run."""
    return next(path for path in _run_folders(file) if not path.exists())


def run_folder_of(file: Path) -> RunFolder | None:
    """Return the latest run that wrote to a calibration file, if its folder is still beside it."""
    folders = list(takewhile(Path.is_dir, _run_folders(file)))
    return RunFolder.existing(folders[-1]) if folders else None


def own_file(folder: Path | None, header: Header, options: SweepOptions) -> Path | None:
    """Return the calibration file beside a run's folder: one that this run wrote, or else a free name."""
    if folder is None or options.file is None:
        return None
    beside = folder.parent if folder.name not in ("", "..") else folder.resolve().parent
    return next(path for path in _numbered(beside / Path(options.file).name) if _is_free_for(path, header))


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


def _numbered(path: Path) -> Iterator[Path]:
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def _run_folders(file: Path) -> Iterator[Path]:
    return (file.with_name(f"{file.stem}-run" + (f"-{n}" if n > 1 else "")) for n in count(1))


def _is_free_for(path: Path, header: Header) -> bool:
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return True
    with suppress(CalibrationError):
        return load_calibration(path, unfitted=True).created == header.started
    return False

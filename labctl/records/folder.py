"""A run folder: its files, its lock and its outcome."""

import itertools
import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

from filelock import FileLock, Timeout

from labctl.errors import InputError, RunError
from labctl.records.header import Header, read_header
from labctl.records.reader import JournalReader
from labctl.text import read_text

_LOCK_WAIT_S = 1.0  # a reader holds the lock for an instant, to see whether the run is alive


class Outcome(NamedTuple):
    """How a run ended: completed, calibration_limited, interrupted, failed, killed, or still running."""

    status: str
    reason: str


class RunFolder:
    """The files of one run."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.header_path = self.path / "run.json"
        self.journal_path = self.path / "trials.jsonl"
        self.log_path = self.path / "log.jsonl"
        self.result_path = self.path / "result.json"
        self._lock_path = self.path / "run.lock"

    @classmethod
    def existing(cls, path: str | os.PathLike[str]) -> Self:
        """Return the run in a folder, which may be named by any of its files."""
        folder = cls(Path(path).parent if Path(path).is_file() else path)
        if not folder.header_path.is_file():
            flaw = "has no run.json" if folder.path.is_dir() else "does not exist"
            raise InputError(f"{folder.path} {flaw}. Give a folder that labctl run made.")
        return folder

    @classmethod
    def unused(cls, path: str | os.PathLike[str] | None) -> Self:
        """Return a place for a new run, by default under runs/, without making it yet."""
        if path is None:
            stamp = f"{datetime.now():%Y-%m-%d_%H%M%S}"
            names = (f"{stamp}_{number}" if number > 1 else stamp for number in itertools.count(1))
            path = next(Path("runs", name) for name in names if not Path("runs", name).exists())
        folder = cls(path)
        if folder.path.exists() and (folder.path.is_file() or any(folder.path.iterdir())):
            raise folder._taken()
        return folder

    @contextmanager
    def create(self, header: Header) -> Iterator[None]:
        """Make the folder, and hold its lock for the block."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self.journal_path.touch(exist_ok=False)
        except OSError as error:
            if self.journal_path.exists():  # another run got here first
                raise self._taken() from None
            raise InputError(f"Cannot make {self.path}: {error.strerror}. Choose another --out.") from None
        with self.lock():
            self.write_header(header)
            yield

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Be the only process that writes this run. The system frees the lock if the process dies."""
        lock = FileLock(self._lock_path)
        try:
            lock.acquire(timeout=_LOCK_WAIT_S)
        except Timeout:
            raise InputError(
                f"{self.path} is being written by another labctl. Stop that one first."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write in {self.path}: {error.strerror}. Check its permissions."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def read_header(self) -> Header:
        """Read `run.json`."""
        return read_header(self.header_path)

    def write_header(self, header: Header) -> None:
        """Write `run.json`."""
        _replace(self.header_path, header.model_dump(mode="json", exclude_none=True))

    def write_result(self, result: Mapping[str, Any]) -> None:
        """Write `result.json`."""
        _replace(self.result_path, result)

    def outcome(self) -> Outcome:
        """Return how the run ended, by its result or else by whether a process still holds it."""
        with suppress(InputError, ValueError, KeyError, TypeError):
            result = json.loads(read_text(self.result_path))
            return Outcome(str(result["status"]), str(result["reason"]))
        try:
            with FileLock(self._lock_path, timeout=0):
                pass
        except Timeout:
            return Outcome("running", "The run is still going on.")
        except OSError:  # a read-only copy
            pass
        return Outcome("killed", "The run ended without writing a result. Continue it with labctl resume.")

    def reopen(self, reader: JournalReader) -> None:
        """Prepare for more trials: drop the outdated result, and set a torn last line aside."""
        try:
            self.result_path.unlink(missing_ok=True)
            if reader.torn:
                with (self.path / "torn.txt").open("ab") as file:
                    file.write(reader.torn + b"\n")
                os.truncate(self.journal_path, reader.offset)
            for path in (self.journal_path, self.log_path):
                _end_last_line(path)
        except OSError as error:
            raise RunError(f"Cannot write in {self.path}: {error.strerror}. Free some space.") from None

    def _taken(self) -> InputError:
        return InputError(
            f"{self.path} already exists, and a run never overwrites anything. Choose another --out, "
            "or continue an old run with labctl resume."
        )


def _end_last_line(path: Path) -> None:
    with path.open("ab+") as file:
        if file.tell():
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")


def _replace(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON file whole or not at all."""
    partial = path.with_suffix(".partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(json.dumps(content, indent=2, allow_nan=False) + "\n")
            file.flush()
            os.fsync(file.fileno())
        for attempts_left in reversed(range(20)):
            try:
                partial.replace(path)
                break
            except PermissionError:  # on Windows, while a reader or a virus scanner has the file open
                if not attempts_left:
                    raise
                time.sleep(0.1)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        raise RunError(
            f"Cannot write {path}: {error.strerror}. Free some space, then use labctl resume."
        ) from None

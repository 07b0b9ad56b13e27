"""Write `trials.jsonl`: each trial reaches the operating system at once, and the disk within a second."""

import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO, Protocol, Self

from labctl.base.errors import RunError
from labctl.records import disk

Trial = dict[str, float]

UNSAVED = "unsaved.json"
"""The file beside a journal that holds a trial which could not be written."""

_SYNC_PERIOD_S = 0.4


class TrialSink(Protocol):
    """Where the loop puts its trials: a `Journal`, or a plain list."""

    def append(self, trial: Trial, /) -> None:
        """Keep a trial."""


class Journal:
    """An append-only file of trials. A thread does the syncing, which can take longer than a trial.

    If another program replaces, shortens or deletes the file, it is written again from a nameless copy.
    `make_place` is called first, and returns the path for it.
    """

    def __init__(self, path: Path, make_place: Callable[[], Path] | None = None) -> None:
        self._path, self._make_place = path, make_place
        try:
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise self._failure(error) from None
        self._size = self._file.tell()
        self._copy = _nameless_copy(path)
        disk.reserve(path.with_name(UNSAVED))
        self._unsynced = False
        self._sync_error: OSError | None = None
        self._file_in_use = threading.Lock()
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._sync_until_closed, name="journal sync", daemon=True)
        self._syncer.start()

    def append(self, trial: Trial) -> None:
        """Write one line. If the disk fails, the trial goes into room that was set aside for it."""
        line = disk.json_line(trial)
        try:
            self._write(line)
        except OSError as error:
            with suppress(OSError):
                disk.replace_bytes(self._path.with_name(UNSAVED), line)
            raise self._failure(error, f" The trial that did not fit: {line.decode().strip()}") from None
        self.keep_whole()
        if self._sync_error:
            raise self._failure(self._sync_error)

    def keep_whole(self) -> None:
        """Write the file again unless the one at its path holds all that was written."""
        # The size tells, even after an editor has saved in place, or on a share whose files have no identity.
        with suppress(OSError):
            if self._path.stat().st_size == self._size:
                return
        if self._copy is None:
            raise RunError(
                f"{self._path} was changed by another program, and the temporary folder had no room for a "
                "copy of it. Free some space there, then continue with labctl resume."
            )
        try:
            with self._file_in_use:
                self._file.close()  # Windows does not replace an open file
                self._path = self._make_place() if self._make_place else self._path
                self._copy.seek(0)
                with disk.replacing(self._path) as file:
                    shutil.copyfileobj(self._copy, file)
                self._file = self._path.open("ab", buffering=0)
                self._size = self._file.tell()
        except OSError as error:
            raise self._failure(error) from None
        disk.reserve(self._path.with_name(UNSAVED))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._closing.set()
        self._syncer.join()
        try:
            self.keep_whole()
            self._sync()
        finally:
            self._file.close()
            self._drop_copy()
            disk.unreserve(self._path.with_name(UNSAVED))
        if self._sync_error and kind is None:
            raise self._failure(self._sync_error)

    def _write(self, line: bytes) -> None:
        # The copy comes first, so that Ctrl-C between any two of these steps loses nothing.
        size_before, rest = self._size, line
        try:
            if self._copy:
                self._copy.write(line)
        except OSError:
            self._drop_copy()
        self._size += len(line)
        self._unsynced = True
        try:
            while rest:  # a nearly full disk takes part of a line
                rest = rest[self._file.write(rest) :]
        except OSError:
            self._size = size_before
            with suppress(OSError):  # other programs cannot read a journal that ends in half a line
                self._file.truncate(size_before)
            raise

    def _drop_copy(self) -> None:
        copy, self._copy = self._copy, None
        if copy:
            with suppress(OSError):
                copy.close()

    def _sync_until_closed(self) -> None:
        while not self._closing.wait(_SYNC_PERIOD_S):
            self._sync()

    def _sync(self) -> None:
        with self._file_in_use:
            if self._unsynced and not self._file.closed:
                self._unsynced = False
                try:
                    disk.sync(self._file.fileno())
                except OSError as error:
                    self._sync_error = error

    def _failure(self, error: OSError, more: str = "") -> RunError:
        return RunError(f"{disk.write_failure(self._path, error)}, then continue with labctl resume.{more}")


def _nameless_copy(path: Path) -> IO[bytes] | None:
    """Return a temporary file with the same content, open at its end, if there is room for one."""
    with suppress(OSError), ExitStack() as on_failure, path.open("rb") as original:
        copy = on_failure.enter_context(tempfile.TemporaryFile())
        shutil.copyfileobj(original, copy)
        on_failure.pop_all()
        return copy
    return None

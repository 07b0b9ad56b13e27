"""Write `trials.jsonl`: each trial reaches the operating system at once, and the disk within a second."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Protocol, Self

import orjson

from labctl.base.errors import RunError
from labctl.records import disk

Trial = dict[str, float]

_SYNC_PERIOD_S = 0.4


class TrialSink(Protocol):
    """Where the loop puts its trials: a `Journal`, or a plain list."""

    def append(self, trial: Trial, /) -> None:
        """Keep a trial."""


class Journal:
    """An append-only file of trials. A thread does the syncing, which can take longer than a trial."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise self._failure(error) from None
        self._unsynced = False
        self._sync_error: OSError | None = None
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._sync_until_closed, name="journal sync", daemon=True)
        self._syncer.start()

    def append(self, trial: Trial) -> None:
        """Write one line. If the disk fails, the error carries the trial, so that it is not lost."""
        line = rest = orjson.dumps(trial, option=orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY)
        try:
            while rest:  # a nearly full disk takes part of a line
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            with suppress(OSError):  # other programs cannot read a journal that ends in half a line
                self._file.truncate(self._file.tell() - (len(line) - len(rest)))
            raise self._failure(error, f" The trial that did not fit: {line.decode().strip()}") from None
        self._unsynced = True
        if self._sync_error:
            raise self._failure(self._sync_error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._closing.set()
        with self._file:
            self._syncer.join()
            self._sync()
        if self._sync_error and kind is None:
            raise self._failure(self._sync_error)

    def _sync_until_closed(self) -> None:
        while not self._closing.wait(_SYNC_PERIOD_S):
            self._sync()

    def _sync(self) -> None:
        if self._unsynced:
            self._unsynced = False
            try:
                disk.sync(self._file.fileno())
            except OSError as error:
                self._sync_error = error

    def _failure(self, error: OSError, more: str = "") -> RunError:
        return RunError(f"{disk.write_failure(self._path, error)}, then continue with labctl resume.{more}")

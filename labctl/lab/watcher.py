"""How a run tells a display, or a script, how it is going, even while it takes no trials."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Self

from labctl.lab.apparatus import Activity
from labctl.records.header import Header
from labctl.records.progress import FINISHING, Progress

_PERIOD_S = 0.25


class Watcher:
    """Is told how a run goes. This one says nothing."""

    period_s = 1.0
    """How often it wants to hear the progress."""
    real_pace_s = 0.0
    """For how long a dry run should keep the real bench's pace, so that a person can follow it."""

    def started(self, folder: Path | None, header: Header) -> None:
        """Hear that the instruments are open, and that any folder exists."""

    def progress(self, progress: Progress) -> None:
        """Hear the state of the run, between two trials."""

    def held_up(self, progress: Progress) -> None:
        """Hear from another thread, again and again, why no trials come, and once that they come again."""

    def notice(self, message: str) -> None:
        """Hear of a fault, a pause or a warning."""

    def ended(self) -> None:
        """Hear that measuring is over, however it ended."""


class Heartbeat:
    """Passes on the loop's progress. Between two, a thread repeats the last with the status of the moment."""

    def __init__(
        self,
        watcher: Watcher,
        path: Path | None,
        activity: Activity,
        rates_hz: Callable[[], dict[str, float]],
    ) -> None:
        self._watcher, self._path, self._activity, self._rates_hz = watcher, path, activity, rates_hz
        self._latest: Progress | None = None
        self._saved_s = 0.0
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._beat_until_closed, name="heartbeat", daemon=True)

    def show(self, progress: Progress) -> None:
        """Publish the state of the run between two trials."""
        with self._lock:
            self._save(progress)
            self._watcher.progress(progress)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        if self._latest:
            self._save(replace(self._latest, status=FINISHING, reason="The result is being worked out."))

    def _beat_until_closed(self) -> None:
        while not self._closing.wait(_PERIOD_S):
            with self._lock:
                if (last := self._latest) and time.monotonic() - self._saved_s > _PERIOD_S / 2:
                    self._repeat(last)

    def _repeat(self, last: Progress) -> None:
        status, reason = self._activity.status()
        progress = replace(last, status=status, reason=reason, rates_hz=self._rates_hz(), unix_s=time.time())
        self._save(progress)
        if progress.is_stale or last.is_stale:
            self._watcher.held_up(progress)

    def _save(self, progress: Progress) -> None:
        self._latest, self._saved_s = progress, time.monotonic()
        if self._path:
            progress.save(self._path)

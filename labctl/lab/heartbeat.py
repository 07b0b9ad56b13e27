"""Keep the live views truthful while the loop takes no trials: in a pause, a retry or a hung instrument."""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Self

from labctl.base.formatting import duration
from labctl.lab.watcher import Watcher
from labctl.records.progress import FAULT, FINISHING, PAUSED, RUNNING, WAITING, Progress

_PERIOD_S = 0.25
_GRACE_S = 1.0
_LAG_KEPT = 0.9


class Activity:
    """What holds the loop up. The loop's thread writes it, and the heartbeat's thread reads it."""

    def __init__(self) -> None:
        self.pause = ""
        """Why the run is paused, if it is."""
        self.fault = ""
        """The fault that is being retried, if any."""
        self._awaited: tuple[str, float, float] | None = None
        self._usual_lag_s: defaultdict[str, float] = defaultdict(float)

    def expect(self, instruments: str, seconds: float) -> None:
        """Note that instruments, such as "the counter", have a task that takes at least that long."""
        now_s = time.monotonic()
        self._awaited = instruments, now_s, now_s + seconds

    def answered(self) -> None:
        """Note that the task has succeeded."""
        if self._awaited:
            instruments, _, due_s = self._awaited
            usual_s, lag_s = self._usual_lag_s[instruments], time.monotonic() - due_s
            # One long hang must not make the next one look normal.
            self._usual_lag_s[instruments] = max(_LAG_KEPT * usual_s, min(lag_s, usual_s + _GRACE_S))
        self._awaited, self.fault = None, ""

    def status(self) -> tuple[str, str]:
        """Return the run's status, and the reason for any but `RUNNING`."""
        if fault := self.fault:
            return FAULT, fault
        if awaited := self._awaited:
            (instruments, began_s, due_s), now_s = awaited, time.monotonic()
            if now_s > due_s + self._usual_lag_s[instruments] + _GRACE_S:
                return WAITING, f"The run has waited {duration(round(now_s - began_s))} for {instruments}."
        return (PAUSED, pause) if (pause := self.pause) else (RUNNING, "")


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

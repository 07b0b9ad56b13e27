"""Turn the keywords `progress` and `watch` into one watcher of a run."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from labctl.base.errors import InputError
from labctl.lab.watcher import Watcher
from labctl.records.header import Header
from labctl.records.progress import Progress

_CALLBACK_PERIOD_S = 0.1

ShowProgress = bool | Callable[[Progress], object] | Watcher
"""True for a live display, False for none, or a function that is called with each `Progress`."""


def make_watcher(progress: ShowProgress, watch: bool) -> Watcher:
    """Return what follows a run. With `watch`, a page in the browser does too."""
    watcher: Watcher
    if isinstance(progress, Watcher):
        watcher = progress
    elif progress is True:
        from labctl.reports.terminal import Display

        watcher = Display()
    elif progress is False or callable(progress):
        watcher = _Script(progress or None)
    else:
        raise InputError(f"progress must be True, False or a function, not {progress!r}.")
    return _WithBrowser(watcher) if watch else watcher


class _Script(Watcher):
    """Calls a script's function, and leaves notices to the standard `logging`."""

    def __init__(self, callback: Callable[[Progress], object] | None) -> None:
        self._callback = callback
        if callback:
            self.period_s = _CALLBACK_PERIOD_S

    def progress(self, progress: Progress) -> None:
        if self._callback:
            self._callback(progress)

    def notice(self, message: str) -> None:
        logging.getLogger("labctl").warning(message)


class _WithBrowser(Watcher):
    real_pace_s = 30.0

    def __init__(self, watcher: Watcher) -> None:
        self._watcher = watcher
        self._cleanup = ExitStack()
        self.period_s = min(watcher.period_s, 0.5)

    def started(self, folder: Path | None, header: Header) -> None:
        from labctl.reports.launch import launch_watcher

        if folder:
            self._cleanup.enter_context(launch_watcher(folder, self.notice, wait_for_page=header.simulated))
        self._watcher.started(folder, header)

    def progress(self, progress: Progress) -> None:
        self._watcher.progress(progress)

    def held_up(self, progress: Progress) -> None:
        self._watcher.held_up(progress)

    def notice(self, message: str) -> None:
        self._watcher.notice(message)

    def ended(self) -> None:
        with self._cleanup:
            self._watcher.ended()

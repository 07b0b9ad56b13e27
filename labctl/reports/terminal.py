"""The live display of any experiment, in a terminal, a log file or a notebook."""

import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.styled import Styled
from rich.table import Table
from rich.text import Text

from labctl.bench.instruments import mounts_by_role
from labctl.lab.watcher import Watcher
from labctl.records.header import Header
from labctl.records.progress import Progress
from labctl.reports.console import grid, plain, print_notice, stderr
from labctl.reports.gauges import GaugeBoard

_LINE_PERIOD_S = 10.0


class Display(Watcher):
    """Redraws a panel on a terminal or in a notebook. Elsewhere, and between prompts, it prints lines."""

    period_s = 0.1

    def __init__(self) -> None:
        self._cleanup = ExitStack()
        self._draw: Callable[[Progress], None] = self._line_if_due
        self._said_s: float | None = None
        self._prompts = False

    def started(self, folder: Path | None, header: Header) -> None:
        """Choose how to draw."""
        drivers = [mount.driver for mount in mounts_by_role(header.bench).values()]
        self._prompts = not header.simulated and "manual" in drivers
        if stderr.is_jupyter:
            self._draw = self._notebook_cell()
        elif sys.stderr.isatty():
            self._draw = self._panel()

    def progress(self, progress: Progress) -> None:
        """Draw."""
        with suppress(OSError):  # a closed terminal must not end the run
            self._draw(progress)

    def held_up(self, progress: Progress) -> None:
        """Draw, unless that could write over a prompt."""
        if not self._prompts:
            self.progress(progress)

    def notice(self, message: str) -> None:
        """Print above the panel."""
        print_notice(message)

    def ended(self) -> None:
        """Clear the panel away."""
        with suppress(OSError):
            self._cleanup.close()

    def _line_if_due(self, progress: Progress) -> None:
        now_s = time.monotonic()
        if self._said_s is None:
            self._said_s = now_s
        elif now_s - self._said_s > _LINE_PERIOD_S:
            self._said_s = now_s
            stderr.print("; ".join(_phrases(progress)))

    def _panel(self) -> Callable[[Progress], None]:
        """A panel would overwrite the prompts of mounts that are turned by hand. Gauges come after those."""
        live = Live(console=stderr, auto_refresh=False, transient=True, redirect_stdout=False)
        self._cleanup.callback(live.stop)
        lines, trials_before = self._draw, math.inf

        def draw(progress: Progress) -> None:
            nonlocal trials_before
            trials_before = min(trials_before, progress.trials)
            if self._prompts and not (progress.gauges and progress.trials > trials_before):
                return lines(progress)
            live.start()
            return live.update(progress_panel(progress), refresh=True)

        return draw

    def _notebook_cell(self) -> Callable[[Progress], None]:
        def text(lines: list[str]) -> dict[str, str]:
            return {"text/plain": "\n".join(lines)}

        cell: Any = import_module("IPython.display").display(text([]), raw=True, display_id=True)
        self._cleanup.callback(cell.update, text([]), raw=True)
        return lambda progress: cell.update(text(_phrases(progress)), raw=True)


def progress_panel(progress: Progress) -> RenderableType:
    """Return the panel that the terminal shows. Stale readings are grey, under the reason."""
    if not progress.is_stale:
        return _readings(progress)
    status = plain(_status_line(progress), "bold yellow")
    return Group(status, Styled(_readings(progress, lines_above=2), "dim"))


def _status_line(progress: Progress) -> str:
    return f"{progress.status.capitalize()}: {progress.reason}"


def _readings(progress: Progress, lines_above: int = 0) -> RenderableType:
    rows: list[tuple[str, RenderableType]] = []
    if progress.fraction is not None:
        bar = Table.grid(padding=(0, 1))
        bar.add_row(ProgressBar(1.0, progress.fraction, width=36), f"{progress.fraction:.0%}")
        rows.append(("Progress", bar))
    if progress.gauges:
        label, text = progress.time_row
        rows.append((label, Text(text).append("   Ctrl-C stops.", style="dim")))
        return Group(GaugeBoard(progress.gauges, spare_lines=lines_above + len(rows) + 1), grid(rows))
    hint = Text("Ctrl-C stops after this trial. A second Ctrl-C stops at once.", style="dim")
    return grid([*rows, *progress.all_rows, ("", hint)])


def _phrases(progress: Progress) -> list[str]:
    if progress.is_stale:  # plain text cannot be greyed out
        return [_status_line(progress)]
    done = [] if progress.fraction is None else [f"{progress.fraction:.0%} done"]
    return done + [f"{label}: {text}" for label, text in progress.all_rows]

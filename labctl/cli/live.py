"""The live terminal display of a run."""

import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import typer
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from labctl.analysis.result import Result
from labctl.base.errors import RunError
from labctl.base.formatting import BLOCH_NAMES, duration, with_error
from labctl.cli.output import print_error, print_notice, stderr
from labctl.cli.summary import print_result
from labctl.inference.quantities import concurrence, purity
from labctl.lab.loop import Progress
from labctl.lab.session import Watcher
from labctl.records.header import Header

_LINE_PERIOD_S = 10.0


def follow(carry_out: Callable[[Watcher], Result], *, watch: bool, as_json: bool) -> None:
    """Carry out a run under the live display, then print its result and exit with its status."""
    try:
        with ExitStack() as cleanup:
            result = carry_out(_Display(cleanup, watch))
    except RunError as error:
        if error.result is None:
            raise
        print_result(error.result, as_json)
        print_error(str(error))
        raise typer.Exit(1) from None
    print_result(result, as_json)
    if result.run and result.run.status == "interrupted":
        raise typer.Exit(130)


class _Display(Watcher):
    """Redraws a panel on a terminal; prints a line now and then to a log file or between prompts."""

    def __init__(self, cleanup: ExitStack, watch: bool) -> None:
        self._cleanup = cleanup
        self._watch = watch
        self._live: Live | None = None
        self._line_s = 0.0

    def started(self, folder: Path, header: Header) -> None:
        self._line_s = time.monotonic()
        if self._watch:
            from labctl.reports.launch import launch_watcher

            self._cleanup.enter_context(launch_watcher(folder, print_notice))
        mounts = [mount.driver for arm in header.bench.arm for mount in arm.mounts.values()]
        prompts = "manual" in mounts and header.true_bloch is None
        if sys.stderr.isatty() and not prompts:
            live = Live(console=stderr, auto_refresh=False, transient=True, redirect_stdout=False)
            self._live = self._cleanup.enter_context(live)

    def progress(self, progress: Progress) -> None:
        with suppress(OSError):  # a closed terminal must not end the run
            if self._live:
                self._live.update(_panel(progress), refresh=True)
            elif time.monotonic() - self._line_s > _LINE_PERIOD_S:
                self._line_s = time.monotonic()
                stderr.print(
                    f"{progress.fraction:4.0%}  {progress.photons:,.0f} photons, {progress.rate_hz:,.0f}/s, "
                    f"expected infidelity {progress.expected_infidelity:.1e}"
                )

    def notice(self, message: str) -> None:
        with suppress(OSError):
            print_notice(message)


def _panel(progress: Progress) -> Table:
    bar = Table.grid(padding=(0, 1))
    bar.add_row(ProgressBar(1.0, progress.fraction, width=36), f"{progress.fraction:.0%}")
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan")
    table.add_row("Progress", bar)
    if len(progress.bloch) == 3:
        for name, value, std in zip(BLOCH_NAMES, progress.bloch, progress.bloch_std, strict=True):
            table.add_row(f"Bloch {name}", with_error(value, std, "+"))
    else:
        table.add_row("Purity", f"{purity(progress.bloch):.4f}")
        table.add_row("Concurrence", f"{concurrence(progress.bloch):.4f}")
    table.add_row("Expected infidelity", f"{progress.expected_infidelity:.1e}")
    table.add_row("Count rate", f"{np.rint(progress.rate_hz):,.0f}/s")
    counted = f"{progress.photons:,.0f} photons in {progress.trials:,} trials, {duration(progress.elapsed_s)}"
    table.add_row("Data", counted)
    table.add_row("", Text("Ctrl-C stops after this trial; twice, at once.", style="dim"))
    return table

"""A lab's daily measurements as functions. Each opens the bench, does one job of `Lab`, and closes it.

Ctrl-C raises `KeyboardInterrupt`, whose attribute `result` holds the result so far.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from labctl.api.commands import one_job
from labctl.api.workbench import RunKeywords

if TYPE_CHECKING:
    from labctl.analysis.rates import RatesResult
    from labctl.bench.file import BenchSource
    from labctl.bench.pointing import Setting


def monitor(
    bench: BenchSource | None = None,
    setting: Setting | None = None,
    *,
    dwell: float | str | None = None,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> RatesResult:
    """Follow the rates, as `Lab.monitor` does. Without a limit, they are shown by default."""
    keywords.setdefault("progress", photons is None and trials is None and seconds is None)
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.monitor(setting, dwell=dwell, photons=photons, trials=trials, seconds=seconds, **keywords)

"""A lab's daily measurements as functions. Each opens the bench, does one job of `Lab`, and closes it.

Ctrl-C raises `KeyboardInterrupt`, whose attribute `result` holds the result so far.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Unpack

from labctl.api.commands import one_job
from labctl.api.workbench import RunKeywords

if TYPE_CHECKING:
    from collections.abc import Sequence

    from labctl.analysis.bell import BellResult
    from labctl.analysis.rates import RatesResult
    from labctl.analysis.scan_run import ScanRunResult
    from labctl.base.states import StateLike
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


def scan(
    bench: BenchSource | None = None,
    *,
    fixed: str | float | Sequence[str | float] | None = None,
    arm: int | None = None,
    start_deg: float = 0.0,
    stop_deg: float = 180.0,
    step_deg: float = 10.0,
    dwell: float | str | None = None,
    all_ports: bool = False,
    photons: int | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> ScanRunResult:
    """Take fringes and fit them, as `Lab.scan` does."""
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.scan(
            fixed=fixed,
            arm=arm,
            start_deg=start_deg,
            stop_deg=stop_deg,
            step_deg=step_deg,
            dwell=dwell,
            all_ports=all_ports,
            photons=photons,
            seconds=seconds,
            **keywords,
        )


def bell(
    bench: BenchSource,
    *,
    target: StateLike | None = None,
    source: Any = None,
    dwell: float | str | None = None,
    no_swap: bool = False,
    photons: int | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> BellResult:
    """Test the CHSH inequality, as `Lab.bell` does."""
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.bell(
            target=target,
            source=source,
            dwell=dwell,
            no_swap=no_swap,
            photons=photons,
            seconds=seconds,
            **keywords,
        )

"""The commands for light that changes on its way, as functions. Ctrl-C raises, as it does in `Lab`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from labctl.api.commands import one_job

if TYPE_CHECKING:
    from labctl.api.workbench import RunKeywords
    from labctl.base.states import StateLike
    from labctl.bench.file import BenchSource
    from labctl.experiments.compensate.result import CompensateResult
    from labctl.experiments.track.result import TrackResult


def track(
    bench: BenchSource | None = None,
    *,
    target: StateLike | None = None,
    dwell: float | str | None = None,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> TrackResult:
    """Follow a changing state, as `Lab.track` does. Without a limit, it is shown by default."""
    keywords.setdefault("progress", photons is None and trials is None and seconds is None)
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.track(
            target=target, dwell=dwell, photons=photons, trials=trials, seconds=seconds, **keywords
        )


def compensate(
    bench: BenchSource,
    target: StateLike,
    *,
    hold: bool = False,
    tolerance: float | None = None,
    dwell: float | str | None = None,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | str | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> CompensateResult:
    """Turn the compensator to a target, as `Lab.compensate` does. An endless hold is shown by default."""
    keywords.setdefault("progress", hold and photons is None and trials is None and seconds is None)
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.compensate(
            target,
            hold=hold,
            tolerance=tolerance,
            dwell=dwell,
            photons=photons,
            trials=trials,
            seconds=seconds,
            **keywords,
        )

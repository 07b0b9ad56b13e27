"""`labctl.process`: the command of the same name, for scripts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Unpack

from labctl.api.commands import one_job
from labctl.api.workbench import RunKeywords

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from labctl.analysis.process import ProcessResult
    from labctl.bench.file import BenchSource


def process(
    bench: BenchSource,
    *,
    target: ArrayLike | None = None,
    design: str | None = None,
    loss: str | None = None,
    dwell: float | str | None = None,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | str | None = None,
    target_infidelity: float | None = None,
    dry_run: bool = False,
    **keywords: Unpack[RunKeywords],
) -> ProcessResult:
    """Measure the channel between a bench's preparation and its analyser, as `Lab.process` does.

    Ctrl-C raises `KeyboardInterrupt`, whose attribute `result` holds the result so far.
    """
    with one_job(bench, dry_run, keywords.get("seed")) as lab:
        return lab.process(
            target=target,
            design=design,
            loss=loss,
            dwell=dwell,
            photons=photons,
            trials=trials,
            seconds=seconds,
            target_infidelity=target_infidelity,
            **keywords,
        )

"""The measuring commands as functions. Each opens the bench, does one job of `Lab`, and closes it.

`run` was released with `state`, `seed` and `out` in its signature, so it cannot take them as `RunKeywords`.
"""

from __future__ import annotations

from contextlib import closing
from typing import TYPE_CHECKING, Any

from labctl.api.lab import Lab
from labctl.base.errors import Interrupted
from labctl.bench.file import load_bench

if TYPE_CHECKING:
    from labctl.analysis.result import Result
    from labctl.api.watching import ShowProgress
    from labctl.api.workbench import PathLike
    from labctl.base.states import StateLike
    from labctl.bench.file import BenchSource
    from labctl.bench.pointing import Setting
    from labctl.designs.protocol import Design
    from labctl.lab.single_steps import Position


def one_job(bench: BenchSource | None, dry_run: bool, seed: int | None = None) -> closing[Lab]:
    """Return a silent `Lab` that opens only once the job's options have been checked."""
    return closing(Lab(bench, dry_run=dry_run, seed=seed, progress=False))


def run(
    bench: BenchSource | None = None,
    *,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | str | None = None,
    target_infidelity: float | None = None,
    design: str | Design = "aif",
    estimator: str = "mle",
    per_trial: int | None = None,
    dry_run: bool = False,
    state: StateLike | None = None,
    target: StateLike | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    label: str | None = None,
    note: str | None = None,
    progress: ShowProgress = False,
    watch: bool = False,
) -> Result:
    """Do adaptive tomography on a bench, given as a file or a dictionary; with none, on a simulated one.

    Ctrl-C returns the result so far. A run that fails raises `RunError`, which carries that result.
    """
    with one_job(bench, dry_run, seed) as lab:
        try:
            return lab.run(
                photons=photons,
                trials=trials,
                seconds=seconds,
                target_infidelity=target_infidelity,
                design=design,
                estimator=estimator,
                per_trial=per_trial,
                state=state,
                target=target,
                out=out,
                label=label,
                note=note,
                progress=progress,
                watch=watch,
            )
        except Interrupted as stopped:
            result: Result = stopped.result
            return result


def resume(
    run: PathLike,
    *,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | str | None = None,
    target_infidelity: float | None = None,
    bench: BenchSource | None = None,
    design: Design | None = None,
    progress: ShowProgress = False,
    watch: bool = False,
) -> Any:
    """Continue a stopped or killed run of any experiment, and return its result, after Ctrl-C too.

    Limits count from the run's start, and replace the old ones if given. `bench` gives new ports, or
    functions that were given as objects. `design` is needed only if the run used one of your own.
    """
    from labctl.api.resuming import continue_run

    limits = {
        "photons": photons,
        "trials": trials,
        "seconds": seconds,
        "target_infidelity": target_infidelity,
    }
    try:
        return continue_run(
            run, limits, None if bench is None else load_bench(bench), design, progress, watch
        )
    except Interrupted as stopped:
        return stopped.result


def move(
    bench: BenchSource,
    setting: Setting | None = None,
    *,
    prepare: StateLike | float | None = None,
    dry_run: bool = False,
) -> Position:
    """Turn the mounts to a setting, or prepare a state, and leave them there, as `Lab.move` does."""
    with one_job(bench, dry_run) as lab:
        return lab.move(setting, prepare=prepare)

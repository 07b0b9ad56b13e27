"""`labctl.run` and `labctl.resume`: the commands of the same names, for scripts."""

import os

from labctl.analysis.result import Result
from labctl.base.states import StateLike
from labctl.bench.file import BenchSource, built_in_bench, load_bench
from labctl.designs.protocol import Design
from labctl.lab import session
from labctl.records.folder import RunFolder


def run(
    bench: BenchSource | None = None,
    *,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | None = None,
    target_infidelity: float | None = None,
    design: str | Design = "aif",
    estimator: str = "mle",
    per_trial: int | None = None,
    dry_run: bool = False,
    state: StateLike | None = None,
    target: StateLike | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Result:
    """Do adaptive tomography on a bench, given as a file or a dictionary; with none, on a simulated one.

    Ctrl-C returns the result so far. A run that fails raises `RunError`, which carries that result.
    """
    header = session.plan_run(
        built_in_bench() if bench is None else load_bench(bench),
        dry_run=dry_run or bench is None,
        photons=photons,
        trials=trials,
        seconds=seconds,
        target_infidelity=target_infidelity,
        design=design,
        estimator=estimator,
        per_trial=per_trial,
        state=state,
        target=target,
        seed=seed,
    )
    return session.start(header, out, design=None if isinstance(design, str) else design)


def resume(
    run: str | os.PathLike[str],
    *,
    photons: int | None = None,
    trials: int | None = None,
    seconds: float | None = None,
    target_infidelity: float | None = None,
    bench: BenchSource | None = None,
    design: Design | None = None,
) -> Result:
    """Continue a stopped or killed run. Limits count from its start, and replace the old ones if given.

    `bench` gives new ports; `design` is needed only if the run used one of your own.
    """
    limits = {
        "photons": photons,
        "trials": trials,
        "seconds": seconds,
        "target_infidelity": target_infidelity,
    }
    moved = None if bench is None else load_bench(bench)
    return session.resume(RunFolder.existing(run), limits, bench=moved, design=design)

"""`labctl run`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options


def run(
    bench: Annotated[Path | None, typer.Argument(help="A bench file; with none, a simulated bench.")] = None,
    photons: options.Photons = None,
    trials: options.Trials = None,
    seconds: options.Seconds = None,
    target_infidelity: options.TargetInfidelity = None,
    design: Annotated[
        str,
        typer.Option(metavar="NAME", help="How settings are chosen: aif, ahs, xyz, urs, ... or my.py:Name."),
    ] = "aif",
    estimator: options.Estimator = None,
    per_trial: Annotated[
        int | None, options.count_option("Choose a new setting every N photons; 1 is the paper's scheme.")
    ] = None,
    dry_run: options.DryRun = False,
    state: Annotated[
        str | None,
        typer.Option("--state", metavar="STATE", help="The state to simulate: D, R:0.9, 0.6,0,0.8 or phi+."),
    ] = None,
    target: options.Target = None,
    seed: options.Seed = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder; by default under runs/.")
    ] = None,
    watch: options.Watch = False,
    as_json: options.AsJson = False,
) -> None:
    """Measure a polarization state adaptively. With no limit given, count 100,000 photons."""
    from labctl.bench.file import built_in_bench, load_bench

    described = built_in_bench() if bench is None else load_bench(bench)

    from labctl.cli.live import follow
    from labctl.lab import session

    header = session.plan_run(
        described,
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
    follow(lambda watcher: session.start(header, out, watcher=watcher), watch=watch, as_json=as_json)

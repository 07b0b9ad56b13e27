"""`labctl resume`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options


def resume(
    run: Annotated[Path, typer.Argument(help="The run's folder.")],
    photons: options.Photons = None,
    trials: options.Trials = None,
    seconds: options.Seconds = None,
    target_infidelity: options.TargetInfidelity = None,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The bench file, if its ports have changed.")
    ] = None,
    watch: options.Watch = False,
    as_json: options.AsJson = False,
) -> None:
    """Continue a stopped or killed run. New limits count from its start, and replace the old ones."""
    from labctl.bench.file import load_bench
    from labctl.cli.live import follow
    from labctl.lab import session
    from labctl.records.folder import RunFolder

    folder = RunFolder.existing(run)
    moved = None if bench is None else load_bench(bench)
    limits = {
        "photons": photons,
        "trials": trials,
        "seconds": seconds,
        "target_infidelity": target_infidelity,
    }
    follow(
        lambda watcher: session.resume(folder, limits, bench=moved, watcher=watcher),
        watch=watch,
        as_json=as_json,
    )

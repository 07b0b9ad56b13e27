"""`labctl resume`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options


def resume(
    run: Annotated[
        Path, typer.Argument(metavar="RUN", help="The run's folder, or the file of a calibration.")
    ],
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
    from labctl.api.resuming import continue_run
    from labctl.bench.file import load_bench
    from labctl.cli.measuring import print_outcome

    moved = None if bench is None else load_bench(bench)
    limits = {
        "photons": photons,
        "trials": trials,
        "seconds": seconds,
        "target_infidelity": target_infidelity,
    }
    print_outcome(lambda: continue_run(run, limits, moved, None, True, watch), as_json)

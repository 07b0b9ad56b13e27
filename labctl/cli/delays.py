"""`labctl delays`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options


def delays(
    source: Annotated[
        Path, typer.Argument(metavar="BENCH|FILE", help="A bench file, or a file of time tags.")
    ],
    range_ns: Annotated[
        float | None, typer.Option(metavar="X", help="How far to search on either side; 5000 ns by default.")
    ] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="LIST", help="In a file, the channels to search, such as 1,3.")
    ] = None,
    seconds: Annotated[
        float | None, options.time_option("The longest time to spend on the bench; 20 s by default.")
    ] = None,
    dry_run: options.DryRun = False,
    state: options.State = None,
    seed: options.Seed = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="For a bench, a new run folder. For a file, the plot or its folder."
        ),
    ] = None,
    label: options.Label = None,
    note: options.Note = None,
    watch: options.Watch = False,
    as_json: options.AsJson = False,
) -> None:
    """Find each pair's coincidence peak, the best window and the pump's rate, for the bench file."""
    from labctl.api import delays as api
    from labctl.cli.measuring import print_outcome

    print_outcome(
        lambda: api.delays(
            source,
            range_ns=range_ns,
            channels=channels,
            seconds=seconds,
            dry_run=dry_run,
            state=state,
            seed=seed,
            out=out,
            label=label,
            note=note,
            progress=True,
            watch=watch,
        ),
        as_json,
    )

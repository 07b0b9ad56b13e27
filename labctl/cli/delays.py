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
        float | None,
        typer.Option(
            metavar="X", help="The largest delay to look for, in either direction. The default is 5000 ns."
        ),
    ] = None,
    channels: Annotated[
        str | None, typer.Option(metavar="LIST", help="In a file, the channels to search, such as 1,3.")
    ] = None,
    tick_ps: Annotated[
        float | None,
        typer.Option(metavar="X", help="The unit of a file's times, if the file does not give it."),
    ] = None,
    seconds: Annotated[
        float | None, options.time_option("The longest time to spend on the bench. The default is 20 s.")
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
    """Find the delays between the detectors, the best coincidence window and the pump's repetition rate."""
    from labctl.api import delays as api
    from labctl.cli.measuring import print_outcome

    print_outcome(
        lambda: api.delays(
            source,
            range_ns=range_ns,
            channels=channels,
            tick_ps=tick_ps,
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

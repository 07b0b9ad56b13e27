"""`labctl bell`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options


def bell(
    bench: options.Bench,
    target: Annotated[
        str | None,
        typer.Option(metavar="STATE", help="Use the best settings for this state. The default is phi+."),
    ] = None,
    source: Annotated[
        Path | None,
        typer.Option(
            "--from",
            metavar="RUN",
            help="Use the best settings for the state that this run or file of counts measured.",
        ),
    ] = None,
    dwell: Annotated[
        float | None,
        options.time_option(
            "The time to count at each setting. By default it is 1 s, or follows from the limit."
        ),
    ] = None,
    no_swap: Annotated[
        bool,
        typer.Option(
            "--no-swap",
            help="Do not repeat each setting with the two outcomes exchanged. This is faster, but assumes "
            "that an arm's two detectors are equally efficient.",
        ),
    ] = False,
    photons: options.Photons = None,
    seconds: options.Seconds = None,
    dry_run: options.DryRun = False,
    state: options.State = None,
    seed: options.Seed = None,
    out: options.Out = None,
    label: options.Label = None,
    note: options.Note = None,
    watch: options.Watch = False,
    as_json: options.AsJson = False,
) -> None:
    """Test the CHSH inequality with fresh counts, at the best settings that the arms can reach."""
    from labctl.api import daily
    from labctl.cli.measuring import print_outcome

    print_outcome(
        lambda: daily.bell(
            bench,
            target=target,
            source=source,
            dwell=dwell,
            no_swap=no_swap,
            photons=photons,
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

"""`labctl run`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli import options


def run(
    bench: Annotated[
        Path | None,
        typer.Argument(
            metavar="BENCH",
            help="The file that describes your bench. Without one, a perfect bench is simulated.",
        ),
    ] = None,
    photons: options.Photons = None,
    trials: options.Trials = None,
    seconds: options.Seconds = None,
    target_infidelity: options.TargetInfidelity = None,
    design: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="The rule that chooses the settings: aif adapts them to the counts so far, xyz uses the "
            "bases H/V, D/A and R/L, and my.py:Name is a rule of your own.",
        ),
    ] = "aif",
    estimator: options.Estimator = None,
    per_trial: Annotated[
        int | None,
        options.count_option("Choose a new setting after every N photons, however long the moves take."),
    ] = None,
    dry_run: options.DryRun = False,
    state: options.State = None,
    target: options.Target = None,
    seed: options.Seed = None,
    out: options.Out = None,
    label: options.Label = None,
    note: options.Note = None,
    watch: options.Watch = False,
    as_json: options.AsJson = False,
) -> None:
    """Measure a polarization state adaptively. With no limit given, count 100,000 photons."""
    from labctl.api.commands import one_job
    from labctl.cli.measuring import print_outcome

    with one_job(bench, dry_run, seed) as lab:
        print_outcome(
            lambda: lab.run(
                photons=photons,
                trials=trials,
                seconds=seconds,
                target_infidelity=target_infidelity,
                design=design,
                estimator=estimator or "mle",
                per_trial=per_trial,
                state=state,
                target=target,
                out=out,
                label=label,
                note=note,
                progress=True,
                watch=watch,
            ),
            as_json,
        )

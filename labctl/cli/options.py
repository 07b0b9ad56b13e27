"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.durations import parse_seconds


def _whole_number(text: str) -> int:
    """Read 100000, 100_000 or 1e5."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a whole number, such as 100000 or 1e5.")


def count_option(description: str, panel: str | None = None) -> object:
    """Declare an option that takes a whole number, which may be written as 1e5."""
    return typer.Option(parser=_whole_number, metavar="N", help=description, rich_help_panel=panel)


def _time(text: str) -> object:
    try:
        return parse_seconds(text)
    except ValueError as error:
        raise typer.BadParameter(f"{error}.") from None


def time_option(description: str, panel: str | None = None) -> object:
    """Declare an option that takes a time in seconds, or with a unit as in 5min."""
    return typer.Option(parser=_time, metavar="T", help=description, rich_help_panel=panel)


_LIMITS = "Stop at whichever comes first"

Photons = Annotated[int | None, count_option("The number of photons or pairs to count.", _LIMITS)]
Trials = Annotated[
    int | None, count_option("The number of trials. A trial is one interval of counting.", _LIMITS)
]
Seconds = Annotated[
    float | None,
    time_option("The time that the run may take, including moves, such as 90, 5min or 2h.", _LIMITS),
]
TargetInfidelity = Annotated[
    float | None,
    typer.Option(
        metavar="X",
        help="The precision to reach, as the expected infidelity (1 - fidelity) between the result and the "
        "true state, such as 1e-4.",
        rich_help_panel=_LIMITS,
    ),
]
Estimator = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="How to estimate the state: mle (maximum likelihood, the default), hedged (the same, but "
        "never exactly pure) or bayes (the Bayesian estimate).",
    ),
]
Target = Annotated[
    str | None,
    typer.Option(
        metavar="STATE",
        help="Report the fidelity to this state: a name such as R or phi+, or a Bloch vector such as "
        "0.6,0,0.8.",
    ),
]
Seed = Annotated[
    int | None,
    typer.Option(
        min=0, metavar="N", help="The seed of the random numbers. The same seed repeats a simulation exactly."
    ),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Simulate the bench, and touch no instrument.")]
State = Annotated[
    str | None,
    typer.Option(
        "--state",
        metavar="STATE",
        help="The state that a dry run simulates: a name such as D or phi+, R:0.9 for R with 10 % white "
        "noise, or a Bloch vector such as 0.6,0,0.8.",
    ),
]
Out = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="A new folder for the run. By default it is made under runs/."),
]
Label = Annotated[
    str | None, typer.Option(metavar="TEXT", help="A short name for the run, such as the sample's.")
]
Note = Annotated[str | None, typer.Option(metavar="TEXT", help="Anything to remember about the run.")]
Bench = Annotated[
    Path, typer.Argument(metavar="BENCH", help="The file that describes your bench. labctl init writes one.")
]
Watch = Annotated[bool, typer.Option("--watch", help="Follow the run in the browser too.")]
AsJson = Annotated[
    bool, typer.Option("--json", help="Print the result as one JSON object, and nothing else.")
]

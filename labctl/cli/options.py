"""Options that several commands share."""

from typing import Annotated

import typer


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


_LIMITS = "Stop at whichever comes first"

Photons = Annotated[int | None, count_option("Photons or pairs to count.", _LIMITS)]
Trials = Annotated[int | None, count_option("Trials (gates) to take.", _LIMITS)]
Seconds = Annotated[
    float | None,
    typer.Option(metavar="T", help="Time on the bench, moves included.", rich_help_panel=_LIMITS),
]
TargetInfidelity = Annotated[
    float | None,
    typer.Option(
        metavar="X", help="Expected infidelity to reach, as soon as possible.", rich_help_panel=_LIMITS
    ),
]
Estimator = Annotated[str | None, typer.Option(metavar="NAME", help="mle (the default), hedged or bayes.")]
Target = Annotated[
    str | None, typer.Option(metavar="STATE", help="Report the fidelity to this state: R, 0.6,0,0.8 or phi+.")
]
Seed = Annotated[int | None, typer.Option(min=0, metavar="N", help="Seed, to repeat a simulation exactly.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Simulate the bench, and open no port.")]
Watch = Annotated[bool, typer.Option("--watch", help="Follow the run in the browser too.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

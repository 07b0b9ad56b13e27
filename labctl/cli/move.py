"""`labctl move`."""

import math
from typing import Annotated

import typer

from labctl.cli import options
from labctl.cli.output import print_json, stdout
from labctl.reports.console import grid


def move(
    bench: options.Bench,
    setting: Annotated[
        str | None,
        typer.Argument(
            metavar="SETTING",
            help="A state for each arm (H, or HD), angles of linear polarization (22.5, or 0,45), or mount "
            "readings (hwp=22.5, or arm2.hwp=22.5,arm2.qwp=0).",
        ),
    ] = None,
    prepare: Annotated[
        str | None,
        typer.Option(metavar="STATE", help="Turn the preparation's plates so that they make this state."),
    ] = None,
    dry_run: options.DryRun = False,
    as_json: options.AsJson = False,
) -> None:
    """Turn the plates so that each arm transmits the state that you name, and leave them there."""
    from labctl.api import commands

    position = commands.move(bench, setting, prepare=prepare, dry_run=dry_run)
    if as_json:
        print_json(position.to_dict())
        return
    rows = [
        (role, "not known" if math.isnan(angle_deg) else f"{angle_deg:z8.3f}°")
        for role, angle_deg in position.angles_deg.items()
    ]
    states = [("Prepared", position.prepared)] if position.prepared else []
    states += [(f"Arm {number} transmits", axis) for number, axis in enumerate(position.axes, 1)]
    states = [(name, bloch) for name, bloch in states if not math.isnan(sum(bloch))]
    rows += [(name, "Bloch vector " + ", ".join(f"{part:+z.3f}" for part in bloch)) for name, bloch in states]
    stdout.print(grid(rows))

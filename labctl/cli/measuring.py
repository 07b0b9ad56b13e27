"""End a measuring command: print its result however the run ended, and exit with its status."""

from collections.abc import Callable
from typing import Any

import typer

from labctl.base.errors import Interrupted, RunError
from labctl.cli.output import print_error
from labctl.cli.summary import print_result


def print_outcome(measure: Callable[[], Any], as_json: bool) -> None:
    """Carry out a run, and print what it found."""
    try:
        result = measure()
    except Interrupted as stopped:
        result = stopped.result
    except RunError as error:
        if error.result is None:
            raise
        print_result(error.result, as_json)
        print_error(str(error))
        raise typer.Exit(1) from None
    print_result(result, as_json)
    if result.run and result.run.status == "interrupted":
        raise typer.Exit(130)

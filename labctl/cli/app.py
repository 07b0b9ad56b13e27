"""The commands, and the one place where errors become messages and exit codes."""

import functools
import importlib
from collections.abc import Callable
from typing import Annotated, Any

import typer

from calibration.errors import CalibrationError
from drivers.errors import InstrumentError, SettingsError
from labctl.base.errors import InputError, RunError
from labctl.base.version import __version__
from labctl.cli.output import print_error, print_json

# Each is the function of that name in the module of that name.
COMMANDS = {
    "Measure": ("run", "resume", "calibrate"),
    "Set up a bench": ("init", "check", "emulate"),
    "Look at results": ("analyze", "report", "watch", "export"),
    "Plan": ("study",),
}

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"labctl {__version__}")
        raise typer.Exit


@app.callback()
def _labctl(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Adaptive polarization tomography. Try `labctl run`, which needs no hardware."""


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            return command(**arguments)
        except (InputError, SettingsError, CalibrationError) as error:
            message, code = str(error), 2
        except (InstrumentError, RunError) as error:
            message, code = str(error), 1
        except BrokenPipeError:
            raise
        except OSError as error:
            message, code = f"{error.filename or 'A file or port'}: {error.strerror or error}.", 1
        except KeyboardInterrupt:
            message, code = "Interrupted.", 130
        print_error(message)
        if arguments.get("as_json"):
            print_json({"error": message})
        raise typer.Exit(code)

    return guarded


for _panel, _names in COMMANDS.items():
    for _name in _names:
        _command = getattr(importlib.import_module(f"labctl.cli.{_name}"), _name)
        app.command(_name, rich_help_panel=_panel)(_with_exit_codes(_command))

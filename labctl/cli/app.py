"""The parser of the commands, and the one place where errors become messages and exit codes."""

import functools
import importlib
from collections.abc import Callable, Collection
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from labctl.base.errors import InputError, RunError
from labctl.base.version import __version__
from labctl.cli.overview import SUMMARY, commands
from labctl.experiments import EXPERIMENTS


class _BareFlags:
    """Keeps Python's types out of the help: <bool> after a flag reads as if it took a value."""

    def get_params(self, ctx: Any) -> Any:
        parameters = super().get_params(ctx)  # type: ignore[misc]
        for each in parameters:
            if getattr(each, "is_flag", False):
                each.metavar = ""
            elif each.param_type_name == "argument":
                each.display_type_rich = lambda ctx: None
        return parameters


class _Command(_BareFlags, TyperCommand):
    pass


class _Group(_BareFlags, TyperGroup):
    pass


def make_app(needed: Collection[str] | None = None) -> typer.Typer:
    """Return the command line. Commands that are not `needed` are only listed, and so not imported."""
    app = typer.Typer(cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help=SUMMARY)(_labctl)
    for panel, summaries in commands().items():
        for name, summary in summaries.items():
            command = _with_exit_codes(_command(name)) if needed is None or name in needed else lambda: None
            app.command(name, cls=_Command, short_help=summary, rich_help_panel=panel)(command)
    return app


def _command(name: str) -> Callable[..., None]:
    if name in EXPERIMENTS and EXPERIMENTS[name].summary:
        from labctl.cli.experiment import experiment_command

        return experiment_command(name)
    command: Callable[..., None] = getattr(importlib.import_module(f"labctl.cli.{name}"), name)
    return command


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"labctl {__version__}")
        raise typer.Exit


def _labctl(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Take the options that come before a command."""


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    from calibration.errors import CalibrationError
    from drivers.errors import InstrumentError, SettingsError
    from labctl.cli.output import print_error, print_json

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

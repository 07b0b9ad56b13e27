"""The errors that labctl raises for its users to read."""

from typing import Any


class InputError(ValueError):
    """A file, option or argument cannot be used. The message gives the place and the fix."""


class RunError(Exception):
    """A run could not go on."""

    result: Any = None
    """What the trials up to then give, if the run had begun. Its type is that of the experiment's result."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a run, whose trials and result are saved."""

    result: Any = None
    """What the trials up to then give."""

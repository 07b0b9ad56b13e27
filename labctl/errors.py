"""The errors that labctl raises for its users to read."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from labctl.analysis.result import Result


class InputError(ValueError):
    """A file, option or argument cannot be used. The message gives the place and the mend."""


class RunError(Exception):
    """A run could not go on."""

    result: Result | None = None
    """What the trials up to then give, if the run had begun."""

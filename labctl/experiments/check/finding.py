"""One line of what `labctl check` reports."""

from typing import Literal, NamedTuple

Status = Literal["ok", "warning", "problem"]


class Finding(NamedTuple):
    """Something that works, is doubtful, or would spoil a run."""

    subject: str
    """A device's role, "ports", "light" or "calibration"."""
    status: Status
    message: str

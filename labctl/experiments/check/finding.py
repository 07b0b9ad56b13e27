"""One line of what `labctl check` reports."""

from typing import Literal, NamedTuple

from labctl.base.remarks import Remark

Status = Literal["ok", "warning", "problem"]


class Finding(NamedTuple):
    """Something that works, is doubtful, or would spoil a run."""

    subject: str
    """A device's role, "ports", "light" or "calibration"."""
    status: Status
    message: str
    """For a warning, a `Remark`."""

    @property
    def remark(self) -> Remark:
        """The subject and the message, with the latter's code."""
        return Remark(getattr(self.message, "code", "other"), self.message).about(self.subject)

"""What a user can ask of tracking."""

from typing import Any

from pydantic import Field

from labctl.records.options import Options, Seconds


class TrackOptions(Options):
    """The options of `labctl track`."""

    target: Any = Field(None, title="STATE", description="Also follow the fidelity to this state.")
    dwell: Seconds | None = Field(
        None,
        title="T",
        description="The time to count at each setting. By default it follows from the speed of the drift.",
    )

    @property
    def open_ended(self) -> bool:
        """Without a limit, tracking goes on until Ctrl-C."""
        return not self.limited

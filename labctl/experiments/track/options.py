"""What a user can ask of tracking."""

from typing import Any

from labctl.base.options import OpticsOptions, OptionalSeconds, option
from labctl.records.options import Options


class TrackOptions(Options, OpticsOptions):
    """The options of `labctl track`."""

    target: Any = option("STATE", "Also follow the fidelity to this state.", default=None)
    dwell: OptionalSeconds = option(
        "T",
        "The time to count at each setting. By default it follows from the drift, the light and the time of "
        "a move.",
        default=None,
    )

    @property
    def open_ended(self) -> bool:
        """Without a limit, tracking goes on until Ctrl-C."""
        return not self.limited

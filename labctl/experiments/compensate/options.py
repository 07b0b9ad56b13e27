"""What a user can ask of compensation."""

from typing import Annotated, Any

from pydantic import Field

from labctl.records.options import Options, Seconds


class CompensateOptions(Options):
    """The options of `labctl compensate`."""

    target: Any = Field(
        None,
        title="STATE",
        description="The state that should reach the analysers, such as H or phi+. You must give it.",
    )
    hold: bool = Field(False, description="Go on correcting as the fibre drifts, until a limit or Ctrl-C.")
    tolerance: Annotated[float, Field(ge=1e-5, le=0.1)] = Field(
        0.002,
        title="X",
        description="How far the fidelity may lie below the best possible. The default is 0.002.",
    )
    dwell: Seconds | None = Field(
        None,
        title="T",
        description="The time to count at each setting. By default it follows from the tolerance.",
    )

    @property
    def open_ended(self) -> bool:
        """Without a limit, a hold goes on until Ctrl-C."""
        return self.hold and not self.limited

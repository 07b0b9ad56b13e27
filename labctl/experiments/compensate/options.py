"""What a user can ask of compensation."""

from typing import Any

from labctl.base.options import OpticsOptions, OptionalSeconds, option
from labctl.records.options import Options


class CompensateOptions(Options, OpticsOptions):
    """The options of `labctl compensate`."""

    target: Any = option(
        "STATE",
        "The state that should reach the analysers, such as H or phi+. You must give it.",
        default=None,
        kw_only=False,
    )
    hold: bool = option("", "Go on correcting as the fibre drifts, until a limit or Ctrl-C.", default=False)
    tolerance: float = option(
        "X",
        "How far the fidelity may lie below the best possible. The default is 0.002, and a tenth of it needs "
        "ten times the photons.",
        default=0.002,
        ge=1e-5,
        le=0.1,
    )
    dwell: OptionalSeconds = option(
        "T",
        "The time to count at each setting, which outside a hold is at most 5 s. By default it follows from "
        "the tolerance.",
        default=None,
    )

    @property
    def open_ended(self) -> bool:
        """Without a limit, a hold goes on until Ctrl-C."""
        return self.hold and not self.limited

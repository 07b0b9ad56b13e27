"""What a user can ask of a calibration sweep."""

from typing import Any, ClassVar

from calibration.file import Calibration
from labctl.records.options import Options


class SweepOptions(Options):
    """The options of `labctl calibrate`. Its `photons` are for each arm."""

    limits: ClassVar[tuple[str, ...]] = ("photons",)

    input: Any
    """The known light, or "dark"."""
    earlier: dict[str, Any] | None = None
    """A copy of the calibration to which this sweep is added."""
    file: str | None = None
    """The name of the calibration file, which lies beside the run's folder."""

    @property
    def earlier_calibration(self) -> Calibration | None:
        """The calibration to which this sweep is added."""
        return Calibration.from_dict(self.earlier, "The calibration in run.json") if self.earlier else None

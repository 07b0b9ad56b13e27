"""What a user can ask of a calibration sweep."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from calibration.file import Calibration
from labctl.records.options import Options


class SweepOptions(Options):
    """The options of `labctl calibrate`. Its `photons` are for each arm."""

    limits: ClassVar[tuple[str, ...]] = ("photons", "seconds", "target_infidelity")

    input: Any
    """The known light, or "dark"."""
    target_infidelity: Annotated[float, Field(gt=0, lt=1)] | None = None
    """What the calibration's uncertainty may add to the infidelity of a typical result."""
    earlier: dict[str, Any] | None = None
    """A copy of the calibration to which this sweep is added."""
    file: str | None = None
    """The name of the calibration file, which lies beside the run's folder."""

    @property
    def has_goal(self) -> bool:
        """Whether a precision or a time is asked for, which only a planned sweep can meet."""
        return bool(self.target_infidelity or self.seconds)

    @property
    def earlier_calibration(self) -> Calibration | None:
        """The calibration to which this sweep is added."""
        return Calibration.from_dict(self.earlier, "The calibration in run.json") if self.earlier else None

"""What a user can ask of a calibration sweep."""

from typing import Annotated, Any, ClassVar

from pydantic import Field

from calibration.file import Calibration
from labctl.base.options import OptionalCount, option
from labctl.records.options import LIMITS, OptionalInfidelity, Options


class SweepOptions(Options):
    """Those options of `labctl calibrate` that a sweep's run keeps."""

    limits: ClassVar[tuple[str, ...]] = ("photons", "seconds", "target_infidelity")

    input: Any = option(
        "STATE",
        "The known state of the light that you send in, as a name or a Bloch vector. The first must be "
        "mostly linear, such as H, or HH for pairs. With --from, you can then add D, R or dark (a blocked "
        "beam).",
        default=None,
        kw_only=False,
    )
    input_extinction: Annotated[float | None, Field(ge=10, le=1e9)] = option(
        "RATIO",
        "The extinction ratio of the polarizer that makes that light, such as 1e5. Without it, labctl cannot "
        "tell impure light from a leaking splitter, and the purity of later results is less certain.",
        default=None,
    )
    photons: OptionalCount = option(
        "N",
        "The number of photons to count in each arm. With no limit, a sweep is as precise as 1e7 photons "
        "allow, or 5 s at each of 72 settings if that gives fewer.",
        default=None,
        panel=LIMITS,
    )
    target_infidelity: OptionalInfidelity = option(
        "X",
        "Stop once the calibration's uncertainty adds no more than this to the infidelity of a typical "
        "result. For pairs it is the sum of both arms.",
        default=None,
        panel=LIMITS,
    )
    earlier: dict[str, Any] | None = option(default=None, init=False)
    """A copy of the calibration to which this sweep is added."""
    file: str | None = option(default=None, init=False)
    """The name of the calibration file, which lies beside the run's folder."""

    @property
    def has_goal(self) -> bool:
        """Whether a precision or a time is asked for, which only a planned sweep can meet."""
        return bool(self.target_infidelity or self.seconds)

    @property
    def earlier_calibration(self) -> Calibration | None:
        """The calibration to which this sweep is added."""
        return Calibration.from_dict(self.earlier, "The calibration in run.json") if self.earlier else None

"""Zero a power meter while a person blocks the beam, and judge afterwards whether it was blocked."""

from collections.abc import Callable, Sequence

from drivers.errors import InstrumentError
from drivers.protocols import Counter, Reading, Zeroable
from labctl.base.remarks import Remark
from labctl.experiments.check.finding import Finding

_LARGEST_OFFSET = 0.01  # as a share of the brightest reading


def zero_meter(counter: Counter, ask: Callable[[str], str]) -> float:
    """Have the beam blocked, zero the meter and have the beam let through. Return the offset removed."""
    if not isinstance(counter, Zeroable):
        raise InstrumentError(f"The {counter.identity.model} cannot be zeroed by labctl. Leave out --zero.")
    _wait_for_person(ask, "Block the beam, then press Enter to zero the power meter.")
    try:
        offset_w = counter.zero()
    except InstrumentError:
        _wait_for_person(ask, "Zeroing failed. Unblock the beam, then press Enter.")
        raise
    _wait_for_person(ask, "The meter is zeroed. Unblock the beam, then press Enter.")
    return offset_w


def judge_offset(offset_w: float, gates: Sequence[Reading]) -> Finding:
    """Doubt an offset that is not small beside the light, as when the beam was never blocked."""
    brightest_w = max((watts for gate in gates for watts in gate.singles.values()), default=0.0)
    if gates and offset_w > _LARGEST_OFFSET * max(brightest_w, 0.0):
        message = Remark(
            "meter_zero",
            f"Zeroing removed {offset_w:.3g} W, which is more than {_LARGEST_OFFSET:.0%} of the brightest "
            "reading. If the beam was not fully blocked, zero the meter again.",
        )
        return Finding("counter", "warning", message)
    return Finding("counter", "ok", f"zeroed, which removed an offset of {offset_w:.3g} W")


def _wait_for_person(ask: Callable[[str], str], question: str) -> None:
    try:
        ask(question)
    except InstrumentError as error:
        raise InstrumentError(
            "Zeroing needs a person at the terminal to block and unblock the beam, but the input has ended."
        ) from error

"""Replies of the Newport SMC100 and CONEX controllers as text, after the SMC100 manual."""

import re
from typing import Literal, NamedTuple

AGP_MOTION_TIMEOUT = 0x20
"""The only fault bit of the CONEX-AGP whose meaning is known."""

State = Literal["not referenced", "configuration", "homing", "moving", "ready", "disabled"]
_STATES: dict[State, tuple[int, ...]] = {
    "not referenced": tuple(range(0x0A, 0x12)),
    "configuration": (0x14,),
    "homing": (0x1E, 0x1F),
    "moving": (0x28, 0x46, 0x47),
    "ready": tuple(range(0x32, 0x39)),
    "disabled": tuple(range(0x3C, 0x40)),
}
_FAULT_BITS = (
    "negative end of run",
    "positive end of run",
    "peak current",
    "RMS current",
    "short circuit",
    "following error",
    "homing timeout",
    "wrong stage",
    "low supply voltage",
    "over 80 W",
)
_REFUSALS = {
    "A": "unknown command",
    "B": "bad address",
    "C": "bad parameter",
    "D": "not allowed",
    "E": "already homing",
    "F": "unknown stage",
    "G": "target beyond the limits",
    "H": "not referenced",
    "I": "in configuration",
    "J": "disabled",
    "K": "already referenced",
    "L": "homing",
    "M": "moving",
    "N": "outside the software limits",
    "S": "communication timeout",
    "U": "EEPROM error",
    "V": "execution error",
}


class Smc100Status(NamedTuple):
    """The reply to `TS`. Reading it clears the fault bits."""

    faults: int
    state: State


def decode_status(value: str) -> Smc100Status | None:
    """Read the six hex digits of `TS`, or return `None` if they are malformed or name no state."""
    if re.fullmatch("[0-9A-F]{6}", value):
        for state, codes in _STATES.items():
            if int(value[4:], 16) in codes:
                return Smc100Status(int(value[:4], 16), state)
    return None


def decode_version(value: str) -> tuple[str, str] | None:
    """Return the controller and its firmware from the reply to `VE`, or `None` for another device."""
    found = re.match(r"(CONEX-[A-Z]+|SMC)\D*(\S*)", re.sub(r"\. +(?=[0-9])", ".", value))
    return (found[1].replace("SMC", "SMC100"), found[2]) if found else None


def describe_status(status: Smc100Status, *, is_agp: bool) -> str:
    """Put a state and its fault bits into words. The bits of a CONEX-AGP have meanings of their own."""
    if not status.faults:
        return status.state
    if is_agp:
        names = "motion time-out" if status.faults & AGP_MOTION_TIMEOUT else ""
    else:
        names = ", ".join(name for bit, name in enumerate(_FAULT_BITS) if status.faults >> bit & 1)
    return f"{status.state}, with fault bits {status.faults:04X}" + (f" ({names})" if names else "")


def describe_refusal(letter: str) -> str:
    """Put the reply to `TE` into words."""
    return _REFUSALS.get(letter, f"error {letter!r}")

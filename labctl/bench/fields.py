"""The names of a trial's fields in `trials.jsonl`. They are part of the format and never change."""

from functools import cache
from typing import NamedTuple

from calibration.elements import unit_of
from drivers.controls import Unit
from drivers.protocols import Coincidence, Reading
from labctl.inference.subspace import full_space

VOID_FROM = "void_from"
"""Only on a gate that found the beam blocked: the first trial that the blockage may have spoilt."""


class ArmFields(NamedTuple):
    """The fields of one arm. On a two-photon bench they start with arm1_ or arm2_."""

    wanted: tuple[str, ...]
    commanded: tuple[str, ...]
    read_back: tuple[str, ...]
    measured: tuple[str, ...]
    travel: tuple[str, ...]
    """How far each mount has turned since it last reversed. Runs of format 1 lack these."""


@cache
def mount_fields(role: str, arms: int, unit: Unit = "deg") -> tuple[str, str]:
    """Return the fields of the angle or voltage that an element was sent to, and of the one read back.

    They are named after its role, such as arm2.hwp or preparation.qwp. A lone arm's own name is left out.
    """
    name = (role.removeprefix("arm1.") if arms == 1 else role).replace(".", "_")
    return f"{name}_commanded_{unit}", f"{name}_{unit}"


@cache
def arm_fields(arm: int, arms: int, mounts: tuple[str, ...] = ("qwp", "hwp")) -> ArmFields:
    """Return the fields of an arm, counted from 0, whose analyser has these mounts."""
    if not mounts:
        return ArmFields((), (), (), (), ())
    prefix = f"arm{arm + 1}_" if arms > 1 else ""
    unit_by_name = {name: unit_of(name) for name in mounts}
    fields = [mount_fields(f"arm{arm + 1}.{name}", arms, unit) for name, unit in unit_by_name.items()]
    return ArmFields(
        tuple(f"{prefix}wanted_{name}" for name in "xyz"),
        tuple(commanded for commanded, _ in fields),
        tuple(read_back for _, read_back in fields),
        tuple(f"{prefix}measured_{name}" for name in "xyz"),
        tuple(f"{prefix}{name}_travel_{unit}" for name, unit in unit_by_name.items()),
    )


@cache
def estimate_fields(arms: int) -> tuple[str, ...]:
    """Return the fields of the running estimate's Bloch components."""
    return tuple(f"estimate_{name}" for name in full_space(arms).names)


@cache
def counts_field(source: int | Coincidence) -> str:
    """Return the field of a channel's singles or of a coincidence, such as counts_1 or counts_1_3_5."""
    return f"counts_{source}" if isinstance(source, int) else "_".join(["counts", *map(str, source)])


@cache
def accidentals_field(pair: Coincidence) -> str:
    """Return the field of a pair's counts in the delayed window."""
    return "_".join(["accidentals", *map(str, pair)])


def power_fields(channel: int) -> tuple[str, str]:
    """Return the fields of a power meter's reading and of its standard error."""
    return f"power_{channel}_w", f"power_{channel}_std_w"


def reading_fields(reading: Reading) -> dict[str, float]:
    """Return everything in a reading, by field."""
    fields = {"seconds": reading.seconds}
    for channel, value in reading.singles.items():
        if reading.std_w is None:
            fields[counts_field(channel)] = value
        else:
            fields.update(zip(power_fields(channel), (value, reading.std_w[channel]), strict=True))
    for channels, value in reading.coincidences.items():
        fields[counts_field(channels)] = value
    for pair, value in (reading.accidentals or {}).items():
        fields[accidentals_field(pair)] = value
    return fields

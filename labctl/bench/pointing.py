"""From the Bloch axes that the arms should select to the angle of each mount."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.dials import Dials
from calibration.elements import MountedOptics, label
from drivers.controls import Control, Unit
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.base.states import StateLike, parse_axis
from labctl.bench.description import Bench
from labctl.bench.instruments import controls_by_role, role

Setting = StateLike | float | Mapping[str, float]

REACHED_DEG = 20.0  # on the Bloch sphere; plates with ordinary errors come far closer than this
_LEAST_SPREAD = 0.05  # a component that is seen less than this would take 400 times the photons
_FORMS = (
    'Give a state for each arm, such as H, or HD for two arms, with "_" for an arm that stays; angles of '
    "linear polarization, such as 22.5 or 0,45; or readings, such as hwp=22.5, arm2.hwp=22.5 or "
    "retarder1=2.5 (volts)."
)


def check_curves(optics: MountedOptics, where: str, calibration_needs: str | None = None) -> None:
    """Refuse optics, such as those of "arm 1", that cannot be set to a state for want of a curve."""
    for name in optics.without_curve:
        remedy = calibration_needs or (
            "Measure it with labctl calibrate, and name the result as calibration in the bench file. Or give "
            'its entry the table from its maker, as in curve = "cell.csv".'
        )
        raise InputError(
            f"labctl does not know the curve of retardance against voltage for the {label(name)} of {where}. "
            + remedy
        )
    for name, retarder in optics.retarders.items():
        if retarder.curve and retarder.usable_v[0] >= retarder.usable_v[1]:
            low_v, high_v = retarder.curve.range_v
            raise InputError(
                f"The curve of the {label(name)} of {where} goes from {low_v:g} to {high_v:g} V, which is "
                "outside its range_v. Correct the one or the other."
            )


def check_span(analysers: Sequence[Analyser], ports: Sequence[Floats]) -> None:
    """Refuse an unusual list of elements whose measurements leave a direction of the Bloch sphere unseen."""
    for number, (analyser, own) in enumerate(zip(analysers, ports, strict=True), 1):
        if analyser.has_short_form or analyser.linear_only or not analyser.mounts:
            continue
        axes = analyser.axes(*Dials([analyser]).random_readings(np.random.default_rng(0), 300).T)
        # A second detector measures the opposite axis as well.
        spreads, directions = np.linalg.eigh(np.cov(np.vstack([axes, -axes][: len(own)]).T))
        if spreads[0] < _LEAST_SPREAD**2:
            unseen = directions[:, 0] * np.sign(max(directions[:, 0], key=abs))
            raise InputError(
                f"The elements of arm {number} cannot see the whole state: no setting measures along the "
                f"Bloch axis ({', '.join(f'{each:z.2f}' for each in unseen)}). Two cells can, if the first "
                "is at axis_deg = 0, the second is at 45, and each spans half a wave within its range_v."
            )


def check_selects(analyser: Analyser, readings: Sequence[float], axis: Floats, arm: int, what: str) -> None:
    """Refuse readings that leave an arm, counted from 0, far from the axis that they were meant for."""
    if np.dot(analyser.axis(*readings), axis) < math.cos(math.radians(REACHED_DEG)):
        need = "Elliptical and circular states need a quarter-wave plate, with the right retardance."
        if analyser.retarders:
            need = (
                "Two cells reach every state if the first is at axis_deg = 0, the second is at 45, and each "
                "spans a whole wave within its range_v."
            )
        raise InputError(f"Arm {arm + 1} cannot select {what}. {need}")


def mount_angles(
    analysers: Sequence[Analyser],
    axes: Iterable[Iterable[float] | None],
    standing_deg: Mapping[str, float],
) -> dict[str, float]:
    """Return the mount readings by role, nearest to where the mounts stand. An axis of None skips its arm."""
    angles_deg: dict[str, float] = {}
    for arm, (analyser, axis) in enumerate(zip(analysers, axes, strict=True)):
        if axis is not None and analyser.mounts:
            check_curves(analyser, f"arm {arm + 1}")
            roles = [role(arm, name) for name in analyser.mounts]
            near = tuple([standing_deg.get(name, 0.0) for name in roles])
            angles_deg.update(zip(roles, plate_angles(analyser, axis, near), strict=True))
    return angles_deg


def path_through(
    analysers: Sequence[Analyser], settings: Iterable[Floats], standing_deg: Mapping[str, float]
) -> list[dict[str, float]]:
    """Return the readings that the mounts take for one (arms, 3) setting after another."""
    path = [dict(standing_deg)]
    for axes in settings:
        path.append(mount_angles(analysers, axes, path[-1]))
    return path[1:]


def setting_readings(
    setting: Setting, bench: Bench, analysers: Sequence[Analyser], standing: Mapping[str, float]
) -> dict[str, float]:
    """Return the degrees or volts, by role, for a setting as a user writes it.

    A state that an arm cannot select is refused.
    """
    if isinstance(setting, str) and "=" in setting:
        return _readings(_assignments(setting), controls_by_role(bench))
    if isinstance(setting, Mapping):
        return _readings(setting.items(), controls_by_role(bench))
    axes = setting_axes(setting, len(analysers))
    by_role = mount_angles(analysers, axes, standing)
    for arm, (analyser, axis) in enumerate(zip(analysers, axes, strict=True)):
        if axis is not None and not analyser.mounts:
            raise InputError(
                f'Arm {arm + 1} has fixed detectors, so nothing sets it. Write "_" for that arm.'
            )
        if axis is not None:
            readings = [by_role[role(arm, name)] for name in analyser.mounts]
            check_selects(analyser, readings, axis, arm, f"its part of the setting {setting!r}")
    return by_role


def setting_axes(setting: StateLike | float, arms: int) -> list[Floats | None]:
    """Return the unit Bloch axis that a setting names for each arm, or None for an arm that stays."""
    try:
        parts = _parts(setting, arms)
        if len(parts) == arms:
            return [_axis(part) for part in parts]
    except (InputError, TypeError, ValueError):
        pass
    bench = counted(arms, "arm")
    raise InputError(f"{setting!r} is not a setting of {bench}. {_FORMS}")


def _assignments(text: str) -> Iterator[tuple[str, str]]:
    """Split "hwp=22.5,qwp=0" only before a name, so that 22,5 cannot pass for 22."""
    for part in re.split(r"[,;\s]+(?=[^=,;\s]+\s*=)", text.strip(",; ")):
        name, equals, angle = part.partition("=")
        if not equals:
            raise InputError(f"{part!r} is not a mount's reading, such as hwp=22.5.")
        yield name, angle


def _readings(given: Iterable[tuple[str, object]], controls: Mapping[str, Control]) -> dict[str, float]:
    """Read each element's value in its own unit, and refuse one outside its range before anything opens."""
    readings: dict[str, float] = {}
    for name, text in given:
        if (mount := role_named(name, controls)) in readings:
            raise InputError(f"{mount} is given twice. Keep one of the two angles.")
        readings[mount] = _number(text, controls[mount].unit)
        if not controls[mount].allows(readings[mount]):
            raise InputError(controls[mount].refusal(mount, readings[mount]))
    return readings


def _parts(setting: object, arms: int) -> list[object]:
    if isinstance(setting, str):
        text = setting.strip()
        words = list(text) if re.fullmatch(r"[A-Za-z_]+", text) else re.split(r"\s*,\s*|\s+", text)
        return [text] if arms == 1 and len(words) == 3 else list(words)
    if not isinstance(setting, Iterable):
        return [setting]
    parts = list(setting)
    return [parts] if arms == 1 and len(parts) > 1 else parts


def _axis(part: object) -> Floats | None:
    if part is None or (isinstance(part, str) and part == "_"):
        return None
    return parse_axis(part)  # type: ignore[arg-type]


def _number(given: object, unit: Unit) -> float:
    """Read an angle, or a voltage if that is the unit."""
    text = re.sub("(?i)v$" if unit == "v" else "(?i)(deg|°)$", "", str(given).strip())
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    kind = "a voltage, such as 2.5" if unit == "v" else "an angle in degrees, such as 22.5"
    raise InputError(f"{given!r} is not {kind}.")


def role_named(name: str, roles: Iterable[str]) -> str:
    """Find a mount by its role. The arm may be left out where only one has such a mount."""
    wanted = str(name).strip().lower()
    matches = [each for each in roles if each == wanted or (each.startswith("arm") and each[5:] == wanted)]
    if len(matches) != 1:
        raise InputError(f"{name!r} does not name one mount. This bench has {', '.join(roles)}.")
    return matches[0]

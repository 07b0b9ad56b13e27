"""What each row of a sheet measured: a named setting, angles, a Bloch axis or a ket."""

from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.tables.angles import analysers, angle_groups, by_arm, plate_axes, read_angles_deg
from labctl.tables.guesses import is_lettered
from labctl.tables.named_settings import NamedSettings, could_be_named, read_named_settings
from labctl.tables.options import PLATE_CONVENTIONS, TableOptions
from labctl.tables.order import order_advice
from labctl.tables.roles import COUNT_ROLES, MEASUREMENT_ROLES, Roles
from labctl.tables.scans import sweeps_within
from labctl.tables.table import axes_from_kets

# On the sphere. Flawed plates miss their setting by a few degrees, and a wrong convention by 90 or more.
_SAME_SETTING_DEG = 30.0
_ELEMENT_NAMES = {"qwp": "a QWP", "hwp": "a HWP", "polarizer": "a polarizer"}


class Measurements(NamedTuple):
    """The analysers' axes in every row."""

    axes: Floats
    angles_deg: dict[str, Floats]
    """By their roles, if the axes came from them."""
    labels: list[str]
    conventions: list[str]
    """Sentences that say how the names or angles were understood."""
    notes: list[str]
    warnings: list[str]


def read_measurements(roles: Roles, options: TableOptions) -> Measurements:
    """Read the most exact description that the sheet has, and check it against the settings' names."""
    sheet = roles.sheet
    kind, chosen = _choose(roles, options)
    names = _setting_roles(roles)
    angles_deg: dict[str, Floats] = {}
    conventions: list[str] = []
    notes = []
    if kind == "setting":
        axes, conventions = read_named_settings(roles, chosen, options)
    elif kind == "axis":
        axes = _unit_axes(roles, chosen) * [1.0, options.r_sign or 1, 1.0]
        conventions = [f"The axes are (D−A, R−L, H−V), with R = (1, {'+−'[options.r_sign == -1]}i)/√2."]
    elif kind == "ket":
        axes = _ket_axes(roles, chosen)
    else:
        turning = [role for role in chosen if role.endswith("_deg")]
        angles_deg = dict(zip(turning, read_angles_deg(roles, turning), strict=True))
        axes, conventions = _axes_of_angles(roles, chosen, angles_deg, options)

    is_scan = bool(angles_deg) and any(
        sweeps_within(own, _labels(roles, names)) for own in angles_deg.values()
    )
    named = (
        kind != "setting" and names and not is_scan and could_be_named(roles, names, axes.shape[1], options)
    )
    if named:
        _check_names(roles, names, read_named_settings(roles, names, options), axes, kind)
    if kind != "angles":
        notes += options.idle(f"no plate angles were read from {sheet.path.name}", *PLATE_CONVENTIONS)
    elif (
        not named
        and not options.declared("calibration", *PLATE_CONVENTIONS)
        and any("qwp" in role for role in chosen)
    ):
        notes.append(
            "If your plates differ from these, give --plate-order, --sense, --retardance-sign or "
            "--calibration."
        )
    if kind in ("ket", "angles") and not named:
        notes += options.idle(f"{sheet.path.name} does not name R or L", "r_sign")
    warnings = _idle_elements(roles, chosen) if angles_deg else []
    return Measurements(axes, angles_deg, _labels(roles, names), conventions, notes, warnings)


def _choose(roles: Roles, options: TableOptions) -> tuple[str, tuple[str, ...]]:
    sheet = roles.sheet
    found = [
        (kind, group)
        for kind, groups in (MEASUREMENT_ROLES | {"angles": angle_groups(roles, options)}).items()
        for group in groups
        if any(role in roles for role in group) and (kind == "angles" or not options.calibration)
    ]
    if not found and options.calibration:
        raise InputError(
            f"A calibration applies to plate angles, and none were found in {sheet.path}. Name them with "
            f"--column qwp_deg=NAME --column hwp_deg=NAME, or leave out --calibration. "
            + sheet.describe_columns()
        )
    if not found:
        raise _no_settings(roles, options)
    whole = [(kind, group) for kind, group in found if all(role in roles for role in group)]
    if names := _setting_roles(roles):
        # Names say more than the angles of only some of an analyser's elements, unless these make a scan.
        labels = _labels(roles, names)
        for kind, group in whole:
            if kind == "angles" and group not in MEASUREMENT_ROLES[kind] and not options.calibration:
                turning = [roles.candidates(role)[0] for role in group if role.endswith("_deg")]
                if any(sweeps_within(sheet.numbers(column), labels) for column in turning):
                    return kind, group
                if not roles.is_declared(*group):
                    found.remove((kind, group))
    found = [entry for entry in found if roles.is_declared(*entry[1])] or found
    whole = [entry for entry in whole if entry in found]
    kind, group = (whole or found)[0]
    if "qwp_deg" in group and "hwp_deg" in group and "hwp_deg" not in roles:
        raise InputError(
            f"{sheet.path} has a column for qwp_deg but none for hwp_deg or polarizer_deg. Name one with "
            "--column. If a fixed splitter or polarizer follows the QWP, add a column polarizer_deg with the "
            f"angle that it passes. {sheet.describe_columns()}"
        )
    roles.complete(group)
    rivals = [other for own, other in whole if own == kind and len(other) > 1]
    if len(rivals) > 1 and kind != "setting":
        raise InputError(
            f"{sheet.path} describes both one analyser and two. Say which to read with "
            f"--column {rivals[0][0]}=NAME or --column {rivals[1][0]}=NAME."
        )
    return kind, rivals[0] if rivals and kind == "angles" else group


def _no_settings(roles: Roles, options: TableOptions) -> InputError:
    sheet, free = roles.sheet, roles.free_columns
    lettered = [column for column in free if is_lettered(sheet, column, options)]
    option = roles.suggest("setting", lettered[0]) if len(lettered) == 1 else "--column setting=NAME"
    counted = any(role in roles for role in COUNT_ROLES)
    is_bare = all(map(sheet.is_numeric, free)) and not (counted and free)
    return InputError(
        f"{sheet.path} does not say what each row measured. "
        + (
            advice + " Otherwise it"
            if is_bare and (advice := order_advice(sheet, len(free) + counted))
            else "It"
        )
        + " needs a column with the role setting, or angles such as qwp_deg, hwp_deg or polarizer_deg, or "
        f"x, y and z. Give a column its role as in {option}. {sheet.describe_columns()}"
    )


def _setting_roles(roles: Roles) -> tuple[str, ...]:
    whole = [group for group in MEASUREMENT_ROLES["setting"] if all(role in roles for role in group)]
    return max(whole, key=lambda group: roles.is_declared(*group), default=())


def _labels(roles: Roles, names: tuple[str, ...]) -> list[str]:
    columns = [roles.column(role) for role in names or ["label"] if role in roles]
    if not columns:
        return [f"row {number}" for number in roles.sheet.row_numbers]
    return ["".join(parts) for parts in zip(*map(roles.sheet.texts, columns), strict=True)]


def _axes_of_angles(
    roles: Roles, group: tuple[str, ...], angles_deg: dict[str, Floats], options: TableOptions
) -> tuple[Floats, list[str]]:
    arms = analysers(options, by_arm(angles_deg), roles)
    axes = plate_axes(arms, angles_deg)
    kinds = dict.fromkeys(" and then ".join(map(_ELEMENT_NAMES.__getitem__, arm.order)) for arm in arms)
    optics = "as calibrated" if options.calibration else "ideal, with 0° horizontal"
    optics += ", and the angles negated" * (options.sense == -1)
    if not options.calibration and any(arm.qwp for arm in arms):
        optics += f", and a plate diag(1, exp({'+−'[options.retardance_sign == -1]}iδ))"
    conventions = [f"The light meets {', or in the second arm '.join(kinds)}: {optics}."]
    for place, role in enumerate(("setting1", "setting2")):
        if role in group:
            named = read_named_settings(roles, (role,), options, photons=1)
            axes, conventions = (
                np.insert(axes, place, named.axes[:, 0], axis=1),
                conventions + named.conventions,
            )
    return axes, conventions


def _idle_elements(roles: Roles, group: tuple[str, ...]) -> list[str]:
    """Warn of a HWP or a polarizer that is not at 0°, in an arm that was read without it."""
    sheet, warnings = roles.sheet, []
    for role in group:
        other = role.replace("hwp", "polarizer") if "hwp" in role else role.replace("polarizer", "hwp")
        for column in roles.candidates(other) if other not in group else []:
            if np.abs((sheet.numbers(column) + 90) % 180 - 90).max() > 0.5:
                warnings.append(
                    f"{sheet.path.name}, column {sheet.title(column)} was not used, since an analyser has a "
                    "HWP or a polarizer, but not both. If this element prepares the light, give "
                    f"--column {other}= to say so. If it is part of the analyser, the result is wrong."
                )
    return warnings


def _unit_axes(roles: Roles, group: tuple[str, ...]) -> Floats:
    sheet = roles.sheet
    axes = np.stack([sheet.numbers(roles.column(role)) for role in group], axis=1).reshape(len(sheet), -1, 3)
    lengths = np.linalg.norm(axes.clip(-1e9, 1e9), axis=2, keepdims=True)
    for index, arm, _ in np.argwhere(np.abs(lengths - 1) > 0.05)[:1]:
        raise sheet.error(
            index,
            roles.column(group[3 * arm]),
            f"the axis has length {lengths[index, arm, 0]:.3g}. Write x, y and z as a unit Bloch vector.",
        )
    unit: Floats = axes / lengths
    return unit


def _ket_axes(roles: Roles, group: tuple[str, ...]) -> Floats:
    sheet = roles.sheet
    kets = np.stack([sheet.complex_numbers(roles.column(role)) for role in group], axis=1)
    kets = kets.reshape(len(sheet), -1, 2)
    for index, arm in np.argwhere(~kets.any(axis=2))[:1]:
        raise sheet.error(index, roles.column(group[2 * arm]), "the ket is zero. Fill in its amplitudes.")
    return axes_from_kets(kets)


def _check_names(roles: Roles, names: tuple[str, ...], named: NamedSettings, axes: Floats, kind: str) -> None:
    apart_deg = np.degrees(np.arccos(np.sum(named.axes * axes, axis=2).clip(-1, 1))).max(axis=1)
    column = roles.column(names[0])
    declare = "--plate-order, --sense, --retardance-sign or --r-sign" if kind == "angles" else "--r-sign"
    only_names = " ".join(roles.suggest(role, roles.column(role)) for role in names)
    roles.sheet.require(
        apart_deg <= _SAME_SETTING_DEG,
        column,
        f"does not match the row's {kind}. Declare the file's conventions with {declare}; or go by the names "
        f"alone with {only_names}; or ignore them with --column {names[0]}=",
    )

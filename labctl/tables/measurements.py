"""What each row of a sheet measured: a named setting, plate angles, a Bloch axis or a ket."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.analyser import Analyser
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.states import NAMED_AXES
from labctl.tables.header import is_row_index
from labctl.tables.names import DEGREES_PER_UNIT
from labctl.tables.options import PLATE_CONVENTIONS, TableOptions
from labctl.tables.roles import MEASUREMENT_ROLES, Roles, named_role
from labctl.tables.settings import letters_of, letters_of_bases
from labctl.tables.table import PORTS, axes_from_kets

# On the sphere. Flawed plates miss their setting by a few degrees, and a wrong convention by 90 or more.
_SAME_SETTING_DEG = 30.0


class Measurements(NamedTuple):
    """The analysers' axes in every row."""

    axes: Floats
    angles_deg: Floats | None
    """(trials, arms, 2): QWP and HWP, if the axes came from them."""
    labels: list[str]
    notes: list[str]


def read_measurements(roles: Roles, options: TableOptions) -> Measurements:
    """Read the most exact description that the sheet has, and check it against the settings' names."""
    sheet = roles.sheet
    kind, chosen = _choose(roles, options)
    mirror = np.array([1.0, options.r_sign or 1, 1.0])
    names = _setting_roles(roles)
    labels = _labels(roles, names)
    angles_deg = None
    if kind == "setting":
        axes = _named_axes(roles, chosen) * mirror
    elif kind == "axis":
        axes = _unit_axes(roles, chosen) * mirror
    elif kind == "ket":
        axes = _ket_axes(roles, chosen)
    else:
        angles_deg = np.stack(read_angles_deg(roles, chosen), axis=1).reshape(len(sheet), -1, 2)
        axes = plate_axes(analysers(options, angles_deg.shape[1], roles), angles_deg)

    named = (
        kind != "setting" and names and all(len(letters_of(label)) == axes.shape[1] for label in set(labels))
    )
    if named:
        _check_names(roles, names, _named_axes(roles, names) * mirror, axes, kind)
    notes = []
    if kind != "angles":
        notes += options.idle(f"no plate angles were read from {sheet.path.name}", *PLATE_CONVENTIONS)
    elif not named and not options.declared("calibration", *PLATE_CONVENTIONS):
        notes.append(
            "The angles were read for ideal plates, the QWP before the HWP. If your bench differs, give "
            "--plate-order, --sense, --retardance-sign or --calibration."
        )
    if kind in ("ket", "angles") and not named:
        notes += options.idle(f"{sheet.path.name} does not name R or L", "r_sign")
    return Measurements(axes, angles_deg, labels, notes)


def analysers(options: TableOptions, arms: int, roles: Roles) -> list[Analyser]:
    """Return the analyser of each arm that the sheet has angles for."""
    if options.calibration and len(options.calibration.arms) != arms:
        raise InputError(
            f"{roles.sheet.path} has angles for {arms} arm(s), but the calibration has "
            f"{len(options.calibration.arms)}. Give the calibration of this bench."
        )
    return options.analysers(arms)


def plate_axes(arms: list[Analyser], angles_deg: Floats) -> Floats:
    """Return the (trials, arms, 3) axes that the angles select."""
    return np.stack([arm.axes(*angles_deg[:, index].T) for index, arm in enumerate(arms)], axis=1)


def _choose(roles: Roles, options: TableOptions) -> tuple[str, tuple[str, ...]]:
    sheet = roles.sheet
    found = [
        (kind, group)
        for kind, groups in MEASUREMENT_ROLES.items()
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
        return "setting", _find_settings(roles)
    found = [entry for entry in found if roles.is_declared(*entry[1])] or found
    whole = [(kind, group) for kind, group in found if all(role in roles for role in group)]
    kind, group = (whole or found)[0]
    roles.complete(group)
    if sum(other == kind for other, _ in whole) > 1 and kind != "setting":
        raise InputError(
            f"{sheet.path} describes both one analyser and two. Say which to read with "
            f"--column {group[0]}=NAME or --column {MEASUREMENT_ROLES[kind][1][0]}=NAME."
        )
    return kind, group


def _find_settings(roles: Roles) -> tuple[str, ...]:
    """Take a column of H, V, D and so on for the setting whatever its name, if nothing else could be."""
    sheet = roles.sheet
    taken = [column for column in roles.declared.values() if column is not None]
    unknown = {
        column: texts
        for column in sheet.filled_columns
        if column not in taken and named_role(sheet, column) in (None, "label")
        if len(set(texts := sheet.texts(column))) > 1 and not is_row_index(texts)
    }
    lettered = [column for column, texts in unknown.items() if all(map(letters_of, set(texts)))]
    if len(lettered) == len(unknown) == 1 and "setting" not in roles.declared:
        roles.declared["setting"] = lettered[0]
        return ("setting",)
    option = roles.suggest("setting", lettered[0]) if lettered else "--column setting=NAME"
    if len(lettered) > 1:
        option += f", or for pairs {' '.join(map(roles.suggest, ('setting1', 'setting2'), lettered))}"
    raise InputError(
        f"{sheet.path} does not say what each row measured. It needs setting, or qwp_deg and hwp_deg, or "
        f"x, y and z: name a column with {option}. {sheet.describe_columns()}"
    )


def _setting_roles(roles: Roles) -> tuple[str, ...]:
    whole = [group for group in MEASUREMENT_ROLES["setting"] if all(role in roles for role in group)]
    return max(whole, key=lambda group: roles.is_declared(*group), default=())


def _labels(roles: Roles, names: tuple[str, ...]) -> list[str]:
    columns = [roles.column(role) for role in names or ["label"] if role in roles]
    if not columns:
        return [f"row {number}" for number in roles.sheet.row_numbers]
    return ["".join(parts) for parts in zip(*map(roles.sheet.texts, columns), strict=True)]


def _named_axes(roles: Roles, group: tuple[str, ...]) -> Floats:
    sheet, parts = roles.sheet, []
    for role in group:
        column = roles.column(role)
        texts = sheet.texts(column)
        letters = _bases(roles, set(texts), len(group)) or {text: letters_of(text) for text in set(texts)}
        lengths = np.array([len(letters[text]) for text in texts])
        sheet.require(
            (lengths > 0) & (lengths <= 2 // len(group)),
            column,
            "is not a setting. Write H, V, D, A, R or L for each photon, "
            "or start the row with # to leave it out.",
        )
        sheet.require(lengths == lengths[0], column, f"is not for as many photons as {texts[0]!r} above it.")
        parts.append(
            np.array([[NAMED_AXES[letter] for letter in letters[text]] for text in texts], dtype=float)
        )
    return np.concatenate(parts, axis=1)


def _bases(roles: Roles, names: set[str], columns: int) -> dict[str, str] | None:
    """Read whole bases, which say enough where every port is counted."""
    for arms, ports in PORTS.items():
        if all(port in roles for port in ports) and (letters := letters_of_bases(names, arms // columns)):
            examples = ", ".join(f"{name!r} as {letters[name]}" for name in sorted(names)[:3])
            roles.notes.append(
                f"The bases in {roles.sheet.path.name} were read for the transmitted ports: {examples}."
            )
            return letters
    return None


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


def read_angles_deg(roles: Roles, group: Sequence[str]) -> list[Floats]:
    """Return the angles of each of these roles, unless they may be radians that do not say so."""
    sheet, angles = roles.sheet, []
    for role in group:
        column = roles.column(role)
        values = sheet.numbers(column)
        sheet.require(
            np.abs(values) < 1e6, column, "is too large for an angle. Check the column and its unit."
        )
        angles.append(values * roles.scale(role, DEGREES_PER_UNIT))
    if 0.3 < np.abs(angles).max(initial=0.0) < math.tau + 0.01 and not all(map(roles.unit, group)):
        option = " ".join(roles.suggest(role.replace("deg", "rad"), roles.column(role)) for role in group)
        raise InputError(
            f"{sheet.path}, column {sheet.title(roles.column(group[0]))}: no angle exceeds 2π, so they "
            f"may be radians. If so, give {option}; if not, the same with deg."
        )
    return angles


def _check_names(roles: Roles, names: tuple[str, ...], named: Floats, axes: Floats, kind: str) -> None:
    apart_deg = np.degrees(np.arccos(np.sum(named * axes, axis=2).clip(-1, 1))).max(axis=1)
    column = roles.column(names[0])
    declare = "--plate-order, --sense, --retardance-sign or --r-sign" if kind == "angles" else "--r-sign"
    only_names = " ".join(roles.suggest(role, roles.column(role)) for role in names)
    roles.sheet.require(
        apart_deg <= _SAME_SETTING_DEG,
        column,
        f"does not match the row's {kind}. Declare the file's conventions with {declare}; or go by the names "
        f"alone with {only_names}; or ignore them with --column {names[0]}=",
    )

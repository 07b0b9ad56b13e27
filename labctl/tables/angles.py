"""Columns of angles: which elements each arm has, and the axes that their angles select."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from calibration.analyser import Analyser
from calibration.elements import ELEMENTS
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.tables.linear import LoneElements, linear_arms
from labctl.tables.names import DEGREES_PER_UNIT
from labctl.tables.options import TableOptions
from labctl.tables.roles import Roles
from labctl.tables.scans import distinct_angles


def angle_groups(roles: Roles, options: TableOptions) -> list[tuple[str, ...]]:
    """Return the roles that one analyser needs, and those that two need, if the sheet has any of them.

    An arm without angles may be given by the names of its settings.
    """
    groups = []
    for arms in ([""], ["1", "2"]):
        present: list[list[str]] = [
            [name for name in ELEMENTS if f"{name}{arm}_deg" in roles] for arm in arms
        ]
        if not any(present):
            continue
        if options.calibration and len(options.calibration.arms) == len(arms):
            needed: list[list[str]] = [list(arm.analyser.mounts) for arm in options.calibration.arms]
        else:
            needed = [_elements(roles, arm, own) for arm, own in zip(arms, present, strict=True)]
        group: list[str] = []
        for arm, own in zip(arms, needed, strict=True):
            if not own and f"setting{arm}" in roles:
                group.append(f"setting{arm}")
            elif not own:
                # A QWP in one arm asks for one in the other. A lone polarizer or HWP is a scan.
                own = next((elements for elements in needed if "qwp" in elements), [])
            group += [f"{name}{arm}_deg" for name in own]
        groups.append(tuple(group))
    return groups


def lone_elements(roles: Roles, axes: Floats) -> LoneElements | None:
    """Find the arms that have angles of a HWP or a polarizer and none of a QWP, even beside Bloch axes."""
    found = LoneElements({}, {})
    for arm in linear_arms(axes):
        number = "" if axes.shape[1] == 1 else str(arm + 1)
        present = [name for name in ELEMENTS if roles.candidates(f"{name}{number}_deg")]
        if present and "qwp" not in present:
            found.by_arm[arm], role = present[0], f"{present[0]}{number}_deg"
            column = roles.candidates(role)[0]
            if roles.sheet.is_numeric(column) and all(roles.sheet.texts(column)):
                found.angles_deg[role] = roles.sheet.numbers(column) * roles.scale(role, DEGREES_PER_UNIT)
    return found if found.by_arm else None


def _elements(roles: Roles, arm: str, present: list[str]) -> list[str]:
    """Return the elements of an arm's analyser. It has a HWP or a polarizer, but not both."""
    if "hwp" in present and "polarizer" in present:

        def rank(name: str) -> tuple[bool, int]:
            role = f"{name}{arm}_deg"
            return roles.is_declared(role), distinct_angles(roles.sheet.numbers(roles.candidates(role)[0]))

        return [name for name in present if name != min(("polarizer", "hwp"), key=rank)]
    return ["qwp", "hwp"] if present == ["qwp"] else present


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


def by_arm(angles_deg: Mapping[str, Floats]) -> list[dict[str, Floats]]:
    """Sort angles, given by their roles, into each arm's elements."""
    arms = (
        {str(name): angles_deg[f"{name}{arm}_deg"] for name in ELEMENTS if f"{name}{arm}_deg" in angles_deg}
        for arm in ("", "1", "2")
    )
    return [arm for arm in arms if arm]


def analysers(options: TableOptions, arms: Sequence[Collection[str]], roles: Roles) -> list[Analyser]:
    """Return the analyser of each arm, given the elements that the sheet has angles for."""
    if options.calibration is None:
        return [options.analyser(arm) for arm in arms]
    if len(options.calibration.arms) != len(arms):
        raise InputError(
            f"{roles.sheet.path} has angles for {counted(len(arms), 'arm')}, but the calibration has "
            f"{len(options.calibration.arms)}. Give the calibration of this bench."
        )
    return options.analysers(len(arms))


def plate_axes(arms: Sequence[Analyser], angles_deg: Mapping[str, Floats]) -> Floats:
    """Return the (trials, arms, 3) axes that the angles, given by their roles, select."""
    axes = [
        analyser.axes(*(own[name] for name in analyser.mounts))
        for analyser, own in zip(arms, by_arm(angles_deg), strict=True)
    ]
    return np.stack(axes, axis=1)

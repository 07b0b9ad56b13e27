"""Columns such as theta, or alpha and beta, which hold angles but do not say of what.

A polarizer's angle means half as much as a half-wave plate's, so the pattern of the angles or the period of
the counts must settle which it is.
"""

import re

import numpy as np

from calibration.analyser import Analyser
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.inference.chsh import find_choices
from labctl.tables.guesses import arm_of, repeat_blank_cells
from labctl.tables.names import DEGREES_PER_UNIT, parse_name
from labctl.tables.numbers import parse_real
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles
from labctl.tables.scans import distinct_angles, same_angles
from labctl.tables.sheet import Sheet

_ANGLE_NAME = re.compile("angle|theta|θ|winkel|^deg(ree)?s?$|^pos(ition)?$|analy[sz]er")
_PERIODS_DEG = {"polarizer": 180.0, "hwp": 90.0}
_CLEARLY_BETTER = 10.0  # in the sum of squared residuals


def looks_like_angles(sheet: Sheet, column: int, *, unnamed: bool = False) -> bool:
    """Say whether a column's unit or name suggests angles, or with `unnamed` just its values."""
    if not sheet.is_meant_numeric(column):
        return False
    name = sheet.names[column]
    if sheet.units[column] in DEGREES_PER_UNIT or _ANGLE_NAME.search(parse_name(name).key):
        return True
    values = [parse_real(text.replace(",", "."), "point") for text in filter(None, sheet.texts(column))]
    angles = sorted(value for value in values if value is not None)
    if not (unnamed or arm_of(name)) or not angles:
        return False
    counts_rows = angles == [angles[0] + step for step in range(len(angles))]
    return not counts_rows and 10 < max(map(abs, angles)) <= 360


def guess_angles(roles: Roles) -> None:
    """Take one or two such columns for polarizers or half-wave plates, if no others give the settings."""
    sheet = roles.sheet
    named = [role for role in DESCRIBING_ROLES if role in roles and not role.startswith("setting")]
    has_pairs = "setting1" in roles and "setting2" in roles
    if has_pairs or set(named) - {"alpha", "beta", "x", "y"} or roles.is_declared(*named):
        return
    free = sorted([*roles.free_columns, *(roles.candidates(role)[0] for role in named)])
    counted = next((roles.candidates(role)[0] for role in COUNT_ROLES if role in roles), -1)
    is_bare = not sheet.has_header
    if is_bare and counted < 0 and len(free) in (2, 3):
        *free, counted = free
    columns = [column for column in free if looks_like_angles(sheet, column, unnamed=is_bare)]
    if (
        len(columns) not in (1, 2)
        or counted < 0
        or (is_bare and (columns != free[: len(columns)] or len(sheet) < 6))
    ):
        return
    columns.sort(key=lambda column: arm_of(sheet.names[column]) == 2)
    for column in columns:
        repeat_blank_cells(sheet, column)
    angles = [
        sheet.numbers(column).clip(-1e6, 1e6) * DEGREES_PER_UNIT.get(sheet.units[column], 1.0)
        for column in columns
    ]
    others = [column for column in sheet.filled_columns if column not in (*columns, counted)]
    labels = [sheet.texts(column) for column in others]
    element = _by_pattern(angles, len(sheet)) or _by_period(angles, labels, sheet.numbers(counted))
    numbers = (
        ["1", "2"]
        if len(columns) == 2
        else ["2" if "setting1" in roles else "1" if "setting2" in roles else ""]
    )
    if element:
        for number, column in zip(numbers, columns, strict=True):
            roles.assume(f"{element}{number}_deg", column)
        if is_bare and not roles.is_declared(*COUNT_ROLES):
            roles.assume("counts", counted)
    elif (
        not is_bare
        and all(map(sheet.is_numeric, others))
        and not any(role in roles for role in DESCRIBING_ROLES)
    ):
        polarizers, plates = (
            " ".join(
                roles.suggest(f"{name}{number}_deg", column)
                for number, column in zip(numbers, columns, strict=True)
            )
            for name in _PERIODS_DEG
        )
        raise InputError(
            f"{sheet.path}, column {sheet.title(columns[0])} holds angles, but does not say of what. For "
            f"polarizers give {polarizers}, and for half-wave plates {plates}. A QWP's angle has the role "
            "qwp_deg, and a column of H, V, D and so on has the role setting."
        )


def _by_pattern(angles_deg: list[Floats], rows: int) -> str | None:
    """Return the element for which the angles are two bases in each arm, as in a Bell test."""
    for element in _PERIODS_DEG:
        axes = [Analyser.of([element]).axes(angles) for angles in angles_deg]
        choices = find_choices(np.stack(axes, axis=1))
        if choices is not None and (len(axes) == 2 or rows == 16):
            return element
    return None


def _by_period(angles_deg: list[Floats], labels: list[list[str]], counts: Floats) -> str | None:
    """Return the element whose period fits the counts clearly better."""
    turning, *fixed = sorted(angles_deg, key=distinct_angles, reverse=True)
    few_valued = [own for own in labels if 5 * len(set(own)) <= len(own)]
    keys = list(zip(*map(same_angles, fixed), *few_valued, np.zeros(len(counts)), strict=True))
    misfit = dict.fromkeys(_PERIODS_DEG, 0.0)
    for key in list(dict.fromkeys(keys))[:20]:
        rows = np.array([own == key for own in keys])
        if distinct_angles(turning[rows]) < 5:
            return None
        for element, period_deg in _PERIODS_DEG.items():
            phases = 2 * np.pi * turning[rows] / period_deg
            design = np.column_stack([np.ones(len(phases)), np.cos(phases), np.sin(phases)])
            values = counts[rows] / (np.abs(counts).max() or 1.0)
            misfit[element] += float(
                ((design @ np.linalg.lstsq(design, values, rcond=1e-6)[0] - values) ** 2).sum()
            )
    better, worse = sorted(misfit, key=misfit.__getitem__)
    return better if misfit[worse] > _CLEARLY_BETTER * misfit[better] + 1e-9 else None

"""Recognise a table in which one element turns through many angles while all else stands still."""

from collections.abc import Sequence

import numpy as np

from calibration.elements import ELEMENTS
from labctl.base.arrays import Floats
from labctl.tables.roles import Roles
from labctl.tables.table import Scan

_SAME_ANGLE_DEG = 0.5
_FEWEST_ANGLES = 4


def distinct_angles(angles_deg: Floats) -> int:
    """Count the angles that differ by more than a mount's reading wavers."""
    return len(np.unique(np.round(angles_deg % 360 / _SAME_ANGLE_DEG) % (360 / _SAME_ANGLE_DEG)))


def same_angles(angles_deg: Floats) -> Floats:
    """Replace the wavering readings of each position by their mean, to a tenth of a degree."""
    unwrapped = np.where(angles_deg > 360 - _SAME_ANGLE_DEG, angles_deg - 360, angles_deg)
    ordered = np.sort(unwrapped)
    starts = ordered[np.r_[True, np.diff(ordered) > _SAME_ANGLE_DEG]]
    position = np.searchsorted(starts, unwrapped, side="right") - 1
    means = np.bincount(position, unwrapped) / np.bincount(position)
    return np.asarray(means.round(1)[position] + 0.0)


def sweeps_within(angles_deg: Floats, fixed: Sequence[object], fewest: int = _FEWEST_ANGLES) -> bool:
    """Say whether most rows belong to a group, of equal `fixed`, that has enough angles for a fringe."""
    groups: dict[object, list[int]] = {}
    for row, key in enumerate(fixed):
        groups.setdefault(key, []).append(row)
    swept = (rows for rows in groups.values() if len(rows) >= fewest)
    return sum(len(rows) for rows in swept if distinct_angles(angles_deg[rows]) >= fewest) > 0.7 * len(fixed)


def find_scan(roles: Roles, angles_deg: dict[str, Floats]) -> Scan | None:
    """Return the scan that these columns of angles make, by their roles, if they make one."""
    sheet = roles.sheet
    turning = max(reversed(angles_deg), key=lambda role: distinct_angles(angles_deg[role]))
    element = next(name for name in ELEMENTS if turning.startswith(name))
    qwps = sum(role.startswith("qwp") for role in angles_deg)
    parts = [
        [f"{role.removesuffix('_deg')} at {angle:g}°" for angle in same_angles(angles)]
        for role, angles in angles_deg.items()
        if role != turning and (np.ptp(same_angles(angles)) or not role.startswith("qwp"))
    ]
    if ("setting1" in roles) != ("setting2" in roles):
        parts.append(sheet.texts(roles.column("setting1" if "setting1" in roles else "setting2")))
    fewest = _FEWEST_ANGLES + bool(qwps)
    keys = list(zip(*parts, [""] * len(sheet), strict=True))
    if element == "qwp" or not sweeps_within(angles_deg[turning], keys, fewest):
        return None
    # Any other column with few values may tell fringes apart, which must not be fitted as one.
    for column in [*roles.candidates("setting"), *roles.free_columns]:
        texts = sheet.texts(column)
        finer = list(zip(keys, texts, strict=True))
        splits = len(set(keys)) < len(set(finer)) <= len(sheet) / fewest
        repeats = len(set(zip(keys, angles_deg[turning].round(), strict=True))) < 0.7 * len(sheet)
        if splits and repeats and not qwps and sweeps_within(angles_deg[turning], finer, fewest):
            name = (
                f"{sheet.names[column]} = "
                if sheet.is_numeric(column) and sheet.names[column] != "fringe"
                else ""
            )
            parts.append([name + text for text in texts])
            roles.used[column], keys = "fixed setting", list(zip(*parts, strict=True))
    fixed = [", ".join(filter(None, key)) for key in keys]
    return Scan(element, angles_deg[turning], fixed, is_linear=2 * qwps < len(angles_deg), columns=angles_deg)

"""Tables with angles down the side or along the top: a grid of a Bell test, or a column for each fringe."""

import re

from labctl.tables.angle_guesses import looks_like_angles
from labctl.tables.guesses import NO_COUNTS, arm_of, is_lettered
from labctl.tables.names import parse_name
from labctl.tables.numbers import parse_real
from labctl.tables.options import TableOptions
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles
from labctl.tables.settings import is_setting
from labctl.tables.sheet import Sheet

NUMBER = re.compile(r"[-+−]?\d+(?:[.,]\d+)?")

_MOST_UNNAMED_FRINGES = 4
_TURNING_ROLES = [role for role in DESCRIBING_ROLES if role.startswith(("hwp", "polarizer"))]


def stack_fringes(roles: Roles, options: TableOptions) -> bool:
    """Give each count a row, if angles run down the side or along the top of a grid. Say whether they do."""
    sheet = roles.sheet
    described = [role for role in DESCRIBING_ROLES if role in roles]
    if any(role in roles for role in COUNT_ROLES) or len(described) > 1 or not any(sheet.names):
        return False
    free = roles.free_columns
    named_angles = (column for column in free if sheet.names[column] and looks_like_angles(sheet, column))
    side = roles.candidates(described[0])[0] if described else next(named_angles, 0) * sheet.is_index(0)
    columns = [
        column
        for column in free
        if column != side and sheet.is_meant_numeric(column)
        if not NO_COUNTS.search(parse_name(sheet.names[column]).key) or NUMBER.search(sheet.names[column])
    ]
    found = [NUMBER.findall(sheet.names[column]) for column in columns]
    numbers = _head_angles(sheet, columns)
    is_turning = bool(described) and described[0] in _TURNING_ROLES
    side_is_angles = is_turning or (not described and looks_like_angles(sheet, side, unnamed=bool(numbers)))
    if len(columns) < 2 or sheet.is_empty(side) or (options.order and not side_is_angles):
        return False
    kept = [column for column in sheet.filled_columns if column not in (*columns, side)]
    kept = [column for column in kept if not sheet.is_index(column)]
    if numbers and len(columns) >= len(sheet) and (side_is_angles or is_lettered(sheet, side, options)):
        units = [sheet.units[column] for column in columns]
        element = parse_name(described[0]).key.rstrip("12") if is_turning else "angle"
        is_second = (arm_of(sheet.names[side]) == 2) != options.transpose
        sheet.rename(side, f"{element if side_is_angles else 'setting'}{1 + is_second}")
        sheet.stack(columns, [side, *kept], f"{element}{2 - is_second}", numbers)
        sheet.units[:2] = ["deg" if units[0] != "rad" else "rad", ""]
        sheet.made.add(2)
        sheet.shape = f"a grid whose {'columns' if is_second else 'rows'} are the first photon"
        return True
    named = all(own or is_setting(sheet.names[column]) for own, column in zip(found, columns, strict=True))
    if any(looks_like_angles(sheet, column) for column in free if column != side) and not numbers:
        return False
    if not side_is_angles or len(sheet) < 4 or not (named or len(columns) <= _MOST_UNNAMED_FRINGES):
        return False
    sheet.rename(side, sheet.names[side] or "angle")
    sheet.stack(
        columns, [side, *kept], "fringe", [sheet.names[column] or sheet.title(column) for column in columns]
    )
    sheet.units[1] = "" if sheet.units[1] in ("deg", "°") else sheet.units[1]
    sheet.shape = "a column of counts for each fringe"
    return True


def _head_angles(sheet: Sheet, columns: list[int]) -> list[float]:
    """Return the angle in each column's name, such as 22.5 or b=22.5°, unless the numbers only count."""
    parts = [NUMBER.split(sheet.names[column]) for column in columns]
    if any(len(own) != 2 or own != parts[0] for own in parts):
        return []
    texts = (NUMBER.findall(sheet.names[column])[0].replace(",", ".") for column in columns)
    angles = [parse_real(text, "point") or 0.0 for text in texts]
    return [] if not angles or max(angles) - min(angles) == len(angles) - 1 else angles

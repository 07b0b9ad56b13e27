"""Tables with a column for each setting or each fringe, in place of a row for each count."""

import re
from collections import Counter, defaultdict

from labctl.base.errors import InputError
from labctl.tables.angle_guesses import looks_like_angles
from labctl.tables.guesses import arm_of, is_lettered
from labctl.tables.names import parse_name
from labctl.tables.numbers import parse_real
from labctl.tables.options import TableOptions
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles
from labctl.tables.settings import is_setting, spell
from labctl.tables.sheet import Sheet

_FEWEST_SETTINGS = 4
_MOST_UNNAMED_FRINGES = 4
_CORNER = re.compile(r"\d*|unnamed\d*|index|settings?|bas[ie]s|projection|(coincidence)?counts|coincidences")
_NUMBER = re.compile(r"[-+−]?\d+(?:[.,]\d+)?")
_TURNING_ROLES = [role for role in DESCRIBING_ROLES if role.startswith(("hwp", "polarizer"))]
_NOT_BY_NAME = [role for role in DESCRIBING_ROLES if not role.startswith("setting")]


def stack_settings(roles: Roles, options: TableOptions) -> bool:
    """Give each count a row of its own, if the columns are named H, V, D and so on. Say whether they are."""
    sheet = roles.sheet
    heads, photons = _setting_columns(sheet, options)
    counted = [role for role in COUNT_ROLES if role in roles and role != "rr"]  # RR is also a setting
    if len(heads) < _FEWEST_SETTINGS or any(role in roles for role in _NOT_BY_NAME):
        return False
    if roles.declared.get("counts") in heads:
        roles.notes.append(
            f"Only the chosen column of {sheet.path.name} was read, though there is one for each setting. If "
            "the file is a grid of pairs, that gives one photon's state for one outcome of the other."
        )
    if counted or roles.is_declared("rr"):
        return False
    if len({sheet.units[column] for column in heads}) > 1:
        raise InputError(f"{sheet.path} has a column for each setting, but in different units. Use one.")
    others = [column for column in sheet.filled_columns if column not in heads]
    side = _side_of_grid(roles, others, options) if photons == 1 else None
    for column in others:
        if (
            column != side
            and len(set(filter(None, sheet.texts(column)))) > 1
            and not sheet.is_numeric(column)
        ):
            raise _rows_differ(
                roles, column, could_be_pairs=photons == 1 and is_lettered(sheet, column, options)
            )
    kept = [column for column in others if sheet.is_numeric(column) and column != side]
    kept = [column for column in kept if column in roles.declared.values() or not sheet.is_index(column)]
    if (len(set(sheet.texts(side))) if side is not None else 1) < len(sheet):
        sheet.notes.append(
            f"The {len(sheet)} rows of {sheet.path.name} were taken as repeats of one measurement. If they "
            "are different states, choose one with --where."
        )
    if side is None:
        sheet.stack(list(heads), kept, "setting", list(heads.values()))
        sheet.shape = "a column of counts for each setting"
        return True
    is_second = roles.candidates("setting2") == [side] or arm_of(sheet.names[side]) == 2
    rows, columns = ("setting2", "setting1") if is_second != options.transpose else ("setting1", "setting2")
    sheet.rename(side, rows)
    sheet.stack(list(heads), [side, *kept], columns, list(heads.values()))
    sheet.made.add(2)
    sheet.shape = f"a grid whose {'rows' if rows == 'setting1' else 'columns'} are the first photon"
    return True


def stack_fringes(roles: Roles, options: TableOptions) -> bool:
    """Give each count a row, if angles run down the side or along the top of a grid. Say whether they do."""
    sheet = roles.sheet
    described = [role for role in DESCRIBING_ROLES if role in roles]
    if any(role in roles for role in COUNT_ROLES) or len(described) > 1 or not any(sheet.names):
        return False
    free = roles.free_columns
    side = roles.candidates(described[0])[0] if described else 0
    columns = [column for column in free if column != side and sheet.is_meant_numeric(column)]
    found = [_NUMBER.findall(sheet.names[column]) for column in columns]
    numbers = _head_angles(sheet, columns)
    is_turning = bool(described) and described[0] in _TURNING_ROLES
    side_is_angles = is_turning or (not described and looks_like_angles(sheet, side, unnamed=bool(numbers)))
    if len(columns) < 2 or sheet.is_empty(side) or (options.order and not side_is_angles):
        return False
    kept = [column for column in sheet.filled_columns if column not in free and column != side]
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
    if any(looks_like_angles(sheet, column) for column in columns) and not numbers:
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
    parts = [_NUMBER.split(sheet.names[column]) for column in columns]
    if any(len(own) != 2 or own != parts[0] for own in parts):
        return []
    texts = (_NUMBER.findall(sheet.names[column])[0].replace(",", ".") for column in columns)
    angles = [parse_real(text, "point") or 0.0 for text in texts]
    return [] if not angles or max(angles) - min(angles) == len(angles) - 1 else angles


def _setting_columns(sheet: Sheet, options: TableOptions) -> tuple[dict[int, str], int]:
    """Return the columns that are named for settings, with those names, and for how many photons they are."""
    names = {
        column: parse_name(name).key if parse_name(name).unit and not re.search("[-+]", name) else name
        for column, name in enumerate(sheet.names)
        if name
    }
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for column, name in names.items():
        if (
            name in options.aliases
            or all(spell([name], options.aliases).letters.values())
            or is_setting(name)
        ):
            groups[""][column] = name
        elif len(words := re.split(r"[_ (\[:=]", name)) > 1:
            groups[words[0] + "_"][column] = groups["_" + words[-1]][column] = name
    found = []
    for shared, group in groups.items():
        if len(group) < _FEWEST_SETTINGS or all(
            _NUMBER.fullmatch(name.rstrip("°")) for name in group.values()
        ):
            continue
        letters = spell(set(group.values()), options.aliases).letters
        photons = Counter(map(len, letters.values())).most_common(1)[0][0]
        heads = {column: name for column, name in group.items() if len(letters[name]) == photons}
        if photons and not shared:
            return heads, photons
        found += [(heads, photons)] if photons else []
    return found[0] if len(found) == 1 else ({}, 0)


def _side_of_grid(roles: Roles, others: list[int], options: TableOptions) -> int | None:
    """Return the column that holds the other photon's setting, if the table is a grid of pairs."""
    sheet = roles.sheet
    for role in ("setting1", "setting2"):
        if role in roles.declared:
            return roles.declared[role]
    lettered = [column for column in others if is_lettered(sheet, column, options)]
    if len(lettered) != 1 or (len(sheet) == 1 and sheet.is_whole):
        return None
    name = sheet.names[lettered[0]]
    if not (_CORNER.fullmatch(parse_name(name).key) or arm_of(name) or re.search(r"[\\/]", name)):
        return None
    if re.search("prep|input|^in\\b", name, re.IGNORECASE):
        return None
    if not sheet.is_whole and len(set(sheet.texts(lettered[0]))) == 1:
        raise InputError(
            f"{sheet.path} is a grid of counts of pairs, and --where keeps only one of its rows. Leave out "
            "--where. Only if each row is a separate state of one photon, keep it and add --column setting1="
        )
    return lettered[0]


def _rows_differ(roles: Roles, column: int, *, could_be_pairs: bool) -> InputError:
    sheet = roles.sheet
    pairs = f"If it is the first photon of a pair, give {roles.suggest('setting1', column)}. "
    return InputError(
        f"{sheet.path} has a column for each setting, and column {sheet.title(column)} tells its rows apart. "
        f"{pairs * could_be_pairs}If it names different states, choose one with --where {column + 1}=VALUE."
    )

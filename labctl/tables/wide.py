"""Tables with a column for each setting, in place of a row for each count."""

import os
import re
from collections import Counter, defaultdict

import numpy as np

from labctl.base.errors import InputError
from labctl.tables.angle_guesses import looks_like_angles
from labctl.tables.guesses import arm_of, is_lettered
from labctl.tables.names import parse_name
from labctl.tables.options import TableOptions
from labctl.tables.order import states_along_a_side
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles
from labctl.tables.settings import is_setting, spell
from labctl.tables.sheet import Sheet
from labctl.tables.table import LARGEST_VALUE
from labctl.tables.wide_angles import NUMBER

_FEWEST_SETTINGS = 4
_CORNER = re.compile(r"\d*|unnamed\d*|index|settings?|bas[ie]s|projection|(coincidence)?counts|coincidences")
_NOT_BY_NAME = [role for role in DESCRIBING_ROLES if not role.startswith("setting")]


def stack_settings(roles: Roles, options: TableOptions) -> bool:
    """Give each count a row of its own, if the columns are named H, V, D and so on. Say whether they are."""
    sheet = roles.sheet
    _label_columns(roles, options)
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
    if any(looks_like_angles(sheet, column) and len(set(sheet.texts(column))) > 3 for column in others):
        return False  # Each column is a fringe.
    side = _side_of_grid(roles, others, options) if photons == 1 else None
    if side is None and photons == 1 and len(heads) == len(sheet) and all(map(sheet.is_index, others)):
        side = _label_rows(sheet, list(heads), options)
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
    is_second = roles.candidates("setting2") == [side] or _arm_of_rows(sheet, side) == 2
    rows, columns = ("setting2", "setting1") if is_second != options.transpose else ("setting1", "setting2")
    sheet.rename(side, rows)
    sheet.stack(list(heads), [side, *kept], columns, list(heads.values()))
    sheet.made.add(2)
    sheet.shape = f"a grid whose {'rows' if rows == 'setting1' else 'columns'} are the first photon"
    return True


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
        elif len(words := re.split(r"[_ (\[:=]|(?<=\D)(?=\d$)", name)) > 1:
            groups[words[0] + "_"][column] = groups["_" + words[-1]][column] = name
    found = []
    for shared, group in groups.items():
        if len(group) < _FEWEST_SETTINGS or all(
            NUMBER.fullmatch(name.rstrip("°")) for name in group.values()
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
    name = "".join(sheet.headings[lettered[0]][-1:])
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


def _arm_of_rows(sheet: Sheet, side: int) -> int | None:
    """Return the arm that the corner names, as in Bob\\\\Alice, or that the labels do, as in Bob H or H2."""
    corner = re.split(r"[\\/]", "".join(sheet.headings[side][-1:]))[0]
    shared = os.path.commonprefix(sheet.texts(side))  # noqa: RUF071 (these are not paths)
    return (
        arm_of(corner)
        or arm_of(shared)
        or (2 if all(text.endswith("2") for text in sheet.texts(side)) else None)
    )


def _label_columns(roles: Roles, options: TableOptions) -> None:
    """Name the columns of a square grid that has labels only down its side."""
    sheet, columns = roles.sheet, roles.sheet.filled_columns
    if sheet.has_header or roles.declared or not _FEWEST_SETTINGS <= len(sheet) == len(columns) - 1:
        return
    letters = spell(set(sheet.texts(columns[0])), options.aliases).letters
    if sheet.is_numeric(columns[0]) or set(map(len, letters.values())) != {1}:
        return
    if not options.order:
        raise InputError(
            f"{sheet.path} has settings down the side but none along the top. If it is a grid of pairs, "
            "name the second photon's states from left to right with --order. If it is for one photon, say "
            "with --column what each column holds."
        )
    for column, name in zip(columns[1:], states_along_a_side(sheet, len(sheet), options), strict=True):
        sheet.rename(column, name)


def _label_rows(sheet: Sheet, columns: list[int], options: TableOptions) -> int | None:
    """Add the column of labels that a square grid lacks, and return it; or None if its rows are repeats."""
    if options.order:
        sheet.add_column("", states_along_a_side(sheet, len(sheet), options))
        return len(sheet.names) - 1
    counts = np.abs([sheet.numbers(column) for column in columns]).clip(max=LARGEST_VALUE)
    shares = counts / np.maximum(counts.sum(axis=0), 1e-300)
    if np.ptp(shares, axis=1).max() > 0.1 + 2 / np.sqrt(1 + counts.sum(axis=0).min()):
        raise InputError(
            f"{sheet.path} has settings along the top but none down the side, and its rows differ too much "
            "to be repeats. If it is a grid of pairs, name the first photon's states from top to bottom with "
            "--order. If the rows are different states, name them in a first column called sample."
        )
    return None


def _rows_differ(roles: Roles, column: int, *, could_be_pairs: bool) -> InputError:
    sheet = roles.sheet
    pairs = f"If it is the first photon of a pair, give {roles.suggest('setting1', column)}. "
    return InputError(
        f"{sheet.path} has a column for each setting, and column {sheet.title(column)} tells its rows apart. "
        f"{pairs * could_be_pairs}If it names different states, choose one with --where {column + 1}=VALUE."
    )

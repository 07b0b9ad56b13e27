"""Counts that stand in a bare list or grid, whose settings ``--order`` declares."""

import re

from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.tables.options import TableOptions
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles
from labctl.tables.settings import is_setting, spell
from labctl.tables.sheet import Sheet

JAMES = "HH,HV,VV,VH,RH,RV,DV,DH,DR,DD,RD,HD,VD,VL,HL,RL"
"""The 16 settings of James et al., Phys. Rev. A 64, 052312 (2001), Table I."""

_FORMS = (
    "Give the states in their order, such as HVDARL; an order for each photon, such as HVDRxHVDL; every "
    "setting, such as HH,HV,VV,...; or james."
)


def label_by_order(roles: Roles, options: TableOptions) -> bool:
    """Add a column of settings to a sheet that has none, if an order is declared.

    Say whether that moved the other columns, as it does for a grid.
    """
    sheet = roles.sheet
    if not options.order or any(role in roles for role in DESCRIBING_ROLES):
        return False
    columns = roles.free_columns
    if any(all(map(is_setting, sheet.texts(column))) and not sheet.is_numeric(column) for column in columns):
        return False
    first, second = _parse(options.order, options)
    if any(role in roles for role in COUNT_ROLES):
        _drop_pandas_name(sheet, first, second)
        shape = (len(sheet), 1)
    else:
        for column in columns:
            sheet.numbers(column)  # An empty cell would shift all the settings after it.
        if not columns:
            raise InputError(f"{sheet.path} has no column of counts. {sheet.describe_columns()}")
        shape = (len(sheet), len(columns))
        sheet.stack(columns, [], "", columns)
    settings = _settings(first, second, shape, sheet, options)
    sheet.add_column("setting", settings)
    sheet.uses_order = True
    roles.assume("setting", len(sheet.names) - 1)
    sheet.shape += f", with the settings of --order: {', '.join(settings[:4])} and so on"
    return 0 in sheet.made


def states_along_a_side(sheet: Sheet, length: int, options: TableOptions) -> list[str]:
    """Return the declared states of the one side of a grid that has no labels."""
    states, second = _parse(options.order or "", options)
    if second or len(states) != length or len(states[0]) > 1:
        raise InputError(f"{sheet.path} lacks the {length} labels of one side. Give just those with --order.")
    sheet.uses_order = True
    return states


def order_advice(sheet: Sheet, columns: int) -> str:
    """Say how to declare the settings of a bare list or grid of this many columns, if its size suits one."""
    size = (len(sheet) - (len(sheet) in (5, 7, 17, 37) and _starts_as_pandas(sheet))) * columns
    examples = {
        4: "H, V, D and R, give --order HVDR",
        6: "H, V, D, A, R and L, give --order HVDARL",
        16: "HH, HV, VV, VH, RH and so on, as in James et al., give --order james",
        36: "HH, HV, HD, HA, HR, HL, VH and so on, give --order HVDARL",
    }
    if columns == 4 == len(sheet):
        examples[16] = "HH, HV, HD, HR, VH and so on, give --order HVDR"
    if size not in examples:
        return ""
    return (
        f"If its {size} numbers are all counts, declare the order in which you measured them. For example, "
        f"if row by row they are {examples[size]}; or list every setting, with commas."
        + " A Bell test needs its angles written beside the counts."
        * (size == 16)
    )


def _parse(order: str, options: TableOptions) -> tuple[list[str], list[str] | None]:
    """Return the declared states of each photon, or a single list."""
    sides = []
    for side in re.split(r"\s*[x×⊗*]\s*", JAMES if order.strip().lower() == "james" else order.strip()):
        names = re.split(r"\s*[,;]\s*|\s+", side.strip(",; ")) if re.search(r"[,;\s]", side) else list(side)
        letters = spell(set(names), options.aliases).letters
        if {len(own) for own in letters.values()} not in ({1}, {2}):
            raise InputError(f"--order {order!r} is not a list of settings. {_FORMS}")
        sides.append([letters[name] for name in names])
    if len(sides) > 2 or (len(sides) == 2 and any(len(side[0]) > 1 for side in sides)):
        raise InputError(f"--order {order!r} is for more than two photons, which labctl does not read.")
    return sides[0], sides[1] if len(sides) == 2 else None


def _starts_as_pandas(sheet: Sheet) -> bool:
    return sheet.names == [""] and sheet.texts(0)[0] == "0"


def _drop_pandas_name(sheet: Sheet, first: list[str], second: list[str] | None) -> None:
    """Leave out the 0 that pandas writes as the name of a lone column."""
    sizes = (len(first) * len(second),) if second else (len(first), len(first) ** 2)
    if _starts_as_pandas(sheet) and len(sheet) - 1 in sizes:
        sheet.notes.append(f"The 0 that starts {sheet.path.name} was taken as the column's name.")
        sheet.keep([index > 0 for index in range(len(sheet))])


def _settings(
    first: list[str], second: list[str] | None, shape: tuple[int, int], sheet: Sheet, options: TableOptions
) -> list[str]:
    """Return the setting of each count, row by row, and describe the shape in the sheet."""
    size, is_list = shape[0] * shape[1], 1 in shape
    sheet.shape = "a list" if is_list else "a block of counts, row by row"
    if second is None and size == len(first):
        return first
    inner = second or first
    sides = (len(inner), len(first)) if options.transpose else (len(first), len(inner))
    if len(first[0]) == 1 and size == sides[0] * sides[1] and (is_list or shape == sides):
        if options.transpose:
            sheet.shape = "a grid whose columns are the first photon"
            return [one + other for other in inner for one in first]
        sheet.shape = "a list" if is_list else "a grid whose rows are the first photon"
        return [one + other for one in first for other in inner]
    expected = counted(len(first), "count")
    if len(first[0]) == 1:
        pairs = f"a list of {len(first) * len(inner)} or a grid of {sides[0]} by {sides[1]}"
        expected = pairs if second else f"{expected} for one photon, and {pairs} for pairs"
    found = (
        counted(size, "count") if is_list else f"{counted(shape[0], 'row')} of {counted(shape[1], 'number')}"
    )
    advice = "Check the order" + ", or say with --column what each column holds" * (not is_list)
    raise InputError(f"{sheet.path} has {found}, but --order {options.order} means {expected}. {advice}.")

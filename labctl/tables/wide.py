"""Tables with a column for each setting, in place of a row."""

from labctl.base.errors import InputError
from labctl.tables.names import parse_name
from labctl.tables.roles import COUNT_ROLES, MEASUREMENT_ROLES, Roles
from labctl.tables.settings import letters_of

_FEWEST_SETTINGS = 4


def stack_settings(roles: Roles) -> bool:
    """Give each count a row of its own, if the columns are named H, V, D and so on. Say whether they are."""
    sheet = roles.sheet
    keys = [parse_name(name).key for name in sheet.names]
    columns = [column for column, key in enumerate(keys) if 1 <= len(letters_of(key)) <= 2]
    counted = [role for role in COUNT_ROLES if not letters_of(role)]  # rr is also a setting
    # Beside angles or axes, HH and HV name the ports.
    described = [
        group[0] for kind, groups in MEASUREMENT_ROLES.items() if kind != "setting" for group in groups
    ]
    if len(columns) < _FEWEST_SETTINGS or any(role in roles for role in (*counted, *described)):
        return False
    if len({sheet.units[column] for column in columns}) > 1:
        raise InputError(f"{sheet.path} has a column for each setting, but in different units. Use one.")
    others = [column for column in range(len(keys)) if column not in columns]
    for column in others:
        if len(set(sheet.texts(column))) > 1 and not sheet.is_numeric(column):
            raise InputError(
                f"{sheet.path} has a column for each setting, and column {sheet.title(column)} tells its "
                f"rows apart. Choose a row with --where {column + 1}=VALUE, or give each setting a row, with "
                "the columns setting and counts."
            )
    if len(sheet) > 1:
        sheet.notes.append(
            f"The {len(sheet)} rows of {sheet.path.name} were taken as repeats of one measurement. If they "
            "are different states, choose one with --where."
        )
    sheet.stack(columns, [column for column in others if sheet.is_numeric(column)])
    return True

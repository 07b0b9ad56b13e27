"""Bring a sheet into the one form that is read: a row for each setting, and a role for each column."""

from labctl.tables.angle_guesses import guess_angles
from labctl.tables.guesses import guess_counts, guess_settings, repeat_blank_cells
from labctl.tables.header import listed_rows
from labctl.tables.options import TableOptions
from labctl.tables.order import label_by_order
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles, named_role
from labctl.tables.sheet import Sheet
from labctl.tables.wide import stack_settings
from labctl.tables.wide_angles import stack_fringes

_WRITTEN_ONCE = [role for role in DESCRIBING_ROLES if role.endswith(("_deg", "setting1", "setting2"))]


def arrange(sheet: Sheet, options: TableOptions) -> Roles:
    """Rearrange grids and bare lists, and find the roles that neither a name nor ``--column`` gives."""
    roles = Roles(sheet, options.columns)
    guess_counts(roles)
    # Rearranging moves the columns, so those that were declared go by their names from there on.
    named = {
        role: name and (sheet.names[sheet.column(name)] or name) for role, name in options.columns.items()
    }
    if stack_settings(roles, options) or stack_fringes(roles, options) or label_by_order(roles, options):
        roles = Roles(sheet, {role: name for role, name in named.items() if name in ("", *sheet.names)})
        guess_counts(roles)
    if not sheet.uses_order:
        roles.notes += options.idle(f"{sheet.path.name} gives its own settings", "order")
    if "grid" not in sheet.shape:
        roles.notes += options.idle(f"{sheet.path.name} is not a grid", "transpose")
    guess_settings(roles, options)
    for role in filter(roles.__contains__, _WRITTEN_ONCE):
        for column in roles.candidates(role):
            repeat_blank_cells(sheet, column)
    _drop_rows_without_counts(roles)
    guess_angles(roles)
    return roles


def _drop_rows_without_counts(roles: Roles) -> None:
    """Where measurements stand side by side, leave out the settings that only the others have."""
    sheet = roles.sheet
    own = [column for role in COUNT_ROLES if (column := roles.declared.get(role)) is not None]
    if not own:
        return
    others = [
        column
        for column in range(len(sheet.names))
        if column not in roles.declared.values() and not sheet.is_index(column) and sheet.is_numeric(column)
        if named_role(sheet, column) in (None, *COUNT_ROLES)
    ]
    has_own, has_other = (
        [any(cells) for cells in zip(*map(sheet.texts, columns), strict=True)] for columns in (own, others)
    )
    kept = [mine or not theirs for mine, theirs in zip(has_own, has_other, strict=False)]
    if any(has_own) and not all(kept):
        rows = [number for number, keep in zip(sheet.row_numbers, kept, strict=True) if not keep]
        sheet.notes.append(
            f"Left out of {sheet.path.name} because column {sheet.title(own[0])} is empty: "
            f"{listed_rows(rows)}. Write 0 where nothing was counted."
        )
        sheet.keep(kept)

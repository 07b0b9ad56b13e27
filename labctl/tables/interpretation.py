"""Say how a table was read, so that a wrong reading cannot pass unseen."""

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.formatting import in_words
from labctl.tables.accidentals import BACKGROUND_NAME
from labctl.tables.measurements import Measurements
from labctl.tables.names import parse_name
from labctl.tables.roles import Roles

_MOST_COLUMNS = 8


def describe_reading(roles: Roles, measured: Measurements, *, is_scan: bool) -> str:
    """Say how many photons, which columns and which conventions were read."""
    sheet = roles.sheet
    photons = "pairs of photons" if measured.axes.shape[1] == 2 else "a scan" if is_scan else "one photon"
    used = {column: role for column, role in sorted(roles.used.items()) if column not in sheet.made}
    columns = [
        sheet.title(column) + (f" as {role}" if sheet.names[column].lower() != role else "")
        for column, role in used.items()
    ]
    sources = [sheet.shape] if sheet.shape else []
    if columns:
        sources.append(f"the column{'s' * (len(columns) > 1)} {_listed(columns, 2 * _MOST_COLUMNS)}")
    unused = [
        sheet.title(column)
        for column in sheet.filled_columns
        if column not in roles.used and column not in sheet.made and not sheet.is_index(column)
    ]
    sentences = [f"Read as {photons}, from {' and '.join(sources)}.", *measured.conventions]
    return " ".join([*sentences, f"Not used: {_listed(unused, _MOST_COLUMNS)}."] if unused else sentences)


def unused_column_notes(roles: Roles, axes: Floats) -> list[str]:
    """Point out columns that look as if they belong in the model, or tell several samples apart."""
    sheet, notes = roles.sheet, []
    repeated = len(np.unique(axes.round(2).reshape(len(axes), -1) + 0.0, axis=0)) <= len(axes) / 2
    for column in sheet.filled_columns:
        if column in sheet.made or roles.used.get(column, "label") != "label":
            continue
        place = f"{sheet.path.name}, column {sheet.title(column)}"
        if sheet.is_numeric(column) and BACKGROUND_NAME.match(parse_name(sheet.names[column]).key):
            if "background" not in roles and "background" not in roles.declared:
                option = roles.suggest("background", column)
                notes.append(f"{place} was not used. To put it in the model, give {option}.")
        elif (
            repeated
            and 1 < len(set(sheet.texts(column))) <= len(sheet) / 3
            and _splits_repeats(roles, column, axes)
        ):
            notes.append(
                f"{place} may tell different states apart, but all rows were taken as one state. To choose "
                "some of them, give --where."
            )
    return notes


def _splits_repeats(roles: Roles, column: int, axes: Floats) -> bool:
    """Say whether a column differs between rows of the same setting, and names no mere repeat."""
    settings = list(map(bytes, axes.round(2) + 0.0))
    splits = len(set(zip(settings, roles.sheet.texts(column), strict=True))) >= 1.5 * len(set(settings))
    return splits and not parse_name(roles.sheet.names[column]).key.startswith(("rep", "iter"))


def _listed(items: list[str], most: int) -> str:
    return in_words(items if len(items) <= most else [*items[: most - 1], f"{len(items) - most + 1} more"])

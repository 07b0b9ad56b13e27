"""The axes of a column of settings that are given by name."""

from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.states import NAMED_AXES
from labctl.tables.options import TableOptions
from labctl.tables.roles import Roles
from labctl.tables.settings import letters_of_bases, spell
from labctl.tables.table import PORTS


class NamedSettings(NamedTuple):
    """The (trials, arms, 3) axes, and sentences that say how the names were understood."""

    axes: Floats
    conventions: list[str]


def read_named_settings(
    roles: Roles, group: tuple[str, ...], options: TableOptions, photons: int = 2
) -> NamedSettings:
    """Read one column that names up to this many photons, or a column for each of two."""
    sheet, parts, most = roles.sheet, [], photons // len(group)
    translated: dict[str, str] = {}
    for role in group:
        column = roles.column(role)
        texts = sheet.texts(column)
        letters = _bases(roles, set(texts), len(group))
        if letters is None:
            letters, symbols = spell(set(filter(None, texts)), options.aliases, most)
            translated |= symbols
        lengths = np.array([len(letters.get(text, "")) for text in texts])
        if lengths.min() > 2:
            raise sheet.error(
                0, column, f"{texts[0][:40]!r} names {lengths[0]} photons, but labctl reads only one or two."
            )
        sheet.require(
            (lengths > 0) & (lengths <= most),
            column,
            "is not a setting. Write H, V, D, A, R or L for each photon, declare a name of your own with "
            "--alias NAME=STATE, or start the row with # to leave it out.",
        )
        sheet.require(lengths == lengths[0], column, f"is not for as many photons as {texts[0]!r} above it.")
        parts.append(np.array([[NAMED_AXES[letter] for letter in letters[text]] for text in texts]))
    axes = np.concatenate(parts, axis=1) * [1.0, options.r_sign or 1, 1.0]
    meanings = [f"{symbol} = {letter}" for symbol, letter in sorted(translated.items())]
    if axes[..., 1].any():
        meanings.append(f"R = (1, {'+−'[options.r_sign == -1]}i)/√2")
    return NamedSettings(axes, [f"The names were taken with {', '.join(meanings)}."] * bool(meanings))


def could_be_named(roles: Roles, group: tuple[str, ...], photons: int, options: TableOptions) -> bool:
    """Say whether these columns name a setting of this many photons in every row, and are no mere numbers."""
    for column in map(roles.column, group):
        letters = spell(set(roles.sheet.texts(column)), options.aliases, 2 // len(group)).letters
        if roles.sheet.is_numeric(column) or any(
            len(own) * len(group) != photons for own in letters.values()
        ):
            return False
    return True


def _bases(roles: Roles, names: set[str], columns: int) -> dict[str, str] | None:
    """Read whole bases, which say enough where every port is counted."""
    for arms, ports in PORTS.items():
        if all(port in roles for port in ports) and (letters := letters_of_bases(names, arms // columns)):
            examples = ", ".join(f"{name!r} as {letters[name]}" for name in sorted(names)[:3])
            roles.notes.append(
                f"The bases in {roles.sheet.path.name} were read for the transmitted ports: {examples}."
            )
            return letters
    return None

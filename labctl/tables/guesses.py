"""Find columns of counts and settings by their contents, where no name or option gives their role.

A guess is made only if nothing else could be meant, and the result says which column was read as what.
"""

import re
from itertools import pairwise, product

from labctl.base.errors import InputError
from labctl.tables.header import is_row_index
from labctl.tables.names import DEGREES_PER_UNIT, SECONDS_PER_UNIT, parse_name
from labctl.tables.options import TableOptions
from labctl.tables.roles import COUNT_ROLES, DESCRIBING_ROLES, Roles
from labctl.tables.settings import is_basis, is_setting, spell
from labctl.tables.sheet import Sheet
from labctl.tables.table import PORTS

_COINCIDENCES = re.compile(
    r"(raw|n|measured)?(coin[cs]?|coincs|coincidences?|cc|koinzidenz(en)?)(counts?|rate)?"
    r"|ab|(c|n|cc)12|ch\d+ch\d+"
)
NO_COUNTS = re.compile("dark|acc|bkg|bg$|background|time|^d?t$|err|std|sigma|angle|theta|corrected")
_COUNT_PREFIXES = ("", "n", "c", "cc", "counts", "coinc", "coincidences")
_OUTCOMES = [
    *(("++", "+-", "-+", "--"), ("pp", "pm", "mp", "mm"), ("00", "01", "10", "11"), ("hh", "hv", "vh", "vv")),
    *(PORTS[2], ("ab", "ab'", "a'b", "a'b'"), ("+", "-"), ("h", "v"), ("t", "r"), ("0", "1")),
]
_PART = (
    "photon|qubit|mode|arm|basis|setting|proj|projection|"
    "pol|polari[sz](?:ation|er)|analy[sz]er|angle|theta|θ|hwp"
)
_ARM_NAMES = {
    arm: re.compile(f"(?:{_PART}|[pq])?(?:{words})(?:{_PART})?|{alone}")
    for arm, words, alone in (
        (1, "1|a|alice|signal|first", "alpha|α|x"),
        (2, "2|b|bob|idler|second", "beta|β|y"),
    )
}


def arm_of(name: str) -> int | None:
    """Return the arm, 1 or 2, that a name such as Alice, photon 2 or theta_b stands for."""
    return next((arm for arm, names in _ARM_NAMES.items() if names.fullmatch(parse_name(name).key)), None)


def is_lettered(sheet: Sheet, column: int, options: TableOptions) -> bool:
    """Say whether most of a column names settings. The rest is refused when the column is read."""
    names = list(dict.fromkeys(filter(None, sheet.texts(column))))[:300]
    if not names or sheet.is_numeric(column) or sheet.units[column] in DEGREES_PER_UNIT:
        return False
    return 3 * sum(map(bool, spell(names, options.aliases).letters.values())) > 2 * len(names)


def guess_counts(roles: Roles) -> None:
    """Find the counts: ports named for their outcomes, coincidences, or the only numbers there are."""
    sheet = roles.sheet
    if any(role in roles or role in roles.declared for role in COUNT_ROLES):
        return
    numeric = [column for column in roles.free_columns if sheet.is_meant_numeric(column)]
    keys = {column: parse_name(sheet.names[column]).key for column in numeric}
    if ports := _ports(sheet, numeric, has_settings="setting" in roles):
        for role, column in zip(PORTS[len(ports) // 2], ports, strict=True):
            roles.assume(role, column)
        return
    found = [
        column
        for column in numeric
        if any(_COINCIDENCES.fullmatch(parse_name(name).key) for name in sheet.headings[column])
    ]
    if len(found) > 1:
        raise InputError(
            f"{sheet.path}: columns {sheet.title(found[0])} and {sheet.title(found[1])} could both be "
            f"counts. Choose one, as in {roles.suggest('counts', found[0])}."
        )
    possible = [
        column
        for column in numeric
        if not NO_COUNTS.search(keys[column])
        and sheet.units[column] not in DEGREES_PER_UNIT | SECONDS_PER_UNIT
    ]
    symbols = [column for column in possible if re.fullmatch("c|n_?(c|ab)?", sheet.names[column].lower())]
    if len(symbols) == 1 and not is_row_index(sheet.texts(symbols[0])):
        possible = symbols
    if found or (len(possible) == 1 and not is_setting(keys[possible[0]].lstrip("0"))):
        roles.assume("counts", (found or possible)[0])


def guess_settings(roles: Roles, options: TableOptions) -> None:
    """Take one column of H, V, D and so on for the setting, or two for those of a pair's photons."""
    sheet = roles.sheet
    described = [role for role in DESCRIBING_ROLES if role in roles]
    if described not in ([], ["setting"]):
        return
    varying = [column for column in roles.free_columns if len(set(sheet.texts(column))) > 1]
    has_ports = any(all(port in roles for port in ports) for ports in PORTS.values())
    lettered = [
        column
        for column in varying
        if is_lettered(sheet, column, options) or (has_ports and all(map(is_basis, set(sheet.texts(column)))))
    ]
    if described:
        _refuse_a_second_photon(roles, lettered, options)
    elif any(role.startswith("setting") for role in roles.declared):
        return
    elif len(lettered) == 1 and not any(_could_be_angles(sheet, column) for column in varying):
        roles.assume("setting", lettered[0])
    elif len(lettered) == 2:
        arms = [
            arm_of(sheet.names[column]) or arm_of("".join(sheet.headings[column][-1:])) for column in lettered
        ]
        stems = {parse_name(sheet.names[column]).key.rstrip("0123456789") for column in lettered}
        if set(arms) == {1, 2} or len(stems) == 1:
            for role, column in zip(
                ("setting1", "setting2"), lettered[:: -1 if arms[0] == 2 else 1], strict=True
            ):
                roles.assume(role, column)
        else:
            raise _two_lettered_columns(roles, *lettered)
    elif len(lettered) > 2 and all(len(text) == 1 for column in lettered for text in sheet.texts(column)):
        raise InputError(
            f"{sheet.path} has {len(lettered)} columns of settings, but labctl reads only one or two "
            "photons. If one names the prepared state, choose a state with --where."
        )


def repeat_blank_cells(sheet: Sheet, column: int) -> None:
    """Fill a column in which a value is written only where it changes. A few blanks are damage, and stay."""
    texts = sheet.texts(column)
    written = list(filter(None, texts))
    only_changes = all(above != text for above, text in pairwise(written))
    if texts[0] and only_changes and len(texts) - len(written) >= max(len(texts) / 4, 2):
        sheet.fill_down(column)
        sheet.notes.append(
            f"An empty cell in column {sheet.title(column)} of {sheet.path.name} was taken to repeat the one "
            "above it."
        )


def _ports(sheet: Sheet, columns: list[int], *, has_settings: bool) -> list[int]:
    """Return the columns of all ports, if they have names such as N++, N+-, N-+ and N--."""
    names = [re.sub(r"[\s_,()]", "", sheet.names[column].casefold().replace("−", "-")) for column in columns]
    for prefix, outcomes in product(_COUNT_PREFIXES, _OUTCOMES):
        own = [prefix + outcome for outcome in outcomes]
        if set(own) <= set(names) and (has_settings or own != ["0", "1"]):  # pandas numbers its columns
            # Beside more columns of their kind, H and V are settings.
            more = [name for name in names if name not in own and is_setting(name.removeprefix(prefix))]
            return [columns[names.index(name)] for name in own] if len(more) < 2 else []
    return []


def _could_be_angles(sheet: Sheet, column: int) -> bool:
    key = parse_name(sheet.names[column]).key
    if (
        not sheet.is_numeric(column)
        or not all(sheet.texts(column))
        or re.search("dark|acc|time|err|std", key)
    ):
        return False
    return bool(abs(sheet.complex_numbers(column)).max() <= 360)


def _refuse_a_second_photon(roles: Roles, lettered: list[int], options: TableOptions) -> None:
    """Refuse to add up rows that another column of settings tells apart."""
    sheet, own = roles.sheet, roles.candidates("setting")[0]
    for column in lettered:
        pairs = set(zip(sheet.texts(own), sheet.texts(column), strict=True))
        for_one_photon = all(
            len(each) < 2 for each in spell(set(sheet.texts(own)), options.aliases).letters.values()
        )
        if for_one_photon and len(pairs) >= 1.5 * len(set(sheet.texts(own))):
            raise _two_lettered_columns(roles, column, own)


def _two_lettered_columns(roles: Roles, other: int, own: int) -> InputError:
    sheet = roles.sheet
    pair = " ".join(map(roles.suggest, ("setting1", "setting2"), sorted((other, own))))
    return InputError(
        f"{sheet.path} has settings in both column {sheet.title(other)} and column {sheet.title(own)}. "
        f"If they are the two photons of a pair, give {pair}. If one names the prepared state, choose a "
        "state with --where."
    )

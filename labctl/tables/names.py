"""Column names, compared without regard to case, spacing and units."""

import math
import re
from typing import NamedTuple

DEGREES_PER_UNIT = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0}
DEGREES_PER_UNIT |= dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
SECONDS_PER_UNIT = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
SECONDS_PER_UNIT |= {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0}
HERTZ_PER_UNIT = dict.fromkeys(("hz", "cps", "1/s", "/s", "counts/s", "cts/s", "s-1", "s^-1"), 1.0)
HERTZ_PER_UNIT |= {"khz": 1e3, "kcps": 1e3, "mhz": 1e6, "mcps": 1e6}
COUNT_UNITS = ("counts", "count", "cts", "photons", "#")

_SUFFIXES = DEGREES_PER_UNIT | SECONDS_PER_UNIT | HERTZ_PER_UNIT
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*")


class Name(NamedTuple):
    """A column's name, taken apart."""

    key: str
    """Its letters and digits in lower case, without the unit."""
    unit: str


def parse_name(name: str) -> Name:
    """Split ``QWP (deg)``, ``qwp_deg``, ``QWP / deg`` or ``Counts/s`` into a key and a unit."""
    name, unit = name.casefold(), ""
    if bracketed := _BRACKETED.fullmatch(name):
        name, unit = bracketed[1], bracketed[2].replace(" ", "").strip("-")
    name, per_second = re.subn(r"(?<=\w)(?:/s|/sec|[ _]per[ _](?:s|sec|second))$", "", name)
    words = re.findall(r"[^\W_]+|°", name)
    units = [word for word in words[1:] if word in _SUFFIXES]
    key = "".join(words[:1] + [word for word in words[1:] if word not in units])
    return Name(key, "/s" if per_second else unit or "".join(units[-1:]))


def as_unit(cell: str) -> str | None:
    """Return the unit that a cell of a row of units holds, or None if it holds something else."""
    cell = cell.casefold().replace(" ", "")
    if (bracketed := _BRACKETED.fullmatch(cell)) and not bracketed[1]:
        return bracketed[2].strip("-")
    if not cell.strip("-"):
        return ""
    return cell if cell in _SUFFIXES or cell in COUNT_UNITS else None

"""Settings by name, as labs write them."""

import re
from collections.abc import Iterable

from labctl.base.states import NAMED_AXES

_WORDS = re.compile("HORIZONTAL|VERTICAL|ANTI-?DIAGONAL|DIAGONAL|RIGHT|LEFT|RCP|LCP")
_PUNCTUATION = re.compile(r"[\s,:|<>⟨⟩⊗/_-]")
_DIAGONALS = {"+45": "D", "-45": "A"}
_BASES = {"X": "D", "Y": "R", "Z": "H"} | {pair: pair[0] for pair in ("HV", "VH", "DA", "AD", "RL", "LR")}
_BASIS = re.compile("|".join(_BASES))


def letters_of(name: str) -> str:
    """Return the letters of a setting such as ``hv``, ``|H,V>`` or ``Horizontal``, and else none."""
    if name.startswith(("+", "-")):
        return _DIAGONALS.get(name.removesuffix("°"), "")
    letters = _PUNCTUATION.sub("", _WORDS.sub(lambda word: word[0][0], name.upper()))
    return letters if set(letters) <= NAMED_AXES.keys() else ""


def letters_of_bases(names: Iterable[str], arms: int) -> dict[str, str] | None:
    """If all names are whole bases, such as ``H/V`` or ``ZX``, return what their transmitted ports pass."""
    bare = {name: _PUNCTUATION.sub("", name.upper()) for name in names}
    bases = {name: _BASIS.findall(text) for name, text in bare.items()}
    if any(len(found) != arms or "".join(found) != bare[name] for name, found in bases.items()):
        return None
    return {name: "".join(map(_BASES.__getitem__, found)) for name, found in bases.items()}

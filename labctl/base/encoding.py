"""Print in any encoding. On Windows, output to a file or a pipe is in a code page with few symbols."""

import codecs
import io
import sys
import unicodedata

_ERRORS = "labctl"
# Greek letters, accents, fractions, subscripts and superscripts are spelt by rule.
_SPELLINGS = {
    "−": "-",
    "–": "-",
    "—": "--",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "⁄": "/",
    "⊗": "(x)",
    "√": "sqrt",
    "°": " deg",
    "µ": "u",
    "′": "'",
    "†": "^dagger",
    "∞": "inf",
    "≈": "~",
    "≠": "!=",
    "≤": "<=",
    "≥": ">=",
    "→": "->",
    "⟨": "<",
    "⟩": ">",
    "〈": "<",
    "〉": ">",
    "‘": "'",
    "’": "'",
    "“": '"',
    "”": '"',
    "λ": "lambda",  # Unicode calls it lamda
    "Λ": "Lambda",
}


def spell_out_missing_symbols() -> None:
    """Have the standard streams spell what their encoding lacks."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ERRORS)


def printable(text: str) -> str:
    """Return text that `print` can write in a user's script, whose streams are not ours to change."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _ERRORS).decode(encoding)


def _spell_missing(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    symbol, before = error.object[error.start], error.object[: error.start][-1:]
    starts_exponent = _is_raised(symbol) and not (before and _is_raised(before))
    return "^" * starts_exponent + _spelt(symbol), error.start + 1


def _is_raised(symbol: str) -> bool:
    return unicodedata.decomposition(symbol).startswith("<super>")


def _spelt(symbol: str) -> str:
    if symbol.isascii() or symbol in _SPELLINGS:
        return _SPELLINGS.get(symbol, symbol)
    if (parts := unicodedata.normalize("NFKD", symbol)) != symbol:
        return "".join(map(_spelt, parts))
    match unicodedata.name(symbol, "").split():
        case ["GREEK", size, "LETTER", *_, letter]:
            return letter.title() if size == "CAPITAL" else letter.lower()
        case ["COMBINING", *_]:
            return ""
        case [*_, "BLOCK"]:
            return "#"
    return "?"


codecs.register_error(_ERRORS, _spell_missing)

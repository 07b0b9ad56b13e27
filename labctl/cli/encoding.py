"""Print in any terminal's encoding."""

import codecs
import io
import sys

_SPELLINGS = {
    "−": "-",
    "±": "+/-",
    "×": "x",
    "⊗": "(x)",
    "°": " deg",
    "²": "^2",
    "√": "sqrt",
    "µ": "u",
    "δ": "delta",
    "π": "pi",
    "ρ": "rho",
    "χ": "chi",
    "Φ": "Phi",
    "Ψ": "Psi",
}


def spell_out_missing_symbols() -> None:
    """Have the standard streams spell what their encoding lacks, as Windows' does when it goes to a file."""
    codecs.register_error("labctl", _spelt)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="labctl")


def _spelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_SPELLINGS.get(each, "?") for each in error.object[error.start : error.end]), error.end

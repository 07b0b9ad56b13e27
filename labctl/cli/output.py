"""Where the command line prints. Users' text is never read as markup or as terminal escapes."""

import codecs
import io
import json
import re
import sys
from collections.abc import Mapping
from typing import Any

from rich.console import Console
from rich.text import Text

stdout = Console(markup=False, highlight=False, emoji=False)
stderr = Console(markup=False, highlight=False, emoji=False, stderr=True)

_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")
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


def plain(text: object, style: str = "") -> Text:
    """Return text that shows as it is, with any control character spelt out."""
    return Text(_CONTROL_CHARACTERS.sub(lambda found: repr(found[0])[1:-1], str(text)), style=style)


def print_json(content: Mapping[str, Any]) -> None:
    """Print the one object that `--json` allows on standard output."""
    print(json.dumps(content, indent=2, allow_nan=False))


def print_error(message: str) -> None:
    """Print an error on standard error, leaving the wrapping to the terminal so that paths stay whole."""
    stderr.print(Text("Error: ", style="bold red").append(plain(message, "not bold default")), soft_wrap=True)


def print_notice(message: str) -> None:
    """Print on standard error what the user should know while waiting."""
    stderr.print(plain(message, "yellow"), soft_wrap=True)

"""Print JSON and errors, in any terminal's encoding."""

import codecs
import io
import json
import sys
from collections.abc import Mapping
from typing import Any

from rich.text import Text

from labctl.reports.console import plain as plain
from labctl.reports.console import print_notice as print_notice
from labctl.reports.console import stderr as stderr
from labctl.reports.console import stdout as stdout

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


def print_json(content: Mapping[str, Any]) -> None:
    """Print the one object that `--json` allows on standard output."""
    print(json.dumps(content, indent=2, allow_nan=False))


def print_error(message: str) -> None:
    """Print an error on standard error, leaving the wrapping to the terminal so that paths stay whole."""
    stderr.print(Text("Error: ", style="bold red").append(plain(message, "not bold default")), soft_wrap=True)

"""Print JSON and errors."""

import json
from collections.abc import Mapping
from typing import Any

from rich.text import Text

from labctl.reports.console import plain as plain
from labctl.reports.console import print_notice as print_notice
from labctl.reports.console import stderr as stderr
from labctl.reports.console import stdout as stdout


def print_json(content: Mapping[str, Any]) -> None:
    """Print the one object that `--json` allows on standard output."""
    print(json.dumps(content, indent=2, allow_nan=False))


def print_error(message: str) -> None:
    """Print an error on standard error, leaving the wrapping to the terminal so that paths stay whole."""
    stderr.print(Text("Error: ", style="bold red").append(plain(message, "not bold default")), soft_wrap=True)

"""Show the commands to type next."""

import re
from collections.abc import Iterable
from pathlib import Path

from labctl.cli.output import plain, stdout


def print_next_steps(introduction: str, commands: Iterable[str], bench: Path) -> None:
    """Print commands on a bench file, ready to be pasted into any shell."""
    name = str(bench) if re.fullmatch(r"[\w./\\:-]+", str(bench)) else f'"{bench}"'
    stdout.print(plain(f"\n{introduction}\n"))
    for command in commands:
        stdout.print(plain(f"    labctl {command} {name}", "bold"), soft_wrap=True)

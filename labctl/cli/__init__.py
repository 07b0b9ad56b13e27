"""The command line. Its modules import the rest of labctl only when a command runs, to start fast."""

import sys

from labctl.base.shadowing import check_not_shadowed
from labctl.cli.output import spell_out_missing_symbols


def main() -> None:
    """Run the command in `sys.argv`, and exit: 0 done, 1 failure, 2 bad input, 130 interrupted."""
    spell_out_missing_symbols()
    try:
        check_not_shadowed()
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    from labctl.cli.app import app

    app(prog_name="labctl")

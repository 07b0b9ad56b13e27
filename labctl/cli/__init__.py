"""The command line. Its modules import the rest of labctl only when a command runs, to start fast."""

import sys

from labctl.cli.output import spell_out_missing_symbols


def main() -> None:
    """Run the command in `sys.argv`, and exit: 0 done, 1 failure, 2 bad input, 130 interrupted."""
    spell_out_missing_symbols()
    from labctl.cli.app import make_app

    make_app(sys.argv[1:3])(prog_name="labctl")

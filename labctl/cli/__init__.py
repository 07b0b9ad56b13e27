"""The command line. To start fast, it imports only the command that was typed."""

import gc
import sys

from labctl.base.text import transliterate_output


def main() -> None:
    """Run the command in `sys.argv`, and exit: 0 done, 1 failure, 2 bad input, 130 interrupted."""
    # Importing makes many objects, and all of them last. Searching them for garbage, then and again on
    # exit, would take a fifth of a short command's time.
    gc.set_threshold(100_000)
    transliterate_output()
    from labctl.cli.app import make_app

    try:
        make_app(sys.argv[1:2])(prog_name="labctl")
    finally:
        gc.freeze()

"""`labctl watch`."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.output import plain, stdout


def watch(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")],
    port: Annotated[
        int,
        typer.Option(
            min=0,
            max=65535,
            metavar="N",
            help="The network port that serves the page. By default it is any free one.",
            show_default=False,
        ),
    ] = 0,
    browser: Annotated[bool, typer.Option("--open/--no-open", help="Open the page in the browser.")] = True,
) -> None:
    """Follow a run in the browser, until Ctrl-C. This only reads the run, and cannot disturb it."""
    from labctl.records.folder import RunFolder
    from labctl.reports.watch import give_way, open_browser, serving

    folder = RunFolder.existing(run)
    folder.read_header()
    give_way()
    with serving(folder, port) as server, suppress(KeyboardInterrupt):
        stdout.print(plain(f"Live view: {server.url}", "bold"), soft_wrap=True)
        stdout.print("Ctrl-C stops watching, and leaves the run alone.")
        if browser:
            open_browser(server.url)
        while True:
            time.sleep(0.5)

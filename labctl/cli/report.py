"""`labctl report`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli import options
from labctl.cli.output import plain, print_json, stdout
from labctl.cli.table_options import with_table_options
from labctl.tables.options import TableOptions


@with_table_options
def report(
    paths: Annotated[
        list[Path],
        typer.Argument(
            metavar="PATH...", help="A run folder, a calibration, or files of counts of one state."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page; by default in the run or beside the file.")
    ] = None,
    figures: Annotated[
        list[str] | None, typer.Option(metavar="pdf|svg|png", help="Also save each figure. Repeatable.")
    ] = None,
    browser: Annotated[bool, typer.Option("--open", help="Open the page in the browser.")] = False,
    estimator: options.Estimator = None,
    target: options.Target = None,
    as_json: options.AsJson = False,
    *,
    table: TableOptions,
) -> None:
    """Write one self-contained HTML page, and its figures for a paper."""
    import webbrowser

    from calibration.file import load_calibration
    from labctl.api.loading import load
    from labctl.reports.contents import calibration_page, measurement_page
    from labctl.reports.files import page_path, write_report
    from labctl.reports.style import figure_format

    names = [name.strip() for each in figures or () for name in each.split(",")]
    formats = list(dict.fromkeys(map(figure_format, names)))
    if calibrations := [path for path in paths if _is_calibration(path)]:
        source = calibrations[0]
        if len(paths) > 1 or estimator or target or table.declared(*vars(table)):
            raise InputError(
                f"{source} is a calibration, whose report takes no other path and no option of the analysis. "
                f"To analyse counts with it, give --calibration {source}."
            )
        page = calibration_page(load_calibration(source), source.name)
    else:
        measurement = load(paths, estimator=estimator, target=target, **vars(table))
        source, page = measurement.paths[0], measurement_page(measurement)
    path = page_path(source, out)
    saved = write_report(page, path, formats)

    if as_json:
        print_json({"report": str(path), "figures": list(map(str, saved)), "warnings": page.warnings})
    else:
        stdout.print(plain(f"Report: {path}", "bold"), soft_wrap=True)
        if saved:
            stdout.print(plain(f"Figures: {saved[0].parent}"), soft_wrap=True)
        for warning in page.warnings:
            stdout.print(plain(f"\nWarning: {warning}", "yellow"), soft_wrap=not stdout.is_terminal)
    if browser:
        webbrowser.open(path.resolve().as_uri())


def _is_calibration(path: Path) -> bool:
    """Look for the format's name, in any usual encoding. A run's own files hold it too, but are not one."""
    from calibration.file import FORMAT
    from labctl.records.header import FORMAT as RUN_FORMAT

    try:
        with path.open("rb") as file:
            content = file.read(1 << 24).replace(b"\0", b"")
    except OSError:
        return False
    return f'"{FORMAT}"'.encode() in content and f'"{RUN_FORMAT}"'.encode() not in content

"""Write a report and its figures. An older report is replaced, but no other page is."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from labctl.base.errors import InputError
from labctl.reports.page import Page
from labctl.reports.style import save_figure, write_file

_MARK = b'<meta name="generator" content="labctl'


def page_path(source: Path, out: Path | None) -> Path:
    """Return where the report of a run folder or a file goes, if it may be written there."""
    name = "report.html" if source.is_dir() else f"{source.stem}-report.html"
    return _writable(out or (source if source.is_dir() else source.parent), name)


def comparison_path(sources: Sequence[Path], out: Path | None) -> Path:
    """Return where a comparison goes. That of a folder lies beside it, so the folder holds only runs."""
    if len(sources) == 1 and sources[0].is_dir() and sources[0].name not in ("", ".."):
        return _writable(out or sources[0].parent, f"{sources[0].name}-report.html")
    return _writable(out or Path(), "comparison.html")


def _writable(place: Path, name: str) -> Path:
    """Return a file, or the file of this name in a folder."""
    path = place / name if place.is_dir() else place
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            f"--out {path}: a report is an HTML page. End the name with .html, or give a folder that exists. "
            "For PDF, SVG or PNG, add --figures."
        )
    with suppress(OSError), path.open("rb") as old:  # writing will name any other fault
        start = old.read(1000)
        if start and _MARK not in start:
            raise InputError(f"{path} exists and is not a labctl report. Choose another --out.")
    return path


def write_report(page: Page, path: Path, formats: Sequence[str] = ()) -> list[Path]:
    """Write the page, and its figures in a folder beside it. Returns the figures' paths."""
    write_file(path, page.html().encode())
    figures = []
    for plot in page.plots:
        for form in formats:
            figures.append(path.with_name(f"{path.stem}-figures") / f"{plot.name}.{form}")
            save_figure(plot.figure, figures[-1])
    return figures

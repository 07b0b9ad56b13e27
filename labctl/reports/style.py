"""One look for every figure, sized for a journal's column. Nothing here touches pyplot or a screen."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from cycler import cycler
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.records import disk

Look = dict[str, Any]
"""Keyword arguments that say how something is drawn."""

COLUMN_IN = 3.4
FORMATS = ("pdf", "svg", "png")

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9")
BLUE, RED, GREEN, ORANGE, PINK, SKY = COLOURS
INK, GREY, PALE = "#1c2430", "#7a8494", "#e6eaf0"

_FONT = "DejaVu Sans"  # comes with matplotlib
# For labels in Chinese, Japanese and Korean, as Windows, macOS and Linux have them.
_FALLBACK_FONTS = ("Microsoft YaHei", "Malgun Gothic", "Arial Unicode MS", "Noto Sans CJK JP")

_SETTINGS: dict[Any, Any] = {
    "axes.edgecolor": INK,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 8,
    "font.size": 8,
    "grid.color": PALE,
    "grid.linewidth": 0.5,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.1,
    "lines.markeredgewidth": 0.7,
    "lines.markersize": 3.5,
    "pdf.fonttype": 42,  # journals refuse the default, Type 3
    "savefig.dpi": 600,
    "svg.hashsalt": "labctl",
    "text.color": INK,
} | {
    f"{axis}tick.{name}": value
    for axis in "xy"
    for name, value in {
        "color": INK,
        "labelsize": 7,
        "major.size": 2.5,
        "major.width": 0.6,
        "minor.size": 1.4,
        "minor.width": 0.4,
    }.items()
}
# Without a date, the same data give the same file.
_UNDATED: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}, "png": {}}


@contextmanager
def paper_style() -> Iterator[None]:
    """Draw and save in labctl's style, whatever the user's own settings are. Also works as a decorator."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts: Any = {"font.family": ["sans-serif", *(name for name in _FALLBACK_FONTS if name in installed)]}
    with matplotlib.style.context([_SETTINGS, fonts], after_reset=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a label in a script that the font lacks
        yield


def new_figure(height_in: float = 2.5, width_in: float = COLUMN_IN) -> Figure:
    """Return an empty figure that lays itself out. Call it, and draw, within `paper_style`."""
    return Figure((width_in, height_in), layout="constrained")


def one_panel(height_in: float = 2.5) -> tuple[Figure, Axes]:
    """Return a `new_figure` and its only axes."""
    figure = new_figure(height_in)
    return figure, figure.subplots()


def draw_cells(
    axes: Axes, values: Floats, across: list[str], down: list[str], size: float, **colours: Any
) -> QuadMesh:
    """Draw a matrix as coloured cells, with names of that font size along its sides."""
    columns, rows = np.arange(len(across)), np.arange(len(down))
    cells = axes.pcolormesh(columns, rows, values, edgecolors="white", linewidth=0.4, **colours)
    axes.set_xticks(columns, across, rotation=50, ha="right", rotation_mode="anchor", fontsize=size)
    axes.set_yticks(rows, down, fontsize=size)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return cells


def legend_above(figure: Figure, columns: int) -> None:
    """Name each label of the figure once, where the legend can hide no data."""
    named: dict[str, Artist] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        named.update(zip(labels, handles, strict=True))
    if named:
        figure.legend(
            [*named.values()], [*named], loc="outside upper center", ncols=columns, columnspacing=1.2
        )


def literal(text: str) -> str:
    """Return a user's text in the form that matplotlib shows as it is, and never reads as mathematics."""
    return "".join(each if each.isprintable() else " " for each in text).replace("$", r"\$")


def figure_format(name: str) -> str:
    """Return a format given by name or by file suffix, if it is one of `FORMATS`."""
    form = name.lower().lstrip(".")
    if form not in FORMATS:
        raise InputError(f"Figures cannot be saved as {name!r}. Choose one of {', '.join(FORMATS)}.")
    return form


@paper_style()
def figure_bytes(figure: Figure, form: str) -> bytes:
    """Return the content of a figure's file."""
    content = io.BytesIO()
    glyphs = font_manager.get_font(font_manager.findfont(_FONT)).get_charmap()
    characters = {each for text in figure.findobj(Text) for each in text.get_text() if each.isprintable()}
    # Outlines look the same everywhere, but only text lets a browser find a font for any script.
    as_outlines = all(ord(each) in glyphs for each in characters)
    with matplotlib.rc_context({"svg.fonttype": "path" if as_outlines else "none"}):
        figure.savefig(content, format=form, metadata=_UNDATED[form])
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the path's suffix names."""
    write_file(path, figure_bytes(figure, figure_format(path.suffix)))


def write_file(path: Path, content: bytes) -> None:
    """Write a page or a figure whole or not at all, making its folder if need be."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        disk.replace_bytes(path, content)
    except OSError as error:
        raise InputError(f"{disk.write_failure(path, error)}, or choose another --out.") from None

"""Expected loss against the photon number, and against the time on the bench."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter

from labctl.designs import DESIGNS
from labctl.reports.style import COLOURS, COLUMN_IN, GREY, INK, literal, new_figure, paper_style
from labctl.studies.rows import Row, select

PAGE_IN = 7.0
LOSS_NAMES = {"infidelity": "Expected infidelity", "hilbert_schmidt": "Expected squared HS distance"}
PHOTONS_LABEL = "Photons $N$"

Looks = dict[str, dict[str, Any]]

MARKERS = "os^Dv<>Ph"
_STATE_NAMES = {"bures": "Bures states", "euclid": "Euclidean states", "worst": "Worst state"}
_GILL_MASSAR: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 2)), "linewidth": 0.8, "zorder": 1}
_CRAMER_RAO: dict[str, Any] = {"linestyle": (0, (1, 1.5)), "linewidth": 0.8, "zorder": 1}


@paper_style()
def study_figures(rows: Sequence[Row]) -> dict[str, Figure]:
    """Return a figure for each loss, with a panel for each state; for a bench, one against time too."""
    figures = {loss: _by_state(select(rows, loss=loss), "photons") for loss in LOSS_NAMES}
    if "seconds" in rows[0]:
        figures["time"] = _by_state(select(rows, loss="infidelity"), "seconds")
    return figures


def design_looks(rows: Sequence[Row]) -> Looks:
    """Give each design its own colour and marker."""
    designs = dict.fromkeys(row["design"] for row in rows)
    return {
        design: {
            "color": COLOURS[index % len(COLOURS)],
            "marker": MARKERS[index % len(MARKERS)],
            "markerfacecolor": "white" if index >= len(COLOURS) else None,
            "markersize": 2.8,
            "label": design.upper() if design in DESIGNS and len(design) <= 4 else literal(design),
        }
        for index, design in enumerate(designs)
    }


def state_title(state: str) -> str:
    """Name the states of a panel."""
    return _STATE_NAMES.get(state, literal(state))


def draw_curve(axes: Axes, rows: Sequence[Row], x: Sequence[float], look: dict[str, Any]) -> None:
    """Draw mean losses with bars of one standard error."""
    means, errors = ([row[name] for row in rows] for name in ("mean", "std"))
    axes.errorbar(x, means, errors, linewidth=0.9, elinewidth=0.7, **look)


def draw_losses(axes: Axes, rows: Sequence[Row], looks: Looks, against: str = "photons") -> None:
    """Draw one loss for one ensemble, with each design's Cramér-Rao bound and the Gill-Massar bound."""
    axes.set(xscale="log", yscale="log")
    curves = {design: select(rows, design=design) for design in looks}
    for design, curve in curves.items():
        draw_curve(axes, curve, [row[against] for row in curve], looks[design])
    if against == "photons":
        _draw_bound(axes, next(iter(curves.values())), "gill_massar", _GILL_MASSAR)
        axes.set_ylim(axes.get_ylim())  # at few photons the Cramér-Rao bound can be far off the scale
        for design, curve in curves.items():
            _draw_bound(axes, curve, "cramer_rao", _CRAMER_RAO | {"color": looks[design]["color"]})
    for axis in (axes.xaxis, axes.yaxis):
        if np.ptp(np.log10(axis.get_view_interval())) > 0.9:
            axis.set_minor_formatter(NullFormatter())
    axes.grid()


def add_legend(figure: Figure, looks: Looks, rows: Sequence[Row], columns: int) -> None:
    """Name the designs, and the bounds that the rows have, above the panels."""
    handles = [Line2D([], [], linewidth=0.9, **look) for look in looks.values()]
    if any(row["cramer_rao"] for row in rows):
        handles.append(Line2D([], [], color=GREY, label="Cramér-Rao", **_CRAMER_RAO))
    if any(row["gill_massar"] for row in rows):
        handles.append(Line2D([], [], label="Gill-Massar", **_GILL_MASSAR))
    figure.legend(handles=handles, loc="outside upper center", ncols=columns, columnspacing=1.3)


def _draw_bound(axes: Axes, curve: Sequence[Row], bound: str, look: dict[str, Any]) -> None:
    axes.plot([row["photons"] for row in curve], [row[bound] or np.nan for row in curve], **look)


def _by_state(rows: Sequence[Row], against: str) -> Figure:
    states, looks = list(dict.fromkeys(row["state"] for row in rows)), design_looks(rows)
    columns = 2 if len(states) == 4 else min(len(states), 3)
    lines = -(-len(states) // columns)
    legend_columns = 3 if columns == 1 else 7
    legend_in = 0.16 * ((len(looks) + 1) // legend_columns)
    figure = new_figure(0.5 + legend_in + 2.4 * lines, COLUMN_IN if columns == 1 else PAGE_IN)
    for index, state in enumerate(states):
        axes = figure.add_subplot(lines, columns, index + 1)
        draw_losses(axes, select(rows, state=state), looks, against)
        axes.set_title(state_title(state))
        axes.set_xlabel(PHOTONS_LABEL if against == "photons" else "Time on the bench (s)")
        if index % columns == 0:
            axes.set_ylabel(LOSS_NAMES[rows[0]["loss"]])
    add_legend(figure, looks, rows if against == "photons" else (), legend_columns)
    return figure

"""Several results in one figure."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labctl.analysis.comparison import Entry, Group
from labctl.reports.style import BLUE, INK, draw_cells, literal, one_panel

_MOST_NAMED = 40


def side_by_side_figure(entries: Sequence[Entry], title: str, labels: Mapping[int, str]) -> Figure:
    """Plot one figure of each entry with its error bar, in the order of the table."""
    shown = [entry.figures[title] for entry in entries]
    values, errors = [each.value or 0.0 for each in shown], [each.std or 0.0 for each in shown]
    label = f"{title} ({shown[0].unit})" if shown[0].unit else title
    places = np.arange(1, len(entries) + 1)
    figure, axes = one_panel(0.7 + 0.18 * min(len(entries), _MOST_NAMED))
    axes.errorbar(values, places, xerr=errors, fmt="o", color=BLUE, elinewidth=1.1, capsize=2)
    if len(entries) <= _MOST_NAMED:
        axes.set_yticks(places, [literal(labels[entry.index]) for entry in entries])
    else:
        axes.set_ylabel("Run, in the order of the table")
    if title == "S":
        axes.axvline(2, color=INK, linestyle="--", linewidth=0.8)
    axes.set(xlabel=literal(label.replace("-V", "−V").replace("-A", "−A").replace("-L", "−L")))
    axes.set_ylim(len(entries) + 0.6, 0.4)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=(1, 2, 5, 10)))
    axes.grid(axis="y")
    return figure


def mutual_figure(group: Group, labels: Mapping[int, str]) -> Figure:
    """Shade each pair of states by their infidelity, and mark those that differ."""
    states = [entry for entry in group.entries if entry.result.has_state]
    place = {entry.index: row for row, entry in enumerate(states)}
    losses, differ = np.full((2, len(states), len(states)), np.nan)
    for each in group.mutual:
        cell = place[each.second.index], place[each.first.index]
        losses[cell] = np.nan if each.fidelity is None else max(1 - each.fidelity, 1e-9)
        differ[cell] = each.differ
    figure, axes = one_panel(3.0)
    low, high = np.log10(np.nanmin(losses)), np.log10(np.nanmax(losses))
    scale = LogNorm(10 ** np.floor(low - 0.01), 10 ** np.ceil(high))
    names = [literal(labels[entry.index]) for entry in states]
    points = min(7.0, 110 / len(states))
    cells = draw_cells(axes, losses[1:, :-1], names[:-1], names[1:], points, norm=scale, cmap="Blues")
    figure.colorbar(cells, label="1 − mutual fidelity")
    rows, columns = np.nonzero(differ[1:, :-1] == 1)
    size = min(4.5, 60 / len(states))
    axes.plot(columns, rows, "o", color=INK, markeredgecolor="white", markersize=size)
    return figure

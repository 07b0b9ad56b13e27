"""The paper's five data figures."""

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from labctl.base.arrays import Floats
from labctl.reports.style import GREY, INK, PALE, new_figure, one_panel, paper_style
from labctl.studies.figures import (
    LOSS_NAMES,
    MARKERS,
    PAGE_IN,
    PHOTONS_LABEL,
    Looks,
    add_legend,
    design_looks,
    draw_curve,
    draw_losses,
    state_title,
)
from labctl.studies.paper import PHOTONS, POINTS, RADII, radius_label
from labctl.studies.rows import Row, select

_POINT_TITLES = {
    "P1": "P1: $r = 0$",
    "P2": "P2: $r = 0.99$, on the $z$ axis",
    "P3": r"P3: $r = 0.99$, $\theta = \phi = \pi/4$",
}
_SLOPES = {"bures": Fraction(-3, 4), "P3": Fraction(-1, 2)}
_SHOWN_RADII = (0.0, 0.7, 0.9, 0.93, 0.97, 0.995)
_DIRECTION_PHOTONS = (100, 1000, 10_000)


@paper_style()
def paper_figures(rows: Sequence[Row], axes: Mapping[str, Any]) -> dict[str, Figure]:
    """Return the figures by name, given the study's rows and each adaptive design's axes at P3."""
    looks = design_looks(rows)
    rungs = [row["photons"] for row in select(rows, state="P3", design="aif", loss="infidelity")]
    return {
        "average_losses": _losses(rows, looks, {state: state_title(state) for state in ("bures", "euclid")}),
        "pointwise_losses": _losses(rows, looks, _POINT_TITLES),
        "purity_dependence": _purity(select(rows, loss="infidelity", photons=PHOTONS), looks),
        "measurement_directions": _directions(axes, rungs, looks),
        "xyz_urs_by_radius": _by_radius(select(rows, loss="infidelity"), looks),
    }


def _losses(rows: Sequence[Row], looks: Looks, titles: Mapping[str, str]) -> Figure:
    rows = [row | {"cramer_rao": None} for row in rows]  # they would crowd the panels
    figure = new_figure(4.8, PAGE_IN)
    grid = figure.subplots(2, len(titles), sharex=True)
    for line, loss in zip(grid, ("hilbert_schmidt", "infidelity"), strict=True):
        for axes, state in zip(line, titles, strict=True):
            draw_losses(axes, select(rows, state=state, loss=loss), looks)
        line[0].set_ylabel(LOSS_NAMES[loss])
    for (top, bottom), title in zip(grid.T, titles.values(), strict=True):
        top.set_title(title)
        bottom.set_xlabel(PHOTONS_LABEL)
    for axes, state in zip(grid[1], titles, strict=True):
        if state in _SLOPES:
            _draw_slope(axes, select(rows, state=state, design="xyz", loss="infidelity")[-1], _SLOPES[state])
    add_legend(figure, looks, rows, 6)
    return figure


def _draw_slope(axes: Axes, last: Row, slope: Fraction) -> None:
    """Draw a power law above the last decade of a curve."""
    photons = last["photons"] * np.array([0.15, 0.4, 1.0])
    losses = 1.6 * last["mean"] * (photons / last["photons"]) ** float(slope)
    axes.plot(photons, losses, color=GREY, linewidth=0.7)
    axes.text(photons[1], 1.1 * losses[1], f"$N^{{{slope}}}$", color=GREY, fontsize=7)


def _purity(rows: Sequence[Row], looks: Looks) -> Figure:
    """Radii are spaced by their Bures distance from the centre, which opens up the nearly pure ones."""
    figure, axes = one_panel(2.8)
    for design, look in looks.items():
        curve = [select(rows, design=design, state=radius_label(radius))[0] for radius in RADII]
        scaled = [row | {"mean": PHOTONS * row["mean"], "std": PHOTONS * row["std"]} for row in curve]
        draw_curve(axes, scaled, np.arcsin(RADII).tolist(), look)
    limit = PHOTONS * rows[0]["gill_massar"]
    axes.axhline(limit, color=INK, linestyle=(0, (4, 2)), linewidth=0.8, zorder=1)
    axes.annotate("Gill-Massar", (0, limit), (0, -11), textcoords="offset points", fontsize=7)
    ticks = (0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.97, 1)
    axes.set_xticks(np.arcsin(ticks), [f"{tick:g}" for tick in ticks])
    axes.set(
        xlabel="Bloch radius $r$", ylabel=f"$N$ × expected infidelity at $N$ = {PHOTONS:,}", ylim=(0, None)
    )
    axes.grid()
    add_legend(figure, looks, (), 4)
    return figure


def _directions(measured: Mapping[str, Any], rungs: Sequence[int], looks: Looks) -> Figure:
    figure = new_figure(4.7, PAGE_IN)
    grid = figure.subplots(2, len(_DIRECTION_PHOTONS))
    for line, design in zip(grid, ("ahs", "aif"), strict=True):
        for axes, photons in zip(line, _DIRECTION_PHOTONS, strict=True):
            _draw_hemisphere(axes)
            points = _seen_from_the_state(np.array(measured[design])[:, rungs.index(photons)])
            axes.scatter(*points.T, s=3, color=looks[design]["color"], alpha=0.55, linewidths=0)
            axes.set_title(f"{looks[design]['label']}, photon {photons:,}")
    figure.supxlabel(
        "Angle between the measured axis and the true state P3, on an equal-area map", fontsize=8
    )
    return figure


def _draw_hemisphere(axes: Axes) -> None:
    for angle_deg in (30, 60, 90):
        radius = 2 * np.sin(np.radians(angle_deg) / 2)
        axes.add_patch(Circle((0, 0), radius, fill=False, color=PALE, linewidth=0.8, zorder=0))
        label = (radius + 0.16) * np.sqrt(0.5)
        axes.text(label, -label, f"{angle_deg}°", color=GREY, fontsize=6, ha="center", va="center")
    axes.set(xlim=(-1.48, 1.48), ylim=(-1.48, 1.48), aspect="equal")
    axes.set_axis_off()


def _seen_from_the_state(measured: Floats) -> Floats:
    """Return Lambert's projection about P3. An axis and its opposite are one measurement, shown once."""
    frame = np.linalg.svd([POINTS["P3"]])[2]
    turned = measured @ frame.T
    turned *= np.where(turned[:, :1] < 0, -1, 1)
    return np.asarray(turned[:, 1:] * np.sqrt(2 / (1 + turned[:, :1])))


def _by_radius(rows: Sequence[Row], looks: Looks) -> Figure:
    figure = new_figure(2.9, PAGE_IN)
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(_SHOWN_RADII)))
    panels = figure.subplots(1, 2, sharey=True)
    for axes, design in zip(panels, ("xyz", "urs"), strict=True):
        for radius, colour, marker in zip(_SHOWN_RADII, colours, MARKERS, strict=False):
            curve = select(rows, design=design, state=radius_label(radius))
            look = {"color": colour, "marker": marker, "markersize": 2.8, "label": f"$r$ = {radius:g}"}
            draw_curve(axes, curve, [row["photons"] for row in curve], look)
        axes.set(xscale="log", yscale="log", xlabel=PHOTONS_LABEL, title=looks[design]["label"])
        axes.grid()
    panels[0].set_ylabel(LOSS_NAMES["infidelity"])
    panels[0].legend(loc="lower left")
    return figure

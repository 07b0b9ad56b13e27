"""One figure of a sweep's job, against one variable or as a map."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from matplotlib import colormaps
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from labctl.analysis.sweep import SweepResult
from labctl.base.arrays import Floats
from labctl.bench.variables import Value
from labctl.records.sweep import grid_size
from labctl.reports.style import BLUE, GREY, PALE, Look, literal, one_panel

MOST_CURVES = 6
_MOST_MARKERS = 60
_CHARACTERS_ACROSS, _LINES_UP = 32, 12
_LOGARITHMIC_SPAN = 30.0
_MARKERS = "osD^vP"


@dataclass(frozen=True)
class Scale:
    """The values along one side of a plot."""

    title: str
    unit: str
    values: list[Value]

    @property
    def label(self) -> str:
        """The title with the unit."""
        return with_unit(self.title, self.unit)

    @cached_property
    def numeric(self) -> bool:
        """Whether the values are numbers."""
        return not any(isinstance(each, str) for each in self.values)

    @cached_property
    def logarithmic(self) -> bool:
        """Whether they span a wide range in about equal ratios."""
        values = np.unique(self.values) if self.numeric else np.zeros(1)
        if len(values) < 4 or values[0] <= 0 or values[-1] < _LOGARITHMIC_SPAN * values[0]:
            return False
        return bool(np.ptp(steps := np.diff(np.log(values))) < steps.mean())

    @property
    def even(self) -> bool:
        """Whether they are numbers in equal steps."""
        steps = np.diff(self.values) if self.numeric else np.zeros(1)
        return bool(steps[0] and np.allclose(steps, steps[0], rtol=0.01, atol=0))

    @cached_property
    def names(self) -> list[str]:
        """The values as text, with no more digits than tell them apart."""
        for digits in range(5, 16):
            names = [
                each if isinstance(each, str) else f"{each:.{digits}g}".replace("-", "−")
                for each in self.values
            ]
            if len(set(names)) == len(set(self.values)):
                break
        return list(map(literal, names))

    def tick_step(self, axis: Axis) -> int:
        """Return how many values there must be to each label, for the labels to have room."""
        room = _CHARACTERS_ACROSS // (max(map(len, self.names)) + 1) if isinstance(axis, XAxis) else _LINES_UP
        return math.ceil(len(self.values) / max(room, 2))

    def name_places(self, axis: Axis) -> None:
        """Label an axis on which the values stand at 0, 1, 2 and so on."""
        step = self.tick_step(axis)
        axis.set_ticks(range(0, len(self.values), step), self.names[::step])


@dataclass(frozen=True)
class PointGrid:
    """A sweep's points as rows and columns. The columns are the last variable that has several values."""

    columns: Scale
    rows: Scale | None
    """The other variable, or else each combination of the others."""

    @classmethod
    def of(cls, result: SweepResult) -> "PointGrid":
        """Arrange a sweep's variables."""
        scales = [Scale(*result.captions[name], values) for name, values in result.grid.items()]
        *outer, last = [each for each in scales if len(each.values) > 1] or scales[-1:]
        if len(outer) < 2:
            return cls(last, next(iter(outer), None))
        combinations = itertools.product(*(each.names for each in outer))
        names: list[Value] = list(map(", ".join, combinations))
        return cls(last, Scale(", ".join(each.label for each in outer), "", names))


def with_unit(title: str, unit: str) -> str:
    """Return the label of an axis."""
    return f"{title} ({'s⁻¹' if unit == '/s' else unit})" if unit else title


def curves_figure(result: SweepResult, name: str, layout: PointGrid) -> Figure:
    """Plot a figure with its error bars. Of two variables, the one with fewer values names the curves."""
    across, others, numbers = layout.columns, layout.rows, _numbers(result, name, layout)
    if others and others.numeric and len(others.values) > len(across.values):
        across, others, numbers = others, across, numbers.transpose(0, 2, 1)
    values, raw, bars = numbers[0], numbers[1], numbers[2:]
    figure, axes = one_panel(2.7 if others else 2.3)
    x = np.array(across.values, float) if across.numeric else np.arange(len(across.values))
    look: Look = {"capsize": 1.5, "elinewidth": 0.8, "linestyle": "none"}
    if len(x) > _MOST_MARKERS:
        look |= {"capsize": 0, "elinewidth": 0.4, "markersize": 1.5}
    if others:
        look |= {"linestyle": "-" if across.numeric else "none", "linewidth": 0.6}
        colours = colormaps["viridis"](np.linspace(0.0, 0.8, len(others.values)))
        order = np.argsort(x, kind="stable")
        for row, (label, marker) in enumerate(zip(others.names, _MARKERS, strict=False)):
            own = {"color": colours[row], "marker": marker, "label": label}
            axes.errorbar(x[order], values[row, order], bars[:, row, order], **look | own)
        columns = len(others.values) if others.numeric and len(others.values) < MOST_CURVES else 3
        where: Look = {"loc": "outside upper center", "columnspacing": 0.9, "handletextpad": 0.3}
        figure.legend(title=literal(others.label), title_fontsize=7, ncols=columns, **where)
    else:
        axes.errorbar(x, values[0], bars[:, 0], color=BLUE, marker="o", label="Less accidentals", **look)
        if (abs(raw - values) > bars[0] / 2).any():  # or they would hide behind the others
            size = look.get("markersize", 3.5)
            axes.plot(x, raw[0], "o", color=GREY, markerfacecolor="none", markersize=size, label="Raw")
            figure.legend(loc="outside upper center", ncols=2)
    if not across.numeric:
        across.name_places(axes.xaxis)
    elif across.logarithmic:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(_round_numbers(across))
    axes.update_datalim([(x.min(), 0), (x.max(), 0)], updatey=False)  # room for the points still to come
    axes.autoscale_view()
    known = values[np.isfinite(values)]
    if across.logarithmic and 0 < _LOGARITHMIC_SPAN * known.min() < known.max():
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", scilimits=(-3, 5))
    axes.set(xlabel=literal(across.label), ylabel=_figure_label(result, name))
    return figure


def map_figure(result: SweepResult, name: str, layout: PointGrid) -> Figure:
    """Colour a cell for each point. Those without a value stay grey."""
    assert layout.rows
    figure, axes = one_panel(2.5)
    sides = (layout.columns, axes.xaxis), (layout.rows, axes.yaxis)
    x, y = (
        np.array(scale.values, float) if scale.even else np.arange(len(scale.values)) for scale, _ in sides
    )
    values = _numbers(result, name, layout)[0]
    cells = axes.pcolormesh(x, y, values, cmap="viridis", edgecolors="face", linewidth=0.4, shading="nearest")
    cells.set_rasterized(values.size > 2500)
    for scale, axis in sides:
        if not scale.even:
            scale.name_places(axis)
        elif len(scale.values) <= MOST_CURVES and scale.tick_step(axis) == 1:
            axis.set_ticks(np.array(scale.values, float), scale.names)
        else:
            axis.set_major_locator(_round_numbers(scale))
        axis.set_label_text(literal(scale.label))
    bar = figure.colorbar(cells, label=_figure_label(result, name))
    bar.ax.ticklabel_format(scilimits=(-3, 5))
    bar.ax.yaxis.set_offset_position("left")
    axes.set_facecolor(PALE)
    axes.spines[:].set_visible(True)
    return figure


def _numbers(result: SweepResult, name: str, layout: PointGrid) -> Floats:
    """Return the values, the raw values, and the bars below and above, each as (rows, columns)."""
    numbers = np.full((4, grid_size(result.grid)), np.nan)
    for point in result.points:
        if (figure := point.listed_figures.get(name)) and (value := figure.value) is not None:
            bars = [figure.std, figure.std]
            if figure.std is None and figure.interval:
                bars = [max(value - figure.interval[0], 0.0), max(figure.interval[1] - value, 0.0)]
            numbers[:, point.number - 1] = np.array([value, figure.others.get("raw"), *bars], float)
    return numbers.reshape(4, -1, len(layout.columns.values))


def _figure_label(result: SweepResult, name: str) -> str:
    figure = result.kinds_of_figure[name]
    title = (figure.column or figure.title).replace("eralding,", "eralding efficiency,")
    return literal(with_unit(title, figure.unit))


def _round_numbers(scale: Scale) -> MaxNLocator:
    in_degrees = scale.unit == "°" and np.ptp(scale.values) >= 45
    return MaxNLocator(6, steps=(1.5, 3, 4.5, 9) if in_degrees else (1, 2, 5, 10))

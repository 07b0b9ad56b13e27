"""The counts against the fit."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labctl.analysis.measurement import Measurement
from labctl.base.arrays import Floats
from labctl.exports.columns import port_names
from labctl.inference.likelihood import photons_seen
from labctl.inference.linearised import Linearised
from labctl.reports.figures.pooling import Pools
from labctl.reports.style import BLUE, COLOURS, GREY, PALE, Look, legend_above, literal, one_panel

_GAUSSIAN_VARIANCE = 5.0
_MARKERS = "os^v"
_MOST_SHAPES = 2000  # more would make the page large and slow
_MOST_LABELS = 36
_LONGEST_LABEL = 8


class Residuals(NamedTuple):
    """Arrays of (pools, ports)."""

    pools: Pools
    sigmas: Floats
    """Counts minus fit in standard errors; NaN where nothing was counted or could vary."""
    variance: Floats


def fit_residuals(model: Linearised) -> Residuals:
    """Return Pearson's residuals, pooling consecutive trials if they are many."""
    data = model.data
    expected, variance = model.expected, np.where(data.exposure > 0, model.variance, 0.0)
    if not data.steady_source:  # each trial's own total is given, which leaves its ports less freedom
        if not data.variance.any():
            scale = data.counts.sum(axis=1, keepdims=True) / _safe(expected.sum(axis=1, keepdims=True))
            expected = variance = expected * scale
        weights = expected**2 / _safe(variance)
        variance = variance * (1 - weights / _safe(weights.sum(axis=1, keepdims=True)))
    pools = Pools(len(expected), photons_seen(data))
    excess, variance = pools.sums(data.counts - expected), pools.sums(variance)
    return Residuals(pools, np.where(variance > 0, excess / np.sqrt(_safe(variance)), np.nan), variance)


def _safe(divisor: Floats) -> Floats:
    return np.where(divisor > 0, divisor, 1.0)


def residuals_figure(measurement: Measurement) -> Figure:
    """Plot the residuals in the order of the trials."""
    data = measurement.observations
    pools, sigmas, variance = fit_residuals(measurement.result.fitted.for_each_trial(data))
    # The second of two ports only mirrors the first.
    ports = 1 if sigmas.shape[1] == 2 and not data.steady_source else sigmas.shape[1]
    few = (variance < _GAUSSIAN_VARIANCE) & (not data.variance.any())
    figure, axes = one_panel(2.3)
    places = pools.means(np.arange(1.0, len(data.counts) + 1))
    size = 3.5 if sigmas[:, :ports].size < 100 else 2.2
    named = 1 < ports <= len(_MARKERS)
    for port, name in enumerate(port_names(measurement)[:ports]):
        kind, label = (port, name) if named else (0, None)
        marker: Look = {"marker": _MARKERS[kind], "linestyle": "", "color": COLOURS[kind], "markersize": size}
        marker["rasterized"] = sigmas.size > _MOST_SHAPES
        axes.plot(places, np.where(few, np.nan, sigmas)[:, port], **marker, label=label)
        axes.plot(places, np.where(few, sigmas, np.nan)[:, port], **marker, markerfacecolor="white")
    frame_residuals(axes, sigmas)
    _label_trials(axes, measurement, pools)
    legend_above(figure, columns=4)
    return figure


def frame_residuals(axes: Axes, sigmas: Floats) -> None:
    """Shade two standard errors on either side of zero, and leave room for the largest residual."""
    reach = max(3.5, 1.12 * float(np.nanmax(np.abs(sigmas), initial=0.0)))
    axes.axhspan(-2, 2, color=PALE, linewidth=0, zorder=0)
    axes.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    axes.set(ylim=(-reach, reach), ylabel="Residual (standard errors)")


def counts_figure(measurement: Measurement) -> Figure:
    """Plot a table's first port as bars, with the fit on top."""
    data, estimate = measurement.observations, measurement.result.fitted
    pools = Pools(len(data.counts))
    counts, fitted = (
        pools.sums(each[:, 0]) for each in (data.counts, estimate.for_each_trial(data).expected)
    )
    places = pools.means(np.arange(1.0, len(data.counts) + 1))
    figure, axes = one_panel(2.3)
    axes.bar(places, counts, 0.75 * pools.size, color=BLUE, alpha=0.35, linewidth=0, label="Measured")
    axes.plot(places, fitted, "o", color=COLOURS[1], markersize=3 if len(places) < 60 else 1.5, label="Fit")
    first_port = port_names(measurement)[0]
    axes.set_ylabel("Counts" if data.counts.shape[1] == 1 else f"Counts, {first_port}")
    axes.ticklabel_format(axis="y", scilimits=(-3, 5))
    _label_trials(axes, measurement, pools)
    legend_above(figure, columns=2)
    return figure


def _label_trials(axes: Axes, measurement: Measurement, pools: Pools) -> None:
    labels = measurement.labels
    if pools.size == 1 and 0 < len(labels) <= _MOST_LABELS and max(map(len, labels)) <= _LONGEST_LABEL:
        crowded = len(labels) * (max(map(len, labels)) + 1) > 40
        look: Look = {"rotation": 90 * crowded, "fontsize": 7 if len(labels) <= 24 else 5}
        axes.set_xticks(range(1, len(labels) + 1), [literal(label) for label in labels], **look)
        axes.set_xlabel("Setting")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=(1, 2, 5, 10)))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set_xlabel("Trial" if pools.size == 1 else f"Trial, in pools of {pools.size:,}")

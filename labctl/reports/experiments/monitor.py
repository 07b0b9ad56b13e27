"""The page of a monitor's run: the mean of each figure, and its course in time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.measurement import Measurement
from labctl.analysis.rates import POWER, RATE, RatesResult, Series
from labctl.base.arrays import Floats
from labctl.reports.figures.pooling import Pools, after_outages
from labctl.reports.figures.progress import time_unit
from labctl.reports.page import Plot, Section
from labctl.reports.style import legend_above, one_panel
from labctl.reports.text_table import TextTable, listing_table

KIND = "Count rates"

_TITLES = {
    "coincidences": "Coincidences",
    "singles": "Singles",
    "heralding": "Heralding efficiency",
    "power": "Power",
}


def sections(measurement: Measurement[RatesResult]) -> list[Section]:
    """Return the table of means, and a figure for each kind of rate."""
    result, trials = measurement.result, measurement.trials
    if not result.trials:
        return []
    pools = Pools(result.trials, breaks=after_outages(trials))
    times_s = pools.means(trials["time_s"] - trials["seconds"] / 2)
    caption = "Each point is " + ("one gate." if pools.size == 1 else f"the mean of {pools.size:,} gates.")
    columns: list[list[TextTable | Plot]] = [[listing_table("Means", result.listing)]]
    for name, title in _TITLES.items():
        if series := [each for each in result.series if _figure_of(each) == name]:
            draw = partial(_course_figure, title, pools, times_s, series)
            columns.append([Plot(name, title, caption, draw)])
    return [Section("Result", columns)]


def _figure_of(series: Series) -> str:
    if series.unit != RATE:
        return "power" if series.unit == POWER else "heralding"
    return "singles" if (series.name or "").isdigit() else "coincidences"


def _course_figure(title: str, pools: Pools, times_s: Floats, series: Sequence[Series]) -> Figure:
    (size, unit), (time_name, unit_s) = series[0].scaled(), time_unit(times_s[-1])
    figure, axes = one_panel(2.5)
    for each in series:
        per = pools.sums(each.per)
        values = pools.sums(each.amount) / np.where(per > 0, per, np.nan) / size
        label = each.name.replace("_", "&") if each.name and each.key == "rates_hz" else each.label
        points = pools.with_gaps(times_s / unit_s), pools.with_gaps(values)
        axes.plot(*points, marker="." if len(per) < 30 else "", label=label)
    low, high = axes.dataLim.intervaly
    if 0 < high < np.inf:
        axes.set_ylim(min(low, 0.0), 1.08 * high)
    axes.set(xlabel=f"Time ({time_name})", ylabel=f"{title} ({'per second' if unit == RATE else unit})")
    axes.set_xlim(0, 1.03 * times_s[-1] / unit_s)
    legend_above(figure, columns=3 if len(series) > 4 else 4)
    return figure

"""The page of a monitor's run: the mean of each figure, and its course in time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.measurement import Measurement
from labctl.analysis.rates import RatesResult, Series
from labctl.base.arrays import Floats
from labctl.reports.figures.pooling import Pools
from labctl.reports.page import Plot, Section
from labctl.reports.state_tables import Table
from labctl.reports.style import legend_above, new_figure

KIND = "Count rates"

_GROUPS = {
    "coincidences": ("Coincidences", ("Coincidences", "Accidentals")),
    "singles": ("Singles", ("Singles",)),
    "heralding": ("Heralding efficiency", ("Heralding",)),
    "power": ("Power", ("Power",)),
}


def sections(measurement: Measurement[RatesResult]) -> list[Section]:
    """Return the table of means, and a figure for each kind of rate."""
    result, trials = measurement.result, measurement.trials
    if not result.trials:
        return []
    times_s, size = trials["time_s"] - trials["seconds"] / 2, Pools(result.trials).size
    caption = "Each point is " + ("one gate." if size == 1 else f"the mean of {size:,} gates.")
    columns: list[list[Table | Plot]] = [[Table("Means", [row for row in result.rows if row[0]])]]
    for name, (title, labels) in _GROUPS.items():
        if series := [each for each in result.series if each.label.startswith(labels)]:
            columns.append([Plot(name, title, caption, partial(_course_figure, title, times_s, series))])
    return [Section("Result", columns)]


def _course_figure(title: str, times_s: Floats, series: Sequence[Series]) -> Figure:
    pools, (size, unit) = Pools(len(times_s)), series[0].scaled()
    time_name, time_unit = (
        ("h", 3600) if times_s[-1] > 1e4 else ("min", 60) if times_s[-1] > 200 else ("s", 1)
    )
    figure = new_figure(2.5)
    axes = figure.subplots()
    for each in series:
        per = pools.sums(each.per)
        values = pools.sums(each.amount) / np.where(per > 0, per, np.nan) / size
        label = "All" if each.key == "coincidences_hz" else each.label.removeprefix(f"{title} ")
        axes.plot(pools.means(times_s) / time_unit, values, marker="." * (len(per) < 30), label=label)
    low, high = axes.dataLim.intervaly
    if 0 < high < np.inf:
        axes.set_ylim(min(low, 0.0), 1.08 * high)
    axes.set(xlabel=f"Time ({time_name})", ylabel=f"{title} ({unit.replace('/s', 'per second')})")
    axes.set_xlim(left=0)
    legend_above(figure, columns=3 if len(series) > 4 else 4)
    return figure

"""The page of a compensation: its result, the way of the plates, and the fidelity during a hold."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.measurement import Measurement
from labctl.bench.fields import mount_fields
from labctl.experiments.compensate.result import STAGE, CompensateResult, Stage
from labctl.experiments.track.history import thinned
from labctl.reports.figures.history import history_figure, merit_curve
from labctl.reports.figures.progress import time_unit
from labctl.reports.page import Plot, Section
from labctl.reports.style import PALE, legend_above, new_figure
from labctl.reports.text_table import TextTable, listing_table

KIND = "Compensation"


def sections(measurement: Measurement[CompensateResult]) -> list[Section]:
    """Return the figures, and their course in time."""
    result = measurement.result
    if not result.trials:
        return []
    caption = "The plates move far while they are being learnt. Checks with fresh counts are shaded."
    columns: list[list[TextTable | Plot]] = [
        [listing_table("Figures", result.listing)],
        [Plot("plates", "Compensator", caption, partial(_plates_figure, measurement))],
    ]
    if history := result.history:
        curves = [
            merit_curve(history, "fidelity", "Fidelity"),
            merit_curve(history, "best_fidelity", "Best possible"),
        ]
        caption = "The running estimates, with their 95 % intervals."
        if result.jumps:
            caption += " Dotted lines mark jumps."
        draw = partial(history_figure, history, curves, measurement.trials, result.jump_times_s)
        columns.append([Plot("hold", "Hold", caption, draw)])
    return [Section("Result", columns)]


def _plates_figure(measurement: Measurement[CompensateResult]) -> Figure:
    trials, arms = measurement.trials, measurement.axes.shape[1]
    rows = thinned(np.arange(len(trials["trial"])))
    unit, unit_s = time_unit(trials["time_s"][-1])
    times = trials["time_s"][rows] / unit_s
    figure = new_figure(2.6)
    axes = figure.subplots()
    for name in measurement.result.angles_deg:
        label = (
            name.replace(".compensator", ", plate ").replace("arm", "Arm ")
            if arms > 1
            else f"Plate {name[-1]}"
        )
        axes.step(times, trials[mount_fields(name, arms)[1]][rows], where="pre", label=label)
    checking = trials[STAGE][rows] == Stage.CHECK
    for start, end in zip(np.append(0.0, times)[:-1][checking], times[checking], strict=True):
        axes.axvspan(start, end, color=PALE, zorder=0)
    axes.set(xlabel=f"Time ({unit})", ylabel="Mount reading (°)", xlim=(0, None))
    legend_above(figure, columns=3)
    return figure

"""The page of a scan, from a run or a table."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from labctl.analysis.fringes import Fringe, ScanResult
from labctl.analysis.measurement import Measurement
from labctl.analysis.optics.wording import capitalised
from labctl.base.formatting import interval, with_error
from labctl.inference.intervals import Quantity
from labctl.reports.page import Plot, Section
from labctl.reports.style import COLOURS, PALE, legend_above, literal, new_figure
from labctl.reports.text_table import TextTable, with_minus_signs

KIND = "Fringes"

_MOST_IN_A_FIGURE = 4


def sections(measurement: Measurement[ScanResult]) -> list[Section]:
    """Return the fitted figures, and the fringes with their fits."""
    result = measurement.result
    if not isinstance(result, ScanResult):
        return []
    caption = (
        "Above: raw counts with standard errors, scaled to one exposure, and the fits. Below: counts "
        "minus fit, in standard errors. About 95 % belong in the band."
    )
    fringes, plots = result.fringes, []
    for number, first in enumerate(range(0, len(fringes), _MOST_IN_A_FIGURE), 1):
        draw = partial(_fringes_figure, fringes[first : first + _MOST_IN_A_FIGURE], result.turned)
        plots.append(Plot(f"fringes{number}" if first else "fringes", "Fringes", caption, draw))
    return [Section("Result", [[plots[0]], [_table(result)], *([plot] for plot in plots[1:])])]


def _table(result: ScanResult) -> TextTable:
    corrected = any(fringe.corrected for fringe in result.fringes)
    rows = []
    for fringe in result.fringes:
        raw: Quantity = fringe.raw.visibility
        less = fringe.corrected.visibility if fringe.corrected else None
        less_background = [with_error(less.value, less.std) if less else ""]
        rows.append(
            (
                fringe.name or "Fringe",
                with_error(raw.value, raw.std),
                interval(raw.low, raw.high, raw.std),
                *(less_background if corrected else []),
                with_error(fringe.maximum_deg, fringe.raw.maximum_std_deg),
                f"{fringe.fit.chi_square:,.1f} / {fringe.fit.dof}",
            )
        )
    headings = ["", "Raw", "95 % interval", "Maximum (°)", "χ² / dof"]
    remark = (
        f"The maximum is an angle of the {result.turned}, and recurs every "
        f"{result.fringes[0].raw.period_deg:g}°. dof means degrees of freedom."
    )
    if corrected:
        headings.insert(3, "Less background")
        remark += " The background is accidental coincidences or dark counts."
    return TextTable("Visibility", with_minus_signs(rows), headings, remark, wide=True)


def _fringes_figure(fringes: Sequence[Fringe], turned: str) -> Figure:
    figure = new_figure(3.2)
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    usual = float(np.median(np.concatenate([fringe.points.exposure for fringe in fringes])))
    analogue = any(fringe.points.variance.any() for fringe in fringes)
    for fringe, colour, marker in zip(fringes, cycle(COLOURS), cycle("os^D")):
        angles_deg, counts, exposure, _, variance = fringe.points
        scale, fitted = (1.0 if analogue else usual) / exposure, fringe.raw.curve(angles_deg) * exposure
        errors = np.sqrt(variance if analogue else np.maximum(counts, 1.0))
        label = literal(fringe.name) or None
        above.errorbar(
            angles_deg, counts * scale, errors * scale, fmt=marker, color=colour, ms=2.5, label=label
        )
        smooth_deg = np.linspace(angles_deg.min(), angles_deg.max(), 400)
        above.plot(smooth_deg, fringe.raw.curve(smooth_deg) * scale[0] * exposure[0], color=colour, lw=0.8)
        noise = np.sqrt(variance if analogue else np.maximum(fitted, 1.0))
        below.plot(angles_deg, (counts - fitted) / noise, marker, color=colour, ms=2.5)
    above.set(ylabel="Power (W)" if analogue else "Counts")
    above.set_ylim(bottom=min(above.dataLim.y0, 0.0))
    above.ticklabel_format(axis="y", scilimits=(-2, 6))
    below.axhspan(-2, 2, color=PALE, zorder=0)
    reach = max(3.5, *np.abs(below.get_ylim()))
    below.set(xlabel=f"{capitalised(turned)} angle (°)", ylabel="Residual", ylim=(-reach, reach))
    below.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 3, 4.5, 9, 10]))
    legend_above(figure, columns=2 if any(len(each.name) > 8 for each in fringes) else 4)
    return figure

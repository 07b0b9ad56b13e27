"""The page of a tracked state: the latest estimate, and its course in time."""

from functools import partial

import numpy as np

from labctl.analysis.measurement import Measurement
from labctl.analysis.result import basis_of
from labctl.base.formatting import BLOCH_NAMES, QUANTITY_NAMES
from labctl.experiments.track.result import TrackResult
from labctl.reports.figures.history import History, HistoryCurve, banded, column, history_figure, merit_curve
from labctl.reports.page import Plot, Section
from labctl.reports.text_table import TextTable, listing_table

KIND = "Tracking"

_ELEMENTS_SHOWN = 4


def sections(measurement: Measurement[TrackResult]) -> list[Section]:
    """Return the latest figures, and the history of the state and of its precision."""
    result = measurement.result
    if not (history := result.history):
        return []

    def plot(name: str, title: str, caption: str, curves: list[HistoryCurve]) -> Plot:
        draw = partial(history_figure, history, curves, measurement.trials, result.jump_times_s)
        return Plot(name, title, caption, draw)

    bands = "Each point uses only the counts up to its time, and the band is its 95 % interval."
    if result.jumps:
        bands += " Dotted lines mark jumps."
    if "bloch" in history[0]:
        components = zip(BLOCH_NAMES, column(history, "bloch").T, column(history, "bloch_std").T, strict=True)
        state = plot("history", "Bloch vector", bands, [banded(*each) for each in components])
    else:
        caption = f"The elements that changed most. {bands}"
        state = plot("history", "Density matrix", caption, _changing_elements(history))
    merits = [
        merit_curve(history, name, label) for name, label in QUANTITY_NAMES.items() if name in history[0]
    ]
    expected, walk = column(history, "expected_infidelity"), column(history, "walk_deg_per_root_s")
    low, high = column(history, "walk_interval_deg_per_root_s").T
    precision = [
        HistoryCurve("Expected\ninfidelity", expected, expected, expected, logarithmic=True),
        HistoryCurve("Walk\n(° per √s)", walk, low, high, logarithmic=True),
    ]
    caption = "How far the estimate should lie from the state, and the speed of the drift as it was learnt."
    columns: list[list[TextTable | Plot]] = [
        [listing_table("Latest state", result.listing), plot("precision", "Precision", caption, precision)],
        [state],
        [plot("merits", "Figures of merit", "With their 95 % intervals.", merits)],
    ]
    return [Section("Result", columns)]


def _changing_elements(history: History) -> list[HistoryCurve]:
    curves = []
    for part, sign in (("real", "Re"), ("imag", "Im")):
        values, stds = (np.array([moment[name][part] for moment in history]) for name in ("rho", "rho_std"))
        for row, place in zip(*np.triu_indices(4, part == "imag"), strict=True):
            label = f"{sign} ρ({basis_of(2)[row]},{basis_of(2)[place]})"
            curves.append(banded(label, values[:, row, place], stds[:, row, place]))
    return sorted(curves, key=lambda curve: -curve.values.std())[:_ELEMENTS_SHOWN]

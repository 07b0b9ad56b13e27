"""A calibration's counts with their fit."""

import numpy as np
from matplotlib.figure import Figure

from calibration.elements import label
from calibration.file import ArmCalibration
from calibration.readings import Readings
from calibration.single_plate import Fringe
from calibration.sweep import Sweep
from labctl.analysis.optics.predictions import measured_and_fitted
from labctl.analysis.optics.wording import capitalised
from labctl.reports.style import BLUE, GREY, RED, Look, legend_above, new_figure

_MEASURED: Look = {"color": BLUE, "markeredgewidth": 0, "label": "Measured"}


def sweep_figure(arm: ArmCalibration) -> Figure:
    """Plot each port's readings in the order measured, with the fit on top."""
    readings, fitted = measured_and_fitted(arm)
    gates = np.arange(1, len(fitted) + 1)
    size = 3.6 if len(gates) < 80 else 2.7
    figure = new_figure(0.9 + 1.2 * readings.ports)
    for port, axes in enumerate(figure.subplots(readings.ports, sharex=True, squeeze=False).flat):
        ring: Look = {"color": RED, "markerfacecolor": "none", "markeredgewidth": 0.5, "label": "Fit"}
        axes.plot(gates, (readings.values / _per(readings))[:, port], "o", markersize=size - 1, **_MEASURED)
        axes.plot(gates, (fitted / _per(readings))[:, port], "o", markersize=size + 1, **ring)
        for border in np.flatnonzero(np.diff(readings.sweep_index)):
            axes.axvline(border + 1.5, color=GREY, linewidth=0.6)
        axes.set_title(("Transmitted port", "Reflected port")[port], loc="right", pad=2)
        axes.ticklabel_format(axis="y", scilimits=(-3, 6))
    axes.set_xlabel("Gate")
    figure.supylabel(_unit(readings), fontsize=8)
    legend_above(figure, columns=2)
    return figure


def fringe_figure(fringe: Fringe) -> Figure:
    """Plot the light against one element's angle, with the fitted fringe."""
    readings = Readings([Sweep((0.0, 0.0, 0.0), fringe.gates)])
    angles_deg = readings.angles_deg[fringe.plate]
    smooth_deg = np.linspace(angles_deg.min(), angles_deg.max(), 400)
    figure = new_figure(2.5)
    axes = figure.subplots()
    axes.plot(angles_deg, readings.signal(), "o", **_MEASURED, zorder=3)
    axes.plot(smooth_deg, fringe.signal(smooth_deg), color=RED, label="Fit")
    unit = "Coincidences per herald" if readings.heralded else _unit(readings)
    axes.set_ylabel("Transmitted share" if readings.ports == 2 else unit)
    axes.set_xlabel(capitalised(f"{label(fringe.plate)} reading (°)"))
    axes.ticklabel_format(axis="y", scilimits=(-3, 6))
    legend_above(figure, columns=2)
    return figure


def _per(readings: Readings) -> np.ndarray | float:
    return 1.0 if readings.power_meter else readings.seconds


def _unit(readings: Readings) -> str:
    if readings.power_meter:
        return "Power (W)"
    if not readings.counted:
        return "Signal (arbitrary units)"
    return f"{'Coincidences' if readings.heralded else 'Counts'} per second"

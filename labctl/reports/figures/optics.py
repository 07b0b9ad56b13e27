"""A calibration's figures: its residuals, what it corrects, and how its parameters hang together."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calibration.analyser import Analyser
from calibration.file import ArmCalibration
from labctl.analysis.optics.wording import LABELS
from labctl.base.arrays import Floats
from labctl.reports.figures.residuals import frame_residuals
from labctl.reports.style import BLUE, INK, Look, new_figure

_HALF_TURN_DEG = np.linspace(0, 180, 73)


def fit_residuals_figure(arm: ArmCalibration) -> Figure:
    """Plot the residuals in the order measured and, if the gates were kept, against each plate's angle."""
    assert arm.fit
    sigmas, angles = np.array(arm.fit.residuals), _angles_deg(arm)
    series = {"Gate": np.arange(1.0, len(sigmas) + 1)}
    if len(angles) == len(sigmas):
        series |= {"QWP reading, modulo 180°": angles[:, 0], "HWP reading, modulo 180°": angles[:, 1]}
    figure = new_figure(0.9 + 1.3 * len(series))
    for axes, (label, places) in zip(
        figure.subplots(len(series), squeeze=False).flat, series.items(), strict=True
    ):
        axes.plot(places, sigmas, "o", color=BLUE, markersize=2.2, markeredgewidth=0)
        frame_residuals(axes, sigmas)
        axes.set(xlabel=label, ylabel="")
    figure.supylabel("Residual (standard errors)", fontsize=8)
    return figure


def axis_error_deg(fitted: Analyser, declared: Analyser, qwp_deg: Floats, hwp_deg: Floats) -> Floats:
    """Return the angle on the sphere between the axis that the plates select and the one believed before."""
    overlap = (fitted.axes(qwp_deg, hwp_deg) * declared.axes(qwp_deg, hwp_deg)).sum(axis=-1)
    return np.asarray(np.degrees(np.arccos(np.clip(overlap, -1.0, 1.0))))


def correction_figure(arm: ArmCalibration) -> Figure:
    """Map how far off the measured axis would be without the calibration."""
    assert arm.declared
    qwp_deg, hwp_deg = np.meshgrid(_HALF_TURN_DEG, _HALF_TURN_DEG)
    error_deg = axis_error_deg(arm.analyser, arm.declared, qwp_deg, hwp_deg)
    figure = new_figure(2.8)
    axes = figure.subplots()
    levels = MaxNLocator(8).tick_values(float(error_deg.min()), float(error_deg.max()) + 0.01)
    contours = axes.contourf(qwp_deg, hwp_deg, error_deg, levels, cmap="Blues")
    figure.colorbar(contours, label="Axis error on the sphere (°)")
    marker: Look = {"color": "white", "markeredgecolor": INK, "markersize": 2.6, "markeredgewidth": 0.4}
    axes.plot(*_angles_deg(arm, lit_only=True).T, "o", **marker)
    ticks = range(0, 181, 45)
    axes.set(xlabel="QWP reading (°)", ylabel="HWP reading (°)", xticks=ticks, yticks=ticks)
    axes.spines[:].set_visible(True)
    return figure


def correlation_figure(arm: ArmCalibration) -> Figure:
    """Show the correlation of each pair of fitted parameters."""
    std = np.array([each or 1.0 for each in arm.std.values()])
    correlation = np.array(arm.covariance) / np.outer(std, std)
    labels, places = [LABELS[name] for name in arm.parameters], np.arange(len(std))
    figure = new_figure(2.8)
    axes = figure.subplots()
    cells = axes.pcolormesh(places, places, correlation, cmap="RdBu", vmin=-1, vmax=1, edgecolors="white")
    cells.set_linewidth(0.4)
    figure.colorbar(cells, label="Correlation", ticks=(-1, 0, 1))
    axes.set_xticks(places, labels, rotation=50, ha="right", rotation_mode="anchor", fontsize=6)
    axes.set_yticks(places, labels, fontsize=6)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    return figure


def _angles_deg(arm: ArmCalibration, lit_only: bool = False) -> Floats:
    sweeps = [sweep for sweep in arm.sweeps if sweep.input_bloch or not lit_only]
    readings = [(gate.qwp_deg, gate.hwp_deg) for sweep in sweeps for gate in sweep.gates]
    return np.asarray(np.reshape(readings, (-1, 2)) % 180)  # half a turn brings a plate back to itself

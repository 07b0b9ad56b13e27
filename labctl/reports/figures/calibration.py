"""A calibration's figures: its counts and residuals, what it corrects, and its correlations."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator

from calibration.analyser import Analyser
from calibration.curve import Curve
from calibration.elements import MountedOptics, label
from calibration.file import ArmCalibration
from calibration.preparation_record import PreparationCalibration
from calibration.readings import SweepReadings
from calibration.sweep import Sweep
from labctl.analysis.optics.wording import capitalised, curve_std_deg, labels
from labctl.base.arrays import Floats
from labctl.inference.optics.analyser import measured_and_fitted
from labctl.inference.optics.fringe import PlateFringe
from labctl.reports.figures.residuals import frame_residuals
from labctl.reports.style import BLUE, GREY, INK, RED, Look, draw_cells, legend_above, new_figure, one_panel

_AXIS_ERROR = "Axis error on the sphere (°)"
_MEASURED: Look = {"color": BLUE, "markeredgewidth": 0, "label": "Measured"}


def sweep_figure(arm: ArmCalibration) -> Figure:
    """Plot each port's readings in the order measured, with the fit on top."""
    readings, fitted = measured_and_fitted(arm)
    gates = np.arange(1, len(fitted) + 1)
    titles = [f"Detector {name}" for name in arm.analyser.detector_names]
    titles = ["Transmitted port", "Reflected port"] if arm.analyser.mounts else titles
    size = 3.6 if len(gates) < 80 else 2.7
    figure = new_figure(0.9 + min(1.2 * readings.ports, 4.2))
    for port, axes in enumerate(figure.subplots(readings.ports, sharex=True, squeeze=False).flat):
        ring: Look = {"color": RED, "markerfacecolor": "none", "markeredgewidth": 0.5, "label": "Fit"}
        axes.plot(gates, (readings.values / _per(readings))[:, port], "o", markersize=size - 1, **_MEASURED)
        axes.plot(gates, (fitted / _per(readings))[:, port], "o", markersize=size + 1, **ring)
        for border in np.flatnonzero(np.diff(readings.sweep_index)):
            axes.axvline(border + 1.5, color=GREY, linewidth=0.6)
        axes.set_title(titles[port], loc="right", pad=2)
        axes.ticklabel_format(axis="y", scilimits=(-3, 6))
    axes.set_xlabel("Gate")
    figure.supylabel(_unit(readings), fontsize=8)
    legend_above(figure, columns=2)
    return figure


def curve_figure(record: ArmCalibration | PreparationCalibration, name: str, curve: Curve) -> Figure:
    """Plot a retarder's curve beside any declared one, and below it the curve's standard error."""
    figure = new_figure(3.2)
    above, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    above.plot(curve.volts, curve.retardance_deg, color=BLUE, label="Measured")
    if record.declared and (declared := record.declared.retarders[name].curve):
        above.plot(curve.volts, declared.at(np.array(curve.volts)), "--", color=GREY, label="Declared")
        legend_above(figure, columns=2)
    above.set(ylabel="Retardance (°)")
    above.yaxis.set_major_locator(MultipleLocator(90 * math.ceil(np.ptp(curve.range_deg) / 720)))
    degrees = np.linspace(*curve.range_deg, 400)
    below.plot(curve.volts_at(degrees), curve_std_deg(record, name, curve, degrees), color=BLUE)
    below.set(xlabel="Voltage (V)", ylabel="Error (°)", ylim=(0, None))
    return figure


def fringe_figure(fringe: PlateFringe) -> Figure:
    """Plot the light against one element's angle, with the fitted fringe."""
    readings = SweepReadings([Sweep((0.0, 0.0, 0.0), fringe.gates)])
    angles_deg = readings.controls[fringe.plate]
    smooth_deg = np.linspace(angles_deg.min(), angles_deg.max(), 400)
    figure, axes = one_panel(2.5)
    axes.plot(angles_deg, readings.signal(), "o", **_MEASURED, zorder=3)
    axes.plot(smooth_deg, fringe.signal(smooth_deg), color=RED, label="Fit")
    unit = "Coincidences per herald" if readings.heralded else _unit(readings)
    axes.set_ylabel("Transmitted share" if readings.ports == 2 else unit)
    axes.set_xlabel(capitalised(f"{label(fringe.plate)} reading (°)"))
    axes.ticklabel_format(axis="y", scilimits=(-3, 6))
    legend_above(figure, columns=2)
    return figure


def _per(readings: SweepReadings) -> np.ndarray | float:
    return 1.0 if readings.power_meter else readings.seconds


def _unit(readings: SweepReadings) -> str:
    if readings.power_meter:
        return "Power (W)"
    if not readings.counted:
        return "Signal (arbitrary units)"
    return f"{'Coincidences' if readings.heralded else 'Counts'} per second"


def fit_residuals_figure(arm: ArmCalibration) -> Figure:
    """Plot the residuals in the order measured and, if the gates were kept, against each mount's angle."""
    assert arm.fit
    sigmas, angles = np.array(arm.fit.residuals), _angles_deg(arm)
    series = {"Gate": np.arange(1.0, len(sigmas) + 1)}
    if len(angles) == len(sigmas):
        series |= dict(zip(_readings(arm), angles.T, strict=True))
    return _residuals_figure(sigmas, series)


def preparation_residuals_figure(preparation: PreparationCalibration) -> Figure:
    """Plot the residuals against the reading of each of the preparation's mounts."""
    assert preparation.fit
    readings = zip(preparation.optics.mounts, preparation.readings, strict=True)
    series = {}
    for name, values in readings:
        if name in preparation.optics.retarders:
            series[_control_title(preparation.optics, name)] = values
        else:
            series[f"{label(name)} reading, modulo 180°"] = values % 180
    return _residuals_figure(np.array(preparation.fit.residuals), series)


def _residuals_figure(sigmas: Floats, series: dict[str, Floats]) -> Figure:
    figure = new_figure(0.9 + 1.3 * len(series))
    for axes, (title, places) in zip(
        figure.subplots(len(series), squeeze=False).flat, series.items(), strict=True
    ):
        axes.plot(places, sigmas, "o", color=BLUE, markersize=2.2, markeredgewidth=0)
        frame_residuals(axes, sigmas)
        axes.locator_params("x", integer=True)
        axes.set(xlabel=title, ylabel="")
    figure.supylabel("Residual (standard errors)", fontsize=8)
    return figure


def axis_error_deg(fitted: Analyser, declared: Analyser, *angles_deg: Floats) -> Floats:
    """Return the angle on the sphere between the axis that the mounts select and the one believed before."""
    overlap = (fitted.axes(*angles_deg) * declared.axes(*angles_deg)).sum(axis=-1)
    return np.asarray(np.degrees(np.arccos(np.clip(overlap, -1.0, 1.0))))


def correction_figure(arm: ArmCalibration) -> Figure:
    """Map how far off the measured axis would be without the calibration."""
    assert arm.declared
    # Half a turn brings an element back to itself, but not the errors of a rough mount.
    span_deg = 360 if any(each.angle_error_deg for each in arm.analyser.elements.values()) else 180
    grid_deg = np.meshgrid(*[np.linspace(0, span_deg, 97)] * len(arm.analyser.mounts))
    error_deg, swept_deg = (
        axis_error_deg(arm.analyser, arm.declared, *grid_deg),
        _angles_deg(arm, True).T % span_deg,
    )
    figure, axes = one_panel(2.8)
    marker: Look = {"color": "white", "markeredgecolor": INK, "markersize": 2.6, "markeredgewidth": 0.4}
    ticks, titles = range(0, span_deg + 1, span_deg // 4), _readings(arm)
    if len(grid_deg) == 1:
        axes.plot(grid_deg[0], error_deg, color=BLUE)
        axes.plot(swept_deg[0], axis_error_deg(arm.analyser, arm.declared, *swept_deg), "o", **marker)
        axes.set(xlabel=titles[0], ylabel=_AXIS_ERROR, xticks=ticks, ylim=(0, 1.15 * error_deg.max() + 0.01))
        return figure
    levels = MaxNLocator(8).tick_values(float(error_deg.min()), float(error_deg.max()) + 0.01)
    contours = axes.contourf(*grid_deg, error_deg, levels, cmap="Blues")
    figure.colorbar(contours, label=_AXIS_ERROR)
    axes.plot(*swept_deg, "o", **marker)
    axes.set(xlabel=titles[0], ylabel=titles[1], xticks=ticks, yticks=ticks)
    axes.spines[:].set_visible(True)
    return figure


def correlation_figure(arm: ArmCalibration) -> Figure:
    """Show the correlation of each pair of fitted parameters, leaving out the many periodic terms."""
    std = np.array([each or 1.0 for each in arm.std.values()])
    titles = labels(arm.analyser, arm.parameters)
    shown = list(map(arm.parameters.index, titles))
    correlation = (np.array(arm.covariance) / np.outer(std, std))[np.ix_(shown, shown)]
    figure, axes = one_panel(2.8)
    names = list(titles.values())
    cells = draw_cells(axes, correlation, names, names, 6, cmap="RdBu", vmin=-1, vmax=1)
    figure.colorbar(cells, label="Correlation", ticks=(-1, 0, 1))
    return figure


def _readings(arm: ArmCalibration) -> list[str]:
    return [_control_title(arm.analyser, name) for name in arm.analyser.mounts]


def _control_title(optics: MountedOptics, name: str) -> str:
    return capitalised(f"{label(name)} {'voltage (V)' if name in optics.retarders else 'reading (°)'}")


def _angles_deg(arm: ArmCalibration, lit_only: bool = False) -> Floats:
    sweeps = [sweep for sweep in arm.sweeps if sweep.input_bloch or not lit_only]
    readings = [list(gate.controls.values()) for sweep in sweeps for gate in sweep.gates]
    return np.asarray(np.reshape(readings, (len(readings), len(arm.analyser.mounts))) % 360)

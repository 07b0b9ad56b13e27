"""The report of a process tomography."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from labctl.analysis.error_budget import grouped, shares_in_words
from labctl.analysis.measurement import Measurement
from labctl.analysis.process import ProcessResult, axis_words
from labctl.base.arrays import Floats
from labctl.base.formatting import counted, decimals, with_error
from labctl.base.states import NAMED_AXES
from labctl.inference.channels.estimate import ChannelEstimate
from labctl.reports.figures.residuals import fit_residuals, frame_residuals
from labctl.reports.page import Plot, Section
from labctl.reports.style import BLUE, COLOURS, GREY, INK, RED, legend_above, new_figure, one_panel
from labctl.reports.text_table import TextTable, chi_square_row, listing_table, with_minus_signs

KIND = "Process tomography"

_PAULI, _STOKES = tuple("IXYZ"), ("S0", "S1", "S2", "S3")
_SIGNED = LinearSegmentedColormap.from_list("signed", [RED, "white", BLUE])
_VIEWS = ((0, 2), (0, 1), (2, 1))
_AXIS_NAMES = ("x (D−A)", "y (R−L)", "z (H−V)")


def sections(measurement: Measurement[ProcessResult]) -> list[Section]:
    """Return the figures of merit, the channel in each of its forms, and the test of the fit."""
    result = measurement.result
    if (estimate := result.estimate) is None:
        return []
    values = result.values
    transfer = Plot(
        "transfer",
        "Pauli transfer matrix",
        "It takes (1, x, y, z) of the input to that of the output. Blue is positive and orange negative.",
        partial(_transfer_figure, result),
    )
    sphere = Plot(
        "sphere",
        "What becomes of the Poincaré sphere",
        "The outline of all outputs, seen along each axis, and where the six named inputs end up.",
        partial(_sphere_figure, result),
    )
    chi = Plot("chi", "χ matrix", "The channel takes ρ to Σ χₘₙ Pₘ ρ Pₙ.", partial(_chi_figure, result))
    residuals = Plot(
        "residuals",
        "Residuals",
        "Counts minus fit. About 95 % of the points belong in the band.",
        partial(_residuals_figure, estimate),
    )
    stokes = "S1 = H − V, S2 = D − A and S3 = R − L, with R = (H + iV)/√2."
    matrices = [
        _matrix_table("Pauli transfer matrix", _PAULI, result.pauli_transfer, values["pauli_transfer_std"]),
        _matrix_table("Mueller matrix", _STOKES, result.mueller, values["mueller_std"], stokes),
        _matrix_table("χ, real part", _PAULI, result.chi.real, values["chi_std"].real),
        _matrix_table("χ, imaginary part", _PAULI, result.chi.imag, values["chi_std"].imag),
    ]
    return [
        Section(
            "Result",
            [[_figures_table(result), _fit_table(result, estimate)], [transfer, chi], [sphere, residuals]],
        ),
        Section("Matrices", [[*matrices, _kraus_table(result)]]),
    ]


def _figures_table(result: ProcessResult) -> TextTable:
    axis = axis_words(result.values["rotation_axis"], result.values["rotation_axis_std"])
    remark = f"The rotation is right-handed, about the axis (x, y, z) = {axis}."
    return listing_table(
        "Channel", [each for name, each in result.listed_figures.items() if name in result.quantities], remark
    )


def _fit_table(result: ProcessResult, estimate: ChannelEstimate) -> TextTable:
    rows = [
        ("Model", result.model_words),
        ("Data", f"{counted(result.photons, 'count')} in {counted(result.trials, 'trial')}"),
        chi_square_row(result.values["fit"]["chi_square"], result.values["fit"]["dof"]),
        ("Expected infidelity", f"{estimate.expected_infidelity:.1e}"),
    ]
    if estimate.calibration_infidelity:
        rows.append(("Error budget of that", shares_in_words(grouped(estimate.infidelity_budget))))
    if missed := result.listed_figures.get("true_infidelity"):
        rows.append((missed.title, missed.text))
    return TextTable("Fit", rows, prose=True)


def _matrix_table(
    title: str, names: tuple[str, ...], matrix: Floats, std: Floats, remark: str = ""
) -> TextTable:
    rows = [
        [
            name,
            *(with_error(v, s, "+") if s > 1e-9 else f"{v:z.0f}" for v, s in zip(row, errors, strict=True)),
        ]
        for name, row, errors in zip(names, matrix, std, strict=True)
    ]
    return TextTable(title, with_minus_signs(rows), ("", *names), remark, wide=True)


def _kraus_table(result: ProcessResult) -> TextTable:
    weights, std = result.values["kraus_weights"], result.values["kraus_weights_std"]
    places = min(decimals(float(np.max(result.values["pauli_transfer_std"]))), 5)
    rows = [
        [
            f"K{index + 1}",
            with_error(weights[index], std[index]),
            *(f"{z.real:+z.{places}f} {z.imag:+z.{places}f}i".replace("-", "−") for z in operator.ravel()),
        ]
        for index, operator in enumerate(result.kraus)
    ]
    remark = "Operators of nearly equal weight can be mixed freely, so their entries are one choice of many."
    return TextTable("Kraus operators", rows, ("", "Weight", "HH", "HV", "VH", "VV"), remark, wide=True)


def _transfer_figure(result: ProcessResult) -> Figure:
    figure, axes = one_panel(2.4)
    _draw_matrix(axes, result.pauli_transfer, "{:+z.3f}", 7)
    axes.set(xlabel="Input", ylabel="Output")
    return figure


def _chi_figure(result: ProcessResult) -> Figure:
    figure = new_figure(1.9)
    for axes, name, part in zip(
        figure.subplots(1, 2), ("Re χ", "Im χ"), (result.chi.real, result.chi.imag), strict=True
    ):
        _draw_matrix(axes, part, "{:+z.2f}", 6)
        axes.set_title(name)
    return figure


def _draw_matrix(axes: Axes, matrix: Floats, form: str, size: float) -> None:
    axes.imshow(matrix, cmap=_SIGNED, vmin=-1, vmax=1)
    for (row, column), value in np.ndenumerate(matrix):
        text, colour = form.format(value).replace("-", "−"), "white" if abs(value) > 0.6 else INK
        axes.text(column, row, text, ha="center", va="center", fontsize=size, color=colour)
    axes.set_xticks(range(4), _PAULI)
    axes.set_yticks(range(4), _PAULI)
    axes.tick_params(length=0)
    axes.spines[:].set(visible=True, color=GREY)


def _sphere_figure(result: ProcessResult) -> Figure:
    figure = new_figure(1.6)
    transfer, turn = result.pauli_transfer, np.linspace(0, 2 * np.pi, 181)
    named = np.array([(1.0, *axis) for axis in NAMED_AXES.values()]) @ transfer.T
    named = named[:, 1:] / np.maximum(named[:, :1], 1e-9)
    for axes, view in zip(figure.subplots(1, 3), _VIEWS, strict=True):
        axes.plot(np.cos(turn), np.sin(turn), color=GREY, linewidth=0.5)
        axes.fill(
            *_outline(transfer[[0, view[0] + 1, view[1] + 1]], turn).T, color=BLUE, alpha=0.2, linewidth=0.6
        )
        for name, point, colour in zip(NAMED_AXES, named[:, view], COLOURS, strict=True):
            axes.plot(*point, "o", color=colour, label=name)
        axes.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=[], yticks=[], aspect=1)
        axes.set_xlabel(_AXIS_NAMES[view[0]], fontsize=7)
        axes.set_ylabel(_AXIS_NAMES[view[1]], fontsize=7)
        axes.spines[:].set_visible(False)
    legend_above(figure, columns=6)
    return figure


def _outline(rows: Floats, turn: Floats) -> Floats:
    """Return the shadow of all outputs, given the rows for the intensity and for two Bloch components.

    The inputs on its edge form a circle: those whose (1, *input) is orthogonal, in Minkowski's metric, to
    the vector that the three rows take to zero.
    """
    _, _, basis = np.linalg.svd(rows)
    time, space = basis[-1, 0], basis[-1, 1:]
    length = max(float(np.linalg.norm(space)), abs(time), 1e-12)
    across = np.linalg.svd(space[None])[2][1:]
    circle = np.column_stack([np.cos(turn), np.sin(turn)]) @ across * np.sqrt(1 - (time / length) ** 2)
    outputs = rows[:, 0] + (time * space / length**2 + circle) @ rows[:, 1:].T
    return np.asarray(outputs[:, 1:] / np.maximum(outputs[:, :1], 1e-9))


def _residuals_figure(estimate: ChannelEstimate) -> Figure:
    pools, sigmas, _ = fit_residuals(estimate.likeliest)
    figure, axes = one_panel(2.2)
    axes.plot(pools.means(np.arange(1.0, len(estimate.observations.counts) + 1)), sigmas[:, 0], "o")
    frame_residuals(axes, sigmas)
    axes.set_xlabel("Trial" if pools.size == 1 else f"Trial, in pools of {pools.size:,}")
    return figure

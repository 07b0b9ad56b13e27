"""The result of a process tomography."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from labctl.analysis.channel_targets import parse_target, target_name
from labctl.analysis.runs import RunResult
from labctl.base.arrays import Complexes, Floats
from labctl.base.formatting import decimals, error_key, fit_words, interval, with_error
from labctl.base.pauli import rho_from_bloch
from labctl.bench.preparation import PreparationModel
from labctl.bench.simulation import simulated_channel
from labctl.inference.channels import forms
from labctl.inference.channels.estimate import SIGNIFICANT, ChannelEstimate, LossModel
from labctl.inference.intervals import Quantity
from labctl.inference.losses import infidelity
from labctl.records.progress import RUNNING, Row
from labctl.records.run import Run

_MOST_DIATTENUATION = 1 - 2e-6  # 60 dB, so that a perfect polarizer has a number that JSON can hold
_MATRICES = ("pauli_transfer", "mueller", "chi", "choi", "kraus")
_UNDETERMINED = (
    "The trials do not determine a channel yet. That takes about 20 settings and 1,000 photons: continue "
    "with labctl resume and a larger limit."
)


class ProcessResult(RunResult):
    """A channel in all its forms. Each key of `to_dict` is also an attribute, with matrices as arrays.

    If the trials do not determine a channel, `estimate`, the matrices and the fidelity are None.
    """

    pauli_transfer: Floats
    """Takes (1, x, y, z) of the input to that of the output."""
    mueller: Floats
    """The same for Stokes vectors (S0, S1, S2, S3), which are (1, z, x, y)."""
    chi: Complexes
    choi: Complexes
    kraus: Complexes
    fidelity: float
    """The process fidelity to the target."""
    trace_preserving: bool

    def __init__(self, run: Run, target: str, loss: LossModel) -> None:
        preparation, trials = PreparationModel(run.model), run.trials
        self.inputs = preparation.inputs(trials)
        """The Bloch vector that was prepared for each trial."""
        data = preparation.observations(trials)
        errors = [*preparation.perturbed(trials), *preparation.scattered(trials)]
        estimate = ChannelEstimate(data, trials["setting"], loss, errors)
        self.estimate = estimate if estimate.determined else None
        self.target, self.quantities = target, dict[str, Quantity]()
        notes = list(_notes(run, preparation))
        if not self.estimate:
            values: dict[str, Any] = dict.fromkeys((*_MATRICES, "fidelity", "trace_preserving"))
            rows, warnings = [], [] if run.outcome.status == RUNNING else [_UNDETERMINED]
        else:
            self.quantities, values, rows, warnings = describe_channel(estimate, target)
            if (true := _true_transfer(run)) is not None:
                missed = float(infidelity(estimate.choi, forms.choi_of_transfer(true)))
                values |= {"true_pauli_transfer": true / true[0, 0], "true_infidelity": missed}
                rows.append(("True infidelity", f"{missed:.1e}, to the simulated channel"))
        if preparation.calibration:
            warnings += [
                f"Calibration of the preparation: {each}" for each in preparation.calibration.warnings
            ]
        vars(self).update(values)
        plain = {"target": target} | {name: plain_value(value) for name, value in values.items()}
        super().__init__(run, plain, rows, warnings, notes)


def describe_channel(
    estimate: ChannelEstimate, target: str
) -> tuple[dict[str, Quantity], dict[str, Any], list[Row], list[str]]:
    """Return a channel's figures, all its values by their JSON names, its rows and its warnings."""
    figures = figures_of(estimate, target)
    values = _matrices(estimate) | _numbers(estimate, figures)
    rows = [_transfer_row(values), *channel_rows(estimate, figures, target)]
    if (fit := estimate.fit).dof:
        rows.append(("Fit", fit_words(fit.chi_square, fit.dof)))
    return figures, values, rows, list(_warnings(estimate))


def figures_of(estimate: ChannelEstimate, target: str) -> dict[str, Quantity]:
    """Return the figures that have intervals, by their JSON names."""
    wanted = parse_target(target)
    figures = {
        "fidelity": estimate.quantity(lambda choi: forms.process_fidelity(choi, wanted), 0, 1),
        "rotation_deg": estimate.quantity(lambda choi: forms.nearest_rotation(choi).angle_deg, 0, 180),
        "rotation_fidelity": estimate.quantity(lambda choi: forms.nearest_rotation(choi).fidelity, 0, 1),
    }
    if not estimate.lossy and wanted @ wanted > 2.999 and forms.diattenuation(wanted) < 1e-3:
        value, std, low, high = asdict(
            figures["fidelity"]
        ).values()  # Nielsen's formula, for a unitary target
        figures["average_fidelity"] = Quantity(
            (2 * value + 1) / 3, 2 * std / 3, (2 * low + 1) / 3, (2 * high + 1) / 3
        )
    if estimate.lossy:
        share = estimate.quantity(forms.diattenuation, 0, 1)
        spread_db = (_decibels(share.value + share.std) - _decibels(share.value - share.std)) / 2
        figures["loss_db"] = Quantity(
            _decibels(share.value), spread_db, _decibels(share.low), _decibels(share.high)
        )
    return figures


def figure_names(target: str) -> dict[str, str]:
    """Return the words for each figure."""
    return {
        "fidelity": f"Process fidelity to {target_name(target)}",
        "average_fidelity": "Average gate fidelity",
        "rotation_deg": "Nearest rotation (°)",
        "rotation_fidelity": "Process fidelity to that",
        "loss_db": "Loss, worst over best (dB)",
    }


def channel_rows(estimate: ChannelEstimate, figures: dict[str, Quantity], target: str) -> list[Row]:
    """Return the figures as the terminal and the live views show them."""
    rows = []
    for name, words in figure_names(target).items():
        if each := figures.get(name):
            bounds = interval(each.low, each.high, each.std)
            rows.append((words, f"{with_error(each.value, each.std):<19}  95 %: {bounds}"))
        if name == "rotation_deg":
            rows.append(("  about the axis", axis_words(*_rotation_axis(estimate))))
    floor = estimate.calibration_infidelity
    share = f", of which {floor:.1e} from the calibration" if floor else ""
    expected = f"{estimate.expected_infidelity:.1e}{share}"
    return [*rows, ("Model", model_words(estimate)), ("Expected infidelity", expected)]


def model_words(estimate: ChannelEstimate) -> str:
    """Say whether loss was assumed away or fitted."""
    if estimate.lossy:
        return "with polarization-dependent loss"
    if estimate.loss_test.p_value < SIGNIFICANT:
        return "trace-preserving, against the data"
    return f"trace-preserving; any loss is below {_decibels(estimate.largest_hidden_diattenuation):.2g} dB"


def axis_words(axis: Floats, std: Floats) -> str:
    """Write a unit vector with the largest error of its components."""
    places = decimals(float(std.max()))
    return f"({', '.join(f'{part:+z.{places}f}' for part in axis)}) ± {std.max():.{places}f}"


def _rotation_axis(estimate: ChannelEstimate) -> tuple[Floats, Floats]:
    axis = forms.nearest_rotation(estimate.choi).axis

    def alike(choi: Floats) -> Floats:
        """Past half a turn, a rotation is written about the opposite axis."""
        other, angle_deg, _ = forms.nearest_rotation(choi)
        return np.where(((other @ axis < 0) & (angle_deg > 90))[..., None], -other, other)

    return axis, estimate.std(alike)


def _matrices(estimate: ChannelEstimate) -> dict[str, Any]:
    choi, values = estimate.choi, dict[str, Any]()
    for form in (forms.pauli_transfer, forms.mueller, forms.kraus_weights):
        values |= {form.__name__: form(choi), f"{form.__name__}_std": estimate.std(form)}
    chi_std = estimate.std(lambda each: forms.chi(each).real) + 1j * estimate.std(
        lambda each: forms.chi(each).imag
    )
    values |= {
        "chi": forms.chi(choi),
        "chi_std": chi_std,
        "choi": rho_from_bloch(choi),
        "kraus": forms.kraus(choi),
    }
    return values | dict(zip(("rotation_axis", "rotation_axis_std"), _rotation_axis(estimate), strict=True))


def _numbers(estimate: ChannelEstimate, figures: dict[str, Quantity]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name in figure_names(""):
        each = figures.get(name)
        values |= {name: each and each.value, error_key(name): each and each.std}
        values[error_key(name, "interval")] = each and [each.low, each.high]
    best = forms.pauli_transfer(estimate.choi)[0, 1:]
    if not estimate.lossy:
        values["loss_interval_db"] = [0.0, _decibels(estimate.largest_hidden_diattenuation)]
    return values | {
        "loss_axis": best / np.linalg.norm(best) if best.any() else None,
        "trace_preserving": not estimate.lossy,
        "loss_test": asdict(estimate.loss_test),
        "expected_infidelity": estimate.expected_infidelity,
        "calibration_infidelity": estimate.calibration_infidelity,
        "fit": asdict(estimate.fit) | {"error_scale": estimate.error_scale},
    }


def _transfer_row(values: dict[str, Any]) -> Row:
    largest = float(values["pauli_transfer_std"].max())
    places = min(decimals(largest), 5)
    lines = [
        f"{name}  " + "  ".join(f"{entry:+z.{places}f}" for entry in row)
        for name, row in zip("IXYZ", values["pauli_transfer"], strict=True)
    ]
    return "Pauli transfer matrix", "\n".join([*lines, f"each ± {largest:.{decimals(largest)}f} or less\n"])


def _warnings(estimate: ChannelEstimate) -> Iterator[str]:
    if estimate.loss_test.p_value < SIGNIFICANT and not estimate.lossy:
        yield (
            "The data show polarization-dependent loss, but --loss none assumes that there is none, so the "
            "result is biased. Leave that option out."
        )
    if (fit := estimate.fit).p_value < SIGNIFICANT:
        lone = ", or a source that is not steady" if estimate.data.steady_source else ""
        yield (
            f"No single channel explains all the counts (chi-square {fit.chi_square:,.0f} for {fit.dof:,} "
            f"degrees of freedom). The error bars were widened {estimate.error_scale:.1f} times, which may "
            f"not be enough. Likely causes: plates that are not calibrated, a channel that drifts{lone}."
        )


def _notes(run: Run, preparation: PreparationModel) -> Iterator[str]:
    header = run.header
    if preparation.calibration:
        yield from preparation.calibration.assumptions
    elif not header.simulated or header.bench.simulation.preparation:
        yield (
            "The preparation is not calibrated, so its flaws count as part of the channel, and the error "
            "bars leave them out. labctl calibrate BENCH --preparation measures them."
        )
    if header.bench.arm[0].compensator:
        yield "The compensator stood still, and counts as part of the channel."


def _true_transfer(run: Run) -> Floats | None:
    header = run.header
    return None if header.simulation_seed is None else simulated_channel(header.bench, header.simulation_seed)


def _decibels(diattenuation: float) -> float:
    share = min(max(diattenuation, 0.0), _MOST_DIATTENUATION)
    return 10 * math.log10((1 + share) / (1 - share))


def plain_value(value: Any) -> Any:
    """Write an array as JSON holds it. Several complex matrices become a list of them."""
    if not isinstance(value, np.ndarray):
        return value
    if not np.iscomplexobj(value):
        return value.tolist()
    return (
        list(map(plain_value, value))
        if value.ndim == 3
        else {"real": value.real.tolist(), "imag": value.imag.tolist()}
    )

"""The estimate at one moment: as fields of the journal, as JSON, and in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.result import matrix_std
from labctl.base.formatting import BLOCH_NAMES, QUANTITY_NAMES, duration, state_name, with_error
from labctl.base.pauli import rho_from_bloch
from labctl.bench.fields import estimate_fields
from labctl.inference import quantities
from labctl.inference.following.follower import Follower
from labctl.inference.merits import Merit
from labctl.records.journal import Trial
from labctl.records.progress import Row
from labctl.records.reader import Columns

MOST_POINTS = 500
TIME, JUMP, OPENING = "estimate_time_s", "latest_jump_s", "opening"
AFRESH = 2
"""`OPENING` is 1 on the first trial after a jump, and this on the first after a start or a pause."""
_WALK = ("walk_deg_per_root_s", "walk_low_deg_per_root_s", "walk_high_deg_per_root_s")
_FIGURES = ("fidelity", "best_fidelity", "purity", "concurrence")
_KETS = ("hh", "hv", "vh", "vv")
_ELEMENT_STDS = [
    f"estimate_{'real' if row <= column else 'imag'}_{_KETS[row]}_{_KETS[column]}_std"
    for row, column in np.ndindex(4, 4)
]
"""A pair's density matrix has 16 standard errors: the real parts' above the diagonal, the others' below."""
_DIGITS = 9


def state_merits(arms: int) -> dict[str, Merit]:
    """Return the figures that are followed whatever the target."""
    merits = {"purity": Merit(quantities.purity)}
    return merits | ({"concurrence": Merit(quantities.concurrence)} if arms == 2 else {})


def moment_fields(follower: Follower, merits: Mapping[str, Merit]) -> Trial:
    """Return the latest estimate as fields of the journal; none while there is no estimate."""
    if (moment := follower.moment()) is None:
        return {}
    names = estimate_fields(1 if len(moment.bloch) == 3 else 2)
    fields = dict(zip(names, moment.bloch, strict=True))
    if len(names) == 3:
        fields.update(zip((f"{name}_std" for name in names), moment.bloch_std, strict=True))
    else:
        std = matrix_std(moment.covariance)
        fields.update(zip(_ELEMENT_STDS, (np.triu(std.real) + np.tril(std.imag, -1)).ravel(), strict=True))
    for name, (value, error) in moment.figures(merits).items():
        fields[f"estimate_{name}"], fields[f"estimate_{name}_std"] = value, error
    fields.update(zip(_WALK, follower.walk_deg_per_root_s, strict=True))
    fields |= {"turn_deg_s": follower.turn_deg_s, "scatter": follower.scatter}
    fields |= {TIME: moment.time_s, "expected_infidelity": moment.expected_infidelity}
    return {name: round(float(value), _DIGITS) for name, value in fields.items()}


def thinned(rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return at most `MOST_POINTS` of the rows, evenly spread, with the first and the last."""
    return rows.take(np.linspace(0, len(rows) - 1, min(len(rows), MOST_POINTS)).round().astype(int))


def journalled_moments(trials: Columns) -> list[Trial]:
    """Return an even sample of the estimates that a journal holds."""
    rows = thinned(np.flatnonzero(np.isfinite(trials.get(TIME, np.empty(0)))))
    return [{name: float(values[row]) for name, values in trials.items()} for row in rows]


def jump_times_s(trials: Columns) -> list[float]:
    """Return the times at which a run noticed a jump."""
    times_s = trials.get(JUMP, np.empty(0))
    return [float(time_s) for time_s in np.unique(times_s[times_s > 0])]


def moment_values(fields: Trial, arms: int, with_rho: bool = False) -> dict[str, Any]:
    """Return an estimate as JSON has it: one photon by its Bloch vector, and a pair by its density matrix."""
    names = estimate_fields(arms)
    bloch = [fields[name] for name in names]
    values: dict[str, Any] = {"time_s": fields[TIME]}
    if arms == 1:
        values |= {"bloch": bloch, "bloch_std": [fields[f"{name}_std"] for name in names]}
        std = matrix_std(np.diag(values["bloch_std"]) ** 2)
    else:
        packed = np.reshape([fields[name] for name in _ELEMENT_STDS], (4, 4))
        upper, lower = np.triu(packed), np.tril(packed, -1)
        std = np.maximum(upper, upper.T) + 1j * (lower + lower.T)
    if with_rho or arms == 2:
        for name, matrix in (("rho", rho_from_bloch(bloch)), ("rho_std", std)):
            values[name] = {"real": matrix.real.tolist(), "imag": matrix.imag.tolist()}
    for name in _FIGURES:
        if not math.isnan(value := fields.get(f"estimate_{name}", math.nan)):
            values |= {name: value, f"{name}_std": fields[f"estimate_{name}_std"]}
    values |= {name: fields[name] for name in ("expected_infidelity", "turn_deg_s", _WALK[0])}
    return values | {"walk_interval_deg_per_root_s": [fields[name] for name in _WALK[1:]]}


def figure_rows(values: Mapping[str, Any], target: object) -> list[Row]:
    """Word the figures of merit among some values."""
    labels = QUANTITY_NAMES | {
        "fidelity": f"Fidelity to {state_name(target)}",
        "best_fidelity": "Best that a rotation can give",
    }
    shown = [name for name in _FIGURES if values.get(name) is not None]
    return [(labels[name], with_error(values[name], values[f"{name}_std"])) for name in shown]


def moment_rows(values: Mapping[str, Any], target: object) -> list[Row]:
    """Word the values of `moment_values`."""
    components = zip(BLOCH_NAMES, values.get("bloch", ()), values.get("bloch_std", ()), strict=False)
    rows = [(f"Bloch {name}", with_error(value, std, "+")) for name, value, std in components]
    rows += [*figure_rows(values, target), ("Expected infidelity", f"{values['expected_infidelity']:.1e}")]
    return [*rows, drift_row(values)]


def drift_row(values: Mapping[str, Any]) -> Row:
    """Word the speed of the drift."""
    (low, high), turn = values["walk_interval_deg_per_root_s"], values["turn_deg_s"]
    walk = f"{low:.2g}° to {high:.2g}°" if high < 10 * low else f"less than {high:.2g}°"
    steady = f", and a steady turn of {turn:.2g}°/s" if turn > high / 10 else ""
    return "Drift", f"a random walk of {walk} per √s{steady}"


def jumps_row(count: int, latest_s: float) -> list[Row]:
    """Word the jumps, if there were any."""
    return [("Jumps", f"{count:,}, the latest at {duration(round(latest_s, 1))}")] if count else []

"""Self-calibration: the retardances that make unknown probe states equally pure.

Wrong retardances distort the Bloch sphere, so that some pure states seem longer than others. The idea is
that of Stárek, Bielak and Ježek, arXiv:2407.13011.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.analyser import KINDS, Analyser
from calibration.assumptions import Assumption
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.readings import SweepReadings
from calibration.sweep import Sweep, SweepGate
from labctl.base.arrays import Floats
from labctl.inference.optics.known_light import (
    ANY_ANGLE_DEG,
    ANY_EFFICIENCY,
    Solution,
    Values,
    model_of,
    solve,
    unknown,
)

_LENGTH_SPREAD = 0.005
"""How much the probes' Bloch lengths may differ."""
_USELESS_STD_DEG = 5.0
_PARTS = "x", "y", "z", "excess"


def fit_probes(declared: Analyser, probes: Sequence[Sequence[SweepGate]]) -> tuple[ArmCalibration, Floats]:
    """Fit the retardances to the gates of each probe. Return the calibration and the probes' Bloch vectors.

    The zeros, the senses and the order of the plates must be known.
    """
    if declared.linear_only:
        raise CalibrationError(
            "Without a QWP the purity of a probe state cannot be seen, so probes cannot calibrate this "
            "analyser. Send in known light, and name it with --input."
        )
    readings = SweepReadings([Sweep((0.0, 0.0, 0.0), tuple(gates)) for gates in probes])
    solution = _best_fit(declared, readings)
    parameters = tuple(name for name in declared.parameters if name in solution.values)
    states = _states(solution.values, len(probes))
    if max(map(solution.std, parameters[: len(declared.plates)])) > _USELESS_STD_DEG:
        raise CalibrationError(
            f"These {len(probes)} probe states do not determine the retardances. Use eight or more, spread "
            "over the sphere and away from H, V, D, A, R and L."
        )
    warnings = solution.misfit(
        "a splitter that leaks, wrong zeros, senses or plate order, or light that drifts"
    )
    lengths = np.linalg.norm(states, axis=1)
    if lengths.std() > 2 * _LENGTH_SPREAD or not 0.95 < lengths.mean() < 1.02:
        warnings.append(
            f"The probes' Bloch lengths run from {lengths.min():.3f} to {lengths.max():.3f}, so they do not "
            "seem nearly pure and the retardances are in doubt. Check the plates' order, zeros and senses."
        )
    arm = ArmCalibration(
        declared.with_parameters(solution.values),
        parameters,
        solution.covariance_of(parameters),
        solution.quality,
        assumptions=(
            f"The probe states are equally pure: their Bloch lengths agree within {_LENGTH_SPREAD}.",
            "The order, zeros and senses of the plates are exactly as declared, and so are leakage, dark "
            "counts and dead time.",
        ),
        assumption_codes=(Assumption.EQUALLY_PURE_PROBES, Assumption.AS_DECLARED),
        warnings=tuple(warnings),
        declared=declared,
    )
    return arm, states


def _best_fit(declared: Analyser, readings: SweepReadings) -> Solution:
    """Fit the declared analyser, but refuse if the other order or sense fits far better.

    Such a slip still leaves the probes looking pure, and would give plausible but wrong retardances.
    """
    solution, better = _fit(declared, readings), []
    orders = [kind for kind in KINDS if set(kind) == set(declared.order)]
    for order, sense in itertools.product(orders, (1, -1)):
        rival = replace(declared, order=order).with_element(declared.mounts[-1], sense=sense)
        try:
            other = _fit(rival, readings) if rival != declared else solution
        except CalibrationError:
            continue
        if _misfit(solution) > _misfit(other) * (2 + 25 / solution.dof):
            alike = len({element.sense for element in rival.elements.values()}) == 1
            senses = "the same sense" if alike else "opposite senses"
            better.append(f"the {order[0].upper()} first and the plates turning in {senses}")
    if better:
        raise CalibrationError(
            f"The readings fit far better with {', or with '.join(better)}. "
            "Declare the analyser's order and senses as they are."
        )
    return solution


def _misfit(solution: Solution) -> float:
    return solution.reduced_chi_square * solution.widening


def _fit(analyser: Analyser, readings: SweepReadings) -> Solution:
    stds = {f"{name}_retardance_deg": ANY_ANGLE_DEG for name in analyser.plates} | {"length": 0.1}
    if readings.ports == 2:
        stds["efficiency_ratio"] = ANY_EFFICIENCY
    start, probes = analyser.parameters | {"length": 1.0}, len(readings.sweeps)
    for index in range(probes):
        names = [f"probe{index}_{part}" for part in _PARTS]
        start |= zip(names, [*_rough_state(analyser, readings, index), 0.0], strict=True)
        stds |= zip(names, [1.0, 1.0, 1.0, _LENGTH_SPREAD], strict=True)

    def shares(changes: Values) -> Floats:
        states = _states({**start, **changes}, probes)
        return readings.shares(analyser, changes, states[..., readings.sweep_index, :])

    return solve(readings, model_of(readings, shares, start, [unknown("probes", stds)], analyser))


def _states(values: Values, probes: int) -> Floats:
    """Return (..., probes, 3) Bloch vectors. Each has its own direction, and nearly the common length."""
    *axes, excess = (np.hstack([values[f"probe{i}_{part}"] for i in range(probes)]) for part in _PARTS)
    return np.stack(axes / np.linalg.norm(axes, axis=0) * (values["length"] + excess), axis=-1)


def _rough_state(analyser: Analyser, readings: SweepReadings, index: int) -> Floats:
    """Return the direction of one probe by linear inversion."""
    own = readings.sweep_index == index
    axes = analyser.axes(*readings.angles_of(analyser)[:, own])
    signal = readings.signal()[own]
    if readings.ports == 2:
        design, signal = axes, signal - 0.5
    else:
        design = np.column_stack([axes, np.ones(len(axes))])
    coefficients, _, rank, _ = np.linalg.lstsq(design, signal, rcond=0.02)
    if rank < design.shape[1] or not coefficients[:3].any():
        raise CalibrationError(
            f"The settings of probe {index + 1} do not determine its state: it has {len(axes)}. "
            "Measure each probe at H, V, D, A, R and L."
        )
    direction: Floats = coefficients[:3] / np.linalg.norm(coefficients[:3])
    return direction

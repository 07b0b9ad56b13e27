"""Self-calibration: the retardances that make unknown probe states equally pure.

Wrong retardances distort the Bloch sphere, so that some pure states seem longer than others. The idea is
that of Stárek, Bielak and Ježek, arXiv:2407.13011.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from calibration.analyser import KINDS, Analyser
from calibration.arrays import Floats
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.readings import Readings
from calibration.regression import Solution, Unknown, regress
from calibration.sweep import Sweep, SweepGate

_LENGTH_SPREAD = 0.005
"""How much the probes' Bloch lengths may differ."""
_USELESS_STD_DEG = 5.0


def fit_probes(declared: Analyser, probes: Sequence[Sequence[SweepGate]]) -> tuple[ArmCalibration, Floats]:
    """Fit the retardances to the gates of each probe. Return the calibration and the probes' Bloch vectors.

    The zeros, the senses and the order of the plates must be known.
    """
    if declared.linear_only:
        raise CalibrationError(
            "Without a QWP the purity of a probe state cannot be seen, so probes cannot calibrate this "
            "analyser. Send in known light, and name it with --input."
        )
    readings = Readings([Sweep((0.0, 0.0, 0.0), tuple(gates)) for gates in probes])
    solution = _best_fit(declared, readings)
    parameters = tuple(name for name in declared.parameters if name in solution.values)
    states = _states(solution.values)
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
        solution.fit,
        assumptions=(
            f"The probe states are equally pure: their Bloch lengths agree within {_LENGTH_SPREAD}.",
            "The order, zeros and senses of the plates are exactly as declared, and so are leakage, dark "
            "counts and dead time.",
        ),
        warnings=tuple(warnings),
        declared=declared,
    )
    return arm, states


def _best_fit(declared: Analyser, readings: Readings) -> Solution:
    """Fit the declared analyser, but refuse if the other order or sense fits far better.

    Such a slip still leaves the probes looking pure, and would give plausible but wrong retardances.
    """
    solution, better = _fit(declared, readings), []
    orders = [kind for kind in KINDS if set(kind) == set(declared.order)]
    for order, sense in itertools.product(orders, (1, -1)):
        rival = replace(declared, order=order).with_element(declared.mounts[-1], sense=sense)
        try:
            scatter = _fit(rival, readings).scatter if rival != declared else solution.scatter
        except CalibrationError:
            continue
        if solution.scatter > scatter * (2 + 25 / solution.fit.dof):
            alike = len({element.sense for element in rival.elements.values()}) == 1
            senses = "the same sense" if alike else "opposite senses"
            better.append(f"the {order[0].upper()} first and the plates turning in {senses}")
    if better:
        raise CalibrationError(
            f"The readings fit far better with {', or with '.join(better)}. "
            "Declare the analyser's order and senses as they are."
        )
    return solution


def _fit(analyser: Analyser, readings: Readings) -> Solution:
    unknowns = {
        f"{name}_retardance_deg": Unknown(plate.retardance_deg, 30.0)
        for name, plate in analyser.plates.items()
    }
    if readings.ports == 2:
        unknowns["efficiency_ratio"] = Unknown(analyser.efficiency_ratio, 10.0, 1e-3)
    unknowns["length"] = Unknown(1.0, 0.1)
    for index in range(readings.sweep_index[-1] + 1):
        for axis, component in zip("xyz", _rough_state(analyser, readings, index), strict=True):
            unknowns[f"probe{index}{axis}"] = Unknown(component, 10.0)
    return regress(
        readings,
        unknowns,
        lambda values, variance: readings.expected(
            analyser.with_parameters(values), _states(values), variance
        ),
        lambda values: [
            (math.hypot(*state) - values["length"]) / _LENGTH_SPREAD for state in _states(values)
        ],
    )


def _states(values: dict[str, float]) -> Floats:
    return np.reshape([value for name, value in values.items() if name.startswith("probe")], (-1, 3))


def _rough_state(analyser: Analyser, readings: Readings, index: int) -> Floats:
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

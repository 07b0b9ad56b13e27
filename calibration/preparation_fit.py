"""Fit a preparation to a sweep of its plates, seen through a calibrated analyser."""

import itertools
import math
from dataclasses import replace

import numpy as np
from scipy.optimize import approx_fprime, least_squares

from calibration.analyser import Analyser
from calibration.arrays import Floats
from calibration.elements import NOMINAL_RETARDANCE_DEG, label
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.preparation import Preparation
from calibration.preparation_record import PreparationCalibration
from calibration.readings import Readings
from calibration.regression import Solution, Unknown, regress
from calibration.sweep import Sweep

FEWEST_GATES = 16

_INPUT_STD_DEG = 3.0
_RULED_OUT = 25.0  # in chi-square: five standard deviations
_LEAST_CORRELATION = 0.9
_FAR_OFF_DEG = 20.0
_LEAST_POLARIZED = 0.98
_TAKE_OUT = "Check that the channel, any compensator and the calibration's polarizer are taken out"


def fit_preparation(record: PreparationCalibration, arm: ArmCalibration) -> PreparationCalibration:
    """Fit a record's sweep afresh, starting from what was declared."""
    if len(record.gates) < FEWEST_GATES:
        raise CalibrationError(
            f"There are too few settings to fit the preparation: {len(record.gates)}. Finish its sweep with "
            "labctl resume, or calibrate it again."
        )
    declared = record.declared or record.optics
    # Each gate has its own light, which `Readings` takes as a row of inputs.
    readings = Readings([Sweep(declared.input_bloch, record.gates, record.window_ns)])
    readings.sweep_index = np.arange(len(record.gates))
    angles_deg = np.array(record.angles_deg).T
    start, ambiguous = _orient(
        declared, angles_deg, arm.analyser.axes(*readings.angles_of(arm.analyser)), readings
    )

    def predict(values: dict[str, float], variance: Floats, analyser: Analyser = arm.analyser) -> Floats:
        return readings.expected(analyser, start.with_parameters(values).states(*angles_deg), variance)

    solution = regress(readings, _unknowns(start), predict)
    names, optics = tuple(solution.values), start.with_parameters(solution.values)

    # How the solution would move if the analyser were otherwise: one Gauss-Newton step for each parameter.
    variance = readings.variance(
        predict(solution.values, readings.variance(readings.values)), solution.fit.error_scale**2
    )

    def whitened(values: Floats) -> Floats:
        own = dict(zip(names, values[: len(names)], strict=True))
        analyser = arm.analyser.with_parameters(dict(zip(arm.parameters, values[len(names) :], strict=True)))
        return np.asarray((predict(own, variance, analyser) / np.sqrt(variance)).ravel())

    centre = [*solution.values.values(), *(arm.analyser.parameters[name] for name in arm.parameters)]
    steps = [1e-6] * len(names) + [max(1e-3 * std, 1e-9) for std in arm.std.values()]
    slopes = approx_fprime(np.array(centre), whitened, steps)
    response = -solution.covariance @ slopes[:, : len(names)].T @ slopes[:, len(names) :]
    causes = (
        "something left between the preparation and the analyser, or a beam that walks as the plates turn"
    )
    return replace(
        record,
        optics=optics,
        declared=declared,
        parameters=names,
        covariance=solution.covariance_of(names),
        response=dict(zip(arm.parameters, map(tuple, response.T.tolist()), strict=True)),
        fit=solution.fit,
        assumptions=(_UNSEEN_HANDEDNESS,) * ambiguous,
        warnings=(
            *_contradictions(declared, start),
            *solution.misfit(causes),
            *_surprises(declared, optics, solution),
        ),
    )


_UNSEEN_HANDEDNESS = (
    "The sweep could not check all senses and fast axes of the preparation, so those of the bench file were "
    "kept. If they are wrong, R and L are exchanged."
)


def _unknowns(start: Preparation) -> dict[str, Unknown]:
    """Give the plates priors too wide to matter.

    Turning the input does almost the same as turning a HWP's zero. The input's prior decides between the
    two, and the states that are prepared do not depend on the choice.
    """
    values = start.parameters
    unknowns = {name: Unknown(value, 30.0) for name, value in values.items()}
    unknowns["input_ellipticity_deg"] = Unknown(values["input_ellipticity_deg"], _INPUT_STD_DEG)
    linear = max(math.cos(math.radians(2 * values["input_ellipticity_deg"])), 0.1)
    unknowns["input_azimuth_deg"] = Unknown(values["input_azimuth_deg"], _INPUT_STD_DEG / linear)
    unknowns["input_polarization"] = Unknown(min(values["input_polarization"], 1.0), 0.3, 0.0, 1.0)
    return unknowns


def _orient(
    declared: Preparation, angles_deg: Floats, axes: Floats, readings: Readings
) -> tuple[Preparation, bool]:
    """Search every order, sense and zero. Of those that fit, return the nearest to what was declared.

    Also returns whether any other fits that would prepare other states.
    """
    signal = _standardised(readings.signal())

    def residuals(shifts_deg: Floats, optics: Preparation) -> Floats:
        states = optics.states(*np.moveaxis(angles_deg - shifts_deg[..., None], -2, 0))
        return _standardised((states * axes).sum(axis=-1)) - signal

    grid_deg = np.array(list(itertools.product(np.arange(-37.5, 45, 15), repeat=len(declared.mounts))))
    found = []
    for optics in _alternatives(declared):
        nearest = grid_deg[(residuals(grid_deg, optics) ** 2).sum(axis=1).argmin()]
        fit = least_squares(residuals, nearest, args=(optics,), bounds=(-50, 50), ftol=1e-4, max_nfev=30)
        for (name, plate), shift_deg in zip(optics.plates.items(), fit.x, strict=True):
            optics = optics.with_element(name, zero_deg=plate.zero_deg + float(shift_deg))
        found.append((2 * fit.cost, optics))
    least = min(misfit for misfit, _ in found)
    if 1 - least / (2 * len(signal)) < _LEAST_CORRELATION:
        raise CalibrationError(
            f"The readings do not follow the preparation's plates. {_TAKE_OUT}, that the input is the one in "
            "the bench file, and that each mount turns and holds the plate that it is named for."
        )
    rivals = [
        optics for misfit, optics in found if misfit <= least + _RULED_OUT * max(least / len(signal), 1e-6)
    ]
    states = [optics.states(*angles_deg) for optics in rivals]
    return rivals[0], any(np.abs(other - states[0]).max() > 0.5 for other in states)


def _alternatives(declared: Preparation) -> list[Preparation]:
    """Return the declared plates, and then all that a slip could have made of them, the likeliest first."""
    alternatives = [declared]
    if declared.qwp:
        alternatives.append(declared.with_element("qwp", zero_deg=declared.qwp.zero_deg + 90))
    for name, plate in declared.plates.items():
        alternatives += [each.with_element(name, sense=-plate.sense) for each in alternatives]
    if len(declared.order) > 1:
        alternatives += [replace(each, order=declared.order[::-1]) for each in alternatives]
    return alternatives


def _standardised(values: Floats) -> Floats:
    centred = values - values.mean(axis=-1, keepdims=True)
    return np.asarray(centred / np.sqrt((centred**2).mean(axis=-1, keepdims=True) + 1e-300))


def _contradictions(declared: Preparation, found: Preparation) -> list[str]:
    findings = [f"the light meets the {label(found.order[0])} first"] * (found.order != declared.order)
    for name, plate in found.plates.items():
        own = declared.plates[name]
        findings += [f"the {label(name)}'s sense is {plate.sense:+d}"] * (plate.sense != own.sense)
        if abs(plate.zero_deg - own.zero_deg) > _FAR_OFF_DEG:
            findings.append(f"the {label(name)}'s zero is near {plate.zero_deg:.0f}°")
    if not findings:
        return []
    return [
        f"The sweep contradicts the bench file, and shows that {' and '.join(findings)}. That was followed. "
        "If the file is right, what the analyser's calibration assumed is wrong, and D and A or R and L are "
        "exchanged in both: add sweeps with D and R light to it."
    ]


def _surprises(declared: Preparation, optics: Preparation, solution: Solution) -> list[str]:
    warnings = [
        f"The {label(name)} retards by {plate.retardance_deg:.0f}°, so some states are out of reach. Check "
        "that it is made for this wavelength and stands square to the beam."
        for name, plate in optics.plates.items()
        if abs(optics.retardance_error_deg[name]) > NOMINAL_RETARDANCE_DEG[name] / 9
    ]
    found, expected = (each.parameters["input_polarization"] for each in (optics, declared))
    if found + 3 * solution.std("input_polarization") < _LEAST_POLARIZED * expected:
        warnings.append(
            f"The light seems only {found:.1%} polarized. {_TAKE_OUT}, or later channels will seem too good."
        )
    return warnings

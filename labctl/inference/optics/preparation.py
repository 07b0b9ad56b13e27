"""Fit a preparation to a sweep of its plates, seen through a calibrated analyser."""

import math
from dataclasses import replace

import numpy as np

from calibration.assumptions import Assumption
from calibration.elements import label
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.orientation import TAKE_OUT, half_wave_warnings, orient_preparation
from calibration.preparation import Preparation
from calibration.preparation_record import PreparationCalibration
from calibration.readings import SweepReadings
from calibration.sweep import Sweep
from calibration.tolerances import Tolerances
from labctl.base.arrays import Floats
from labctl.inference.joint import fit
from labctl.inference.model import Model
from labctl.inference.optics.analyser import retardance_warnings
from labctl.inference.optics.curves import Splines, fit_curves, stored, without_curves
from labctl.inference.optics.known_light import (
    ANY_ANGLE_DEG,
    Solution,
    Values,
    model_of,
    unknown,
)

FEWEST_GATES = 16

_OWN = "prepared_"  # tells its plates' parameters from the analyser's
_INPUT_STD_DEG = 3.0
_FAR_OFF_DEG = 20.0
_LEAST_POLARIZED = 0.98
_UNSEEN_HANDEDNESS = (
    "The sweep could not check all senses and fast axes of the preparation, so those of the bench file were "
    "kept. If they are wrong, R and L are exchanged."
)


def fit_preparation(record: PreparationCalibration, arm: ArmCalibration) -> PreparationCalibration:
    """Fit a record's sweep afresh, starting from what was declared."""
    if len(record.gates) < FEWEST_GATES:
        raise CalibrationError(
            f"There are too few settings to fit the preparation: {len(record.gates)}. Finish its sweep with "
            "labctl resume, or calibrate it again."
        )
    declared = record.declared or record.optics
    readings = SweepReadings([Sweep(declared.input_bloch, record.gates, record.window)])
    angles_deg, analyser = record.readings, arm.analyser
    axes = analyser.axes(*readings.angles_of(analyser))
    start, ambiguous = orient_preparation(declared, angles_deg, axes, readings)
    splines = Splines.near(start, dict(zip(start.mounts, angles_deg, strict=True)), readings, _OWN)
    warnings = _contradictions(declared, start)
    start = without_curves(start)
    stds = _prior_stds(start)
    blocks = [unknown("preparation", {_OWN + name: std for name, std in stds.items()})]
    if drifts := {f"{name}_scale": Tolerances().retardance_drift for name in analyser.retarders}:
        blocks.append(unknown("analyser's drift", drifts))

    def prepared(values: Values) -> Preparation:
        own = {name: values[_OWN + name] for name in start.parameters if _OWN + name in values}
        return start.with_parameters(own)

    def model_for(splines: Splines) -> Model:
        def shares(changes: Values) -> Floats:
            states = prepared({**changes, **splines.offsets(changes)}).states(*angles_deg)
            return readings.shares(analyser, changes, states)

        values = analyser.parameters | {_OWN + name: value for name, value in start.parameters.items()}
        return model_of(readings, shares, values | splines.start, [*blocks, *splines.blocks], analyser)

    splines, solution = fit_curves(splines, model_for)
    optics, names, covariance, changes = stored(prepared(solution.values), list(stds), splines, solution)
    optics = optics.with_parameters({"input_polarization": min(optics.parameters["input_polarization"], 1.0)})
    causes = (
        "something left between the preparation and the analyser, or a beam that walks as the plates turn"
    )
    return replace(
        record,
        optics=optics,
        declared=declared,
        parameters=names,
        covariance=covariance,
        response=_response(solution, changes, arm),
        fit=solution.quality,
        assumptions=(_UNSEEN_HANDEDNESS,) if ambiguous else (),
        assumption_codes=(Assumption.HANDEDNESS,) if ambiguous else (),
        warnings=(
            *warnings,
            *half_wave_warnings(declared, optics),
            *solution.misfit(causes),
            *_surprises(declared, optics, solution),
        ),
    )


def _response(solution: Solution, changes: Floats, arm: ArmCalibration) -> dict[str, tuple[float, ...]]:
    """Return how its parameters, whose `changes` with the amounts are given, follow the analyser's."""
    if not arm.parameters:
        return {}
    model, stds = solution.fit.model, {name: std or 1e-6 for name, std in arm.std.items()}
    both = fit(model.with_blocks(unknown("analyser", stds)), solution.fit, steps=0)
    own = len(both.information) - len(stds)
    following = -np.linalg.solve(both.information[:own, :own], both.information[:own, own:])
    slopes = changes @ following[both.shared] / list(stds.values())
    return dict(zip(stds, map(tuple, slopes.T.tolist()), strict=True))


def _prior_stds(start: Preparation) -> dict[str, float]:
    """Give the plates priors too wide to matter.

    Turning the input does almost the same as turning a HWP's zero. The input's prior decides between the
    two, and the states that are prepared do not depend on the choice.
    """
    linear = max(math.cos(math.radians(2 * start.parameters["input_ellipticity_deg"])), 0.1)
    stds = {name: ANY_ANGLE_DEG for name in start.parameters if not name.endswith(("_offset_deg", "_scale"))}
    stds |= {f"{name}_ellipticity_deg": Tolerances().ellipticity_deg for name in start.mounts}
    stds |= {"input_ellipticity_deg": _INPUT_STD_DEG, "input_azimuth_deg": _INPUT_STD_DEG / linear}
    stds["input_polarization"] = 0.3
    return stds


def _contradictions(declared: Preparation, found: Preparation) -> list[str]:
    findings = [] if found.order == declared.order else [f"the light meets the {label(found.order[0])} first"]
    for name, plate in found.plates.items():
        own = declared.plates[name]
        if plate.sense != own.sense:
            findings.append(f"the {label(name)}'s sense is {plate.sense:+d}")
        if abs(plate.zero_deg - own.zero_deg) > _FAR_OFF_DEG:
            findings.append(f"the {label(name)}'s zero is near {plate.zero_deg:.0f}°")
    for name, retarder in found.retarders.items():
        if retarder.axis_deg != declared.retarders[name].axis_deg:
            findings.append(f"the {label(name)}'s fast axis is near {retarder.axis_deg:.0f}°")
    if not findings:
        return []
    return [
        "The sweep contradicts the bench file, and the calibration follows it: it shows that "
        f"{' and '.join(findings)}. If the file is right, the analyser's calibration has D and A or R and L "
        "exchanged, so add sweeps with D and R light to it."
    ]


def _surprises(declared: Preparation, optics: Preparation, solution: Solution) -> list[str]:
    warnings = retardance_warnings(optics)
    found, expected = (each.parameters["input_polarization"] for each in (optics, declared))
    if found + 3 * solution.std(_OWN + "input_polarization") < _LEAST_POLARIZED * expected:
        warnings.append(
            f"The light seems only {found:.1%} polarized. {TAKE_OUT}, or later channels will seem too good."
        )
    return warnings

"""Fit a whole analyser to sweeps of known light."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from calibration.analyser import Analyser
from calibration.assumptions import Assumption
from calibration.elements import NOMINAL_RETARDANCE_DEG, MountedOptics, kind_of, label
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.orientation import half_wave_warnings, orient
from calibration.readings import FURTHER_INPUT_STD, SweepReadings
from calibration.scatter import Scatter
from calibration.sweep import Sweep, further_input
from calibration.tolerances import DECLARED_TOLERANCE, Tolerances
from labctl.base.arrays import Floats
from labctl.inference.model import Block, Model
from labctl.inference.optics.curves import WHOLE_WAVES, Splines, fit_curves, stored, without_curves
from labctl.inference.optics.known_light import (
    ANY_ANGLE_DEG,
    ANY_EFFICIENCY,
    Solution,
    Values,
    model_of,
    solve,
    unknown,
)
from labctl.inference.optics.roughness import Roughness, fit_roughness

_FEWEST_GATES = 12
_ANY_LEAK = 0.3
_UNKNOWN_DARK_HZ = 1000.0
_UNKNOWN_DEAD_TIME_NS = 40.0
_USELESS_STD_DEG = 3.0
_LEAST_SPREAD = 0.5  # the sine of the angle between two inputs on the sphere
_PARTS = "abc"
_LENGTH_STD, _LINEAR_INPUT_STD, _SET_INPUT_STD = 0.01, 0.001, 0.035  # the last is 1° of a polarizer
_LONE_HWP_TOLERANCE_DEG = 2.0
"""Waveplates are sold as true to between λ/300 and λ/100, which is 1.2° to 3.6°."""


def fit_sweeps(
    declared: Analyser,
    sweeps: Sequence[Sweep],
    *,
    smooth: bool = False,
    input_extinction: float | None = None,
) -> ArmCalibration:
    """Fit the elements, the splitter and the detectors of one arm.

    The first linear input defines the frame and is taken as exact. Other inputs need be right only to a
    few degrees, since their errors are fitted too. `declared` settles what the light cannot. A `smooth`
    fit, which is quicker, does not look for the flaws of a rough bench.
    """
    readings = SweepReadings(sweeps)
    if readings.lit.sum() < _FEWEST_GATES:
        raise CalibrationError(
            f"A calibration needs {_FEWEST_GATES} settings or more with light, and has {readings.lit.sum()}. "
            "Measure a whole sweep."
        )
    check_brightness(readings)
    orientation = orient(declared, readings)
    needs = _needs(orientation.analyser, readings)
    splines = Splines.near(orientation.analyser, readings.controls, readings)
    start = without_curves(orientation.analyser.smooth())
    if not (readings.counted or readings.power_meter):
        # Arbitrary units make dark counts pass for leakage, and they must not be allowed for twice.
        start = replace(start, dark_hz=(0.0, 0.0), dead_time_ns=(0.0, 0.0))
    blocks = [*_optics(start, readings.ports, splines), *detector_blocks(declared, readings)]

    def model_for(analyser: Analyser, splines: Splines) -> Model:
        return model_in_known_light(readings, analyser, blocks, input_extinction, splines)

    splines, solution = fit_curves(splines, partial(model_for, start), refine=not needs)
    found = Roughness(start, solution)
    if not (smooth or needs):
        found = fit_roughness(start, solution, partial(model_for, splines=splines))
    analyser, solution = found.analyser.with_parameters(found.solution.values), found.solution
    if not needs:
        _require_determined(start, solution)
    names = [name for name in analyser.parameters if name in solution.values]
    analyser, parameters, covariance, _ = stored(analyser, names, splines, solution, unsettled=bool(needs))
    causes = "mounts that do not stop where they report, a beam that walks as the plates turn, "
    if declared.retarders:
        causes = "a settle_s that is too short, a temperature that drifts, "
    unwatched = readings.brightness_unwatched
    causes += "or light that drifts or was blocked for a while" if unwatched else "or a state that drifts"
    doubts = [*(found.warnings or solution.misfit(causes)), *_surprises(analyser, solution)]
    assumptions = orientation.assumptions | _assumptions(declared, solution)
    assumptions |= light_assumptions(start, readings, found.scatter, input_extinction)
    return ArmCalibration(
        analyser,
        parameters,
        covariance,
        solution.quality,
        assumptions=tuple(assumptions.values()),
        assumption_codes=tuple(assumptions),
        warnings=() if needs else (*orientation.warnings, *half_wave_warnings(declared, analyser), *doubts),
        declared=declared,
        sweeps=tuple(sweeps),
        scatter=found.scatter,
        input_extinction=input_extinction,
        needs=needs,
    )


def check_brightness(readings: SweepReadings) -> None:
    """Refuse a dark measurement that was not dark."""
    rates = readings.singles.sum(axis=1) / readings.seconds[:, 0]
    if not readings.lit.all() and rates[~readings.lit].mean() > rates[readings.lit].mean() / 2:
        raise CalibrationError(
            "The dark measurement is more than half as bright as the light. Block the beam and measure again."
        )


def _needs(rough: Analyser, readings: SweepReadings) -> str | None:
    """Say which further input an arm with retarders needs, if any.

    Light cannot show a retarder along its own axis. Nor can one input ever fix the axes, or tell a state from
    its opposite when two retardances may each be half a wave off.
    """
    spread = np.linalg.norm(np.cross(readings.inputs, readings.inputs[readings.reference]), axis=1).max()
    remedy = (
        f"Add a sweep of {further_input(readings.sweeps)} light to it, with labctl calibrate --input and "
        "--from."
    )
    unseen = " or the ".join(map(label, rough.without_curve))
    if unseen and spread > _LEAST_SPREAD:
        raise CalibrationError(
            f"With no input does the light change with the voltage of the {unseen}. Check that it is "
            "connected and in the beam, and that its range_v is right. Just before a splitter, one at 0° "
            "or 90° does nothing."
        )
    if unseen:
        return f"The calibration is incomplete: this light does not show the {unseen}. {remedy}"
    if rough.retarders and spread <= _LEAST_SPREAD:
        return f"The calibration is incomplete: one input cannot fix the axes and the retardances. {remedy}"
    return None


def measured_and_fitted(arm: ArmCalibration) -> tuple[SweepReadings, Floats]:
    """Return a stored calibration's readings, and the (gates, ports) values that its analyser gives them.

    The file does not keep the errors of further inputs, so they are fitted again.
    """
    readings = SweepReadings(arm.sweeps)
    model = model_in_known_light(readings, arm.analyser, [], arm.input_extinction)
    return readings, solve(readings, model).fit.point.counts.expected


def model_in_known_light(
    readings: SweepReadings,
    analyser: Analyser,
    blocks: list[Block],
    extinction: float | None,
    splines: Splines | None = None,
) -> Model:
    """Return the model with these blocks, and with those of any splines and further inputs."""
    polarization = (extinction - 1) / (extinction + 1) if extinction else 1.0
    named = polarization * readings.inputs[readings.sweep_index]
    errors, stds = {}, {}
    for index in readings.further:
        for part, (direction, std) in zip(
            _PARTS, _input_errors(analyser, readings.inputs[index]), strict=True
        ):
            errors[f"input{index}_{part}"] = np.outer(readings.sweep_index == index, direction)
            stds[f"input{index}_{part}"] = std
    splines = splines or Splines({}, {}, readings)

    def shares(changes: Values) -> Floats:
        states = sum((changes[name][..., None] * errors[name] for name in errors if name in changes), named)
        return readings.shares(analyser, {**changes, **splines.offsets(changes)}, states)

    inputs = [unknown("inputs", stds)] if errors else []
    start = analyser.parameters | dict.fromkeys(errors, 0.0) | splines.start
    return model_of(readings, shares, start, [*blocks, *inputs, *splines.blocks], analyser)


def _input_errors(analyser: Analyser, bloch: Floats) -> Iterator[tuple[Floats, float]]:
    """Yield the directions in which a further input may be off, and by how much.

    Turning plates measure any input for themselves. Other arms rely on a polarizer to make it pure.
    """
    if analyser.turning and not analyser.retarders:
        return zip(np.eye(3), [FURTHER_INPUT_STD] * 3, strict=True)
    along = bloch / np.linalg.norm(bloch)
    around = np.cross([0.0, 1.0, 0.0], along) if abs(along[1]) < 0.99 else np.cross([1.0, 0.0, 0.0], along)
    around /= np.linalg.norm(around)
    around_std = FURTHER_INPUT_STD if analyser.retarders else _SET_INPUT_STD
    up_std = _LINEAR_INPUT_STD if abs(along[1]) < _LINEAR_INPUT_STD else _SET_INPUT_STD
    stds = _LENGTH_STD, around_std, up_std
    return zip([along, around, np.cross(along, around)], stds, strict=True)


def _optics(start: Analyser, ports: int, splines: Splines) -> Iterator[Block]:
    """Yield the unknowns of the optics. One detector cannot tell lost H from a dimmer source."""
    stds = {n: ANY_ANGLE_DEG for n in start.parameters if n.endswith(("zero_deg", "retardance_deg"))}
    stds |= {f"{name}_axis_deg": ANY_ANGLE_DEG for name in splines.splines}
    stds |= {"leak_v": _ANY_LEAK} | (
        {"leak_h": _ANY_LEAK, "efficiency_ratio": ANY_EFFICIENCY} if ports == 2 else {}
    )
    if start.hwp and start.linear_only:
        # Linear light cannot tell a lone HWP's retardance from leakage, so its data sheet has to serve.
        stds["hwp_retardance_deg"] = _LONE_HWP_TOLERANCE_DEG
    yield unknown("optics", stds)
    tolerances = Tolerances()
    # An elliptical plate is a linear one and a rotator. A QWP's rotator only shifts the other parameters.
    if elliptical := [name for name in start.mounts if name == "hwp" or name in splines.splines]:
        yield unknown(
            "ellipticity", {f"{name}_ellipticity_deg": tolerances.ellipticity_deg for name in elliptical}
        )
    if start.plates or splines.splines:
        yield unknown("spectrum", {"retardance_variance": math.sqrt(2) * tolerances.retardance_spread**2})


def detector_blocks(declared: Analyser, readings: SweepReadings) -> list[Block]:
    """Return priors for what light of one brightness can hardly separate from leakage."""
    if not readings.counted:
        return []
    dead_times_ns, dark_rates_hz = {}, {}
    for port, name in enumerate(declared.detector_names[: readings.ports]):
        counts, seconds = readings.singles[:, port], readings.seconds[:, 0]
        peak_hz, dead_time_ns = (counts / seconds).max(), declared.dead_time_ns[port]
        if dead_time_ns * peak_hz > 0.9e9:
            raise CalibrationError(
                f"The {name} detector counted {peak_hz:.3g} /s, which saturates it if its "
                f"dead time is {dead_time_ns:g} ns. Dim the light, or fix dead_time_ns in the bench file."
            )
        dead_times_ns[f"{name}_dead_time_ns"] = DECLARED_TOLERANCE * dead_time_ns or _UNKNOWN_DEAD_TIME_NS
        # Undeclared, the dark rate lies anywhere between zero and the lowest rate seen.
        ceiling_hz = ((counts + 2 * np.sqrt(counts) + 1) / seconds).min()
        std_hz = DECLARED_TOLERANCE * declared.dark_hz[port] or min(
            _UNKNOWN_DARK_HZ, ceiling_hz / math.sqrt(3)
        )
        dark_rates_hz[f"{name}_dark_hz"] = std_hz if readings.lit.all() else 100 * _UNKNOWN_DARK_HZ
    dark_rates = [] if readings.heralded else [unknown("dark rates", dark_rates_hz)]
    return [unknown("dead times", dead_times_ns), *dark_rates]


def _require_determined(analyser: Analyser, solution: Solution) -> None:
    for name in analyser.turning:
        if solution.std(f"{name}_zero_deg") > _USELESS_STD_DEG:
            raise CalibrationError(
                f"The sweep does not determine the {label(name)}'s zero. Use linearly polarized light "
                "such as H, turn each mount through half a turn, and count more photons."
            )


def retardance_warnings(optics: MountedOptics) -> list[str]:
    """Warn of each plate that is far from a quarter or a half wave."""
    return [
        f"The {label(name)} retards by {plate.retardance_deg:.0f}°, so some states are out of reach. Check "
        "that it is made for this wavelength and stands square to the beam."
        for name, plate in optics.plates.items()
        if abs(optics.retardance_error_deg[name]) > NOMINAL_RETARDANCE_DEG[kind_of(name)] / 9
    ]


def _surprises(analyser: Analyser, solution: Solution) -> list[str]:
    warnings = retardance_warnings(analyser)
    if analyser.leak_v > 0.01 + 3 * solution.std("leak_v"):
        leaking, part = ("crossed light", "good polarizer") if analyser.polarizer else ("V", "splitter")
        warnings.append(
            f"{analyser.leak_v:.1%} of {leaking} seems to be transmitted, far more than a {part} leaks. If "
            "stray light or an impure input is the cause, the purity of later results is needlessly "
            "uncertain: put a polarizer before the analyser, and calibrate again."
        )
    return warnings + input_warnings(solution)


def input_warnings(solution: Solution) -> list[str]:
    """Warn of each further input that is far from the state named."""
    warnings = []
    for index in solution.readings.further:
        error = math.hypot(*(solution.values[f"input{index}_{part}"] for part in _PARTS))
        if error > 3 * FURTHER_INPUT_STD:
            warnings.append(
                f"The light of sweep {index + 1} lies {error:.2f} from the Bloch vector named for it. "
                "Check how it was prepared."
            )
    return warnings


def _assumptions(start: Analyser, solution: Solution) -> dict[Assumption, str]:
    said = {Assumption.WHOLE_WAVES: WHOLE_WAVES} if start.without_curve else {}
    if start.hwp and start.linear_only and solution.std("hwp_retardance_deg") > _LONE_HWP_TOLERANCE_DEG / 2:
        said[Assumption.HWP_RETARDANCE] = (
            f"The HWP retards by {start.hwp.retardance_deg:g}° ± {_LONE_HWP_TOLERANCE_DEG:g}°, which only a "
            "further sweep with R light can check. An error there lets some circular light pass for linear, "
            "so states that may be elliptical get wider error bars."
        )
    return said


def light_assumptions(
    start: Analyser, readings: SweepReadings, scatter: Scatter | None, extinction: float | None
) -> dict[Assumption, str]:
    """Say what any arm's calibration assumes of the light and the detectors."""
    said = {}
    which = f" of sweep {readings.reference + 1}" if readings.further else ""
    said[Assumption.INPUT] = (
        f"The input{which} was the state named, and is the reference for all angles. "
        + (
            f"Its extinction ratio was {extinction:g}, as declared."
            if extinction
            else "Its impurity cannot be told from leakage, which widens the error bars of purities; "
            "giving --input-extinction settles this."
        )
    )
    if readings.further and (start.retarders or not start.turning):
        said[Assumption.INPUT] += (
            " Further linear inputs came straight from a polarizer. One that is elliptical, as after a "
            "waveplate, tilts all results by as much."
        )
    if readings.brightness_unwatched and not (scatter and scatter.flicker):
        said[Assumption.STEADY_SOURCE] = (
            "The source was steady during each sweep, which one detector cannot check."
        )
    if not readings.counted:
        return said | {Assumption.LINEAR_DETECTORS: "The detectors are linear, and read zero in the dark."}
    within = f"as declared, within {DECLARED_TOLERANCE:.0%}"
    if not readings.heralded and readings.lit.all():
        said[Assumption.DARK_RATES] = (
            f"Dark rates are {within}."
            if all(start.dark_hz[: readings.ports])
            else "Dark counts cannot be told from leakage, which widens the error bars of runs in much "
            "dimmer or brighter light. A measurement with the beam blocked settles this."
        )
    said[Assumption.DEAD_TIMES] = (
        f"Dead times are {within}."
        if all(start.dead_time_ns[: readings.ports])
        else f"Dead times are 0 ± {_UNKNOWN_DEAD_TIME_NS:g} ns, except as far as the counts show otherwise."
    )
    return said

"""Fit a whole analyser to sweeps of known light."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from calibration.analyser import Analyser
from calibration.arrays import Floats
from calibration.elements import NOMINAL_RETARDANCE_DEG, label
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.orientation import orient
from calibration.readings import Readings
from calibration.regression import Solution, Unknown
from calibration.roughness import fit_rough, fit_unknowns
from calibration.scatter import Scatter
from calibration.sweep import Sweep

_PORT_NAMES = "transmitted", "reflected"
_FEWEST_GATES = 12
_DECLARED_TOLERANCE = 0.2
"""The relative error of a declared dark rate or dead time."""
_UNKNOWN_DARK_HZ = 1000.0
_UNKNOWN_DEAD_TIME_NS = 40.0
FURTHER_INPUT_STD = 0.1
"""How well each Bloch component of a further input is known: a polarizer set to 3°."""
_USELESS_STD_DEG = 3.0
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
    readings = Readings(sweeps)
    if readings.lit.sum() < _FEWEST_GATES:
        raise CalibrationError(
            f"A calibration needs {_FEWEST_GATES} settings or more with light, and has {readings.lit.sum()}. "
            "Measure a whole sweep."
        )
    rates = readings.singles.sum(axis=1) / readings.seconds[:, 0]
    if not readings.lit.all() and rates[~readings.lit].mean() > rates[readings.lit].mean() / 2:
        raise CalibrationError(
            "The dark measurement is more than half as bright as the light. Block the beam and measure again."
        )
    nominal = np.array([sweep.input_bloch or (0.0, 0.0, 0.0) for sweep in sweeps], float)
    orientation = orient(declared, readings, nominal)
    start = orientation.analyser.smooth()
    if not (readings.counted or readings.power_meter):
        # Arbitrary units make dark counts pass for leakage, and they must not be allowed for twice.
        start = replace(start, dark_hz=(0.0, 0.0), dead_time_ns=(0.0, 0.0))
    exact = frame_defining(nominal)
    further = [i for i, state in enumerate(nominal) if state.any() and not np.allclose(state, nominal[exact])]

    if input_extinction:
        nominal *= (input_extinction - 1) / (input_extinction + 1)
    unknowns = _optics(start, readings.ports) | _detectors(declared, readings)
    for index in further:
        for axis in "xyz":
            unknowns[f"{axis}{index}"] = Unknown(0.0, FURTHER_INPUT_STD)

    def inputs(values: Mapping[str, float]) -> Floats:
        states = nominal.copy()
        for index in further:
            states[index] += [values[f"{axis}{index}"] for axis in "xyz"]
        return states

    analyser, solution, scatter, doubts = (fit_unknowns if smooth else fit_rough)(
        readings, start, unknowns, inputs
    )
    _require_determined(start, solution)
    parameters = tuple(name for name in analyser.parameters if name in solution.values)
    causes = "mounts that do not stop where they report, a beam that walks as the plates turn, "
    normalised = readings.ports == 2 or readings.heralded
    causes += "or a state that drifts" if normalised else "or light that drifts or was blocked for a while"
    warnings = [*orientation.warnings, *(doubts or solution.misfit(causes))]
    warnings += _surprises(analyser, solution, further)
    return ArmCalibration(
        analyser,
        parameters,
        solution.covariance_of(parameters),
        solution.fit,
        assumptions=(
            *orientation.assumptions,
            *_unmeasured_retardance(start, solution),
            *_assumptions(declared, readings, exact if further else None, scatter),
        ),
        warnings=tuple(warnings),
        declared=declared,
        sweeps=tuple(sweeps),
        scatter=scatter,
        input_extinction=input_extinction,
    )


def frame_defining(inputs: Floats) -> int:
    """Return which of the (sweeps, 3) inputs is taken as exact: the first of the most linear."""
    return int(np.hypot(inputs[:, 0], inputs[:, 2]).round(3).argmax())


def _optics(start: Analyser, ports: int) -> dict[str, Unknown]:
    """Give the optics priors too wide to matter. One detector cannot tell lost H from a dimmer source."""
    unknowns = {
        name: Unknown(value, 30.0)
        for name, value in start.parameters.items()
        if name.endswith(("zero_deg", "retardance_deg"))
    }
    if start.hwp and start.linear_only:
        # Linear light cannot tell a lone HWP's retardance from leakage, so its data sheet has to serve.
        unknowns["hwp_retardance_deg"] = Unknown(start.hwp.retardance_deg, _LONE_HWP_TOLERANCE_DEG)
    unknowns["leak_v"] = Unknown(start.leak_v, 0.3, 0.0, 0.49)
    if ports == 2:
        unknowns["leak_h"] = Unknown(start.leak_h, 0.3, 0.0, 0.49)
        unknowns["efficiency_ratio"] = Unknown(start.efficiency_ratio, 10.0, 1e-3)
    return unknowns


def _detectors(declared: Analyser, readings: Readings) -> dict[str, Unknown]:
    """Give priors to what light of one brightness can hardly separate from leakage."""
    unknowns: dict[str, Unknown] = {}
    if not readings.counted:
        return unknowns
    for port, name in enumerate(_PORT_NAMES[: readings.ports]):
        counts, seconds = readings.singles[:, port], readings.seconds[:, 0]
        peak_hz = max((counts / seconds).max(), 1.0)
        longest_ns = 0.9e9 / peak_hz
        dead_time_ns = declared.dead_time_ns[port]
        if dead_time_ns > longest_ns:
            raise CalibrationError(
                f"The {name} detector counted {peak_hz:.3g} /s, which saturates it if its "
                f"dead time is {dead_time_ns:g} ns. Dim the light, or fix dead_time_ns in the bench file."
            )
        std_ns = _DECLARED_TOLERANCE * dead_time_ns or _UNKNOWN_DEAD_TIME_NS
        unknowns[f"{name}_dead_time_ns"] = Unknown(dead_time_ns, std_ns, 0.0, longest_ns)
        if readings.heralded:
            continue
        dark_hz = declared.dark_hz[port]
        if readings.lit.all():
            # Undeclared, the dark rate lies anywhere between zero and the lowest rate seen.
            ceiling_hz = ((counts + 2 * np.sqrt(counts) + 1) / seconds).min()
            std_hz = _DECLARED_TOLERANCE * dark_hz or min(_UNKNOWN_DARK_HZ, ceiling_hz / math.sqrt(3))
        else:
            std_hz = 100 * _UNKNOWN_DARK_HZ
        unknowns[f"{name}_dark_hz"] = Unknown(dark_hz, std_hz, 0.0)
    return unknowns


def _require_determined(analyser: Analyser, solution: Solution) -> None:
    for name in analyser.mounts:
        if solution.std(f"{name}_zero_deg") > _USELESS_STD_DEG:
            raise CalibrationError(
                f"The sweep does not determine the {label(name)}'s zero. Use linearly polarized light "
                "such as H, turn each mount through half a turn, and count more photons."
            )


def _surprises(analyser: Analyser, solution: Solution, further: list[int]) -> list[str]:
    warnings = []
    for name, plate in analyser.plates.items():
        if abs(analyser.retardance_error_deg[name]) > NOMINAL_RETARDANCE_DEG[name] / 9:
            warnings.append(
                f"The {label(name)} retards by {plate.retardance_deg:.0f}°, so some axes are out of reach. "
                "Check that it is made for this wavelength and stands square to the beam."
            )
    if analyser.leak_v > 0.01 + 3 * solution.std("leak_v"):
        leaking, part = ("crossed light", "good polarizer") if analyser.polarizer else ("V", "splitter")
        warnings.append(
            f"{analyser.leak_v:.1%} of {leaking} seems to be transmitted, far more than a {part} leaks. If "
            "stray light or an impure input is the cause, states will come out too pure: put a polarizer "
            "before the analyser, and calibrate again."
        )
    for index in further:
        error = math.hypot(*(solution.values[f"{axis}{index}"] for axis in "xyz"))
        if error > 3 * FURTHER_INPUT_STD:
            warnings.append(
                f"The light of sweep {index + 1} lies {error:.2f} from the Bloch vector named for it. "
                "Check how it was prepared."
            )
    return warnings


def _unmeasured_retardance(start: Analyser, solution: Solution) -> list[str]:
    if (
        not (start.hwp and start.linear_only)
        or solution.std("hwp_retardance_deg") < _LONE_HWP_TOLERANCE_DEG / 2
    ):
        return []
    return [
        f"The HWP retards by {start.hwp.retardance_deg:g}° ± {_LONE_HWP_TOLERANCE_DEG:g}°, which only a "
        "further sweep with R light can check. An error there lets some circular light pass for linear, so "
        "states that may be elliptical get wider error bars."
    ]


def _assumptions(
    declared: Analyser, readings: Readings, exact_sweep: int | None, scatter: Scatter | None
) -> list[str]:
    which = "" if exact_sweep is None else f" of sweep {exact_sweep + 1}"
    assumptions = [
        f"The input{which} was exactly the state named. Its direction is the reference for all angles, and "
        "any impurity is taken for leakage of the splitter."
    ]
    if readings.ports == 1 and not readings.heralded and not (scatter and scatter.flicker):
        assumptions.append("The source was steady during each sweep, which one detector cannot check.")
    if not readings.counted:
        return [*assumptions, "The detectors are linear, and read zero in the dark."]
    within = f"as declared, within {_DECLARED_TOLERANCE:.0%}"
    if not readings.heralded and readings.lit.all():
        assumptions.append(
            f"Dark rates are {within}."
            if all(declared.dark_hz[: readings.ports])
            else "Dark counts cannot be told from leakage, which widens the error bars of runs in much "
            "dimmer or brighter light. A measurement with the beam blocked settles this."
        )
    assumptions.append(
        f"Dead times are {within}."
        if all(declared.dead_time_ns[: readings.ports])
        else f"Dead times are 0 ± {_UNKNOWN_DEAD_TIME_NS:g} ns, except as far as the counts show otherwise."
    )
    return assumptions

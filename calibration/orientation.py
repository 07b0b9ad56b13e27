"""Find roughly how the plates stand, and which of the discrete alternatives the light can tell apart.

H light gives the same counts if both senses of rotation are reversed, if the QWP's fast and slow axes
are exchanged, or if the plates change places. All such alternatives are tried, and of those that fit,
the one nearest to what was declared is taken.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from calibration.analyser import Analyser, Plate
from calibration.arrays import Floats
from calibration.errors import CalibrationError
from calibration.readings import Readings

_RULED_OUT = 25.0
"""An alternative is ruled out if it is worse than the best by this much χ²: five standard deviations."""
_LEAST_CORRELATION = 0.75


class _Changes(NamedTuple):
    """How an alternative departs from the declared analyser, from the least likely slip to the likeliest."""

    order: bool
    qwp_sense: bool
    hwp_sense: bool
    fast_axis: bool


class Orientation(NamedTuple):
    analyser: Analyser
    """The declared analyser with its order, senses and rough zeros as found."""
    assumptions: list[str]
    warnings: list[str]


def orient(declared: Analyser, readings: Readings, inputs: Floats) -> Orientation:
    """Search every order, sense and zero for those that explain how the readings rise and fall."""
    found = _search(declared, readings, inputs)
    gates = int(readings.lit.sum())
    least = min(misfit for misfit, _ in found.values())
    if 1 - least / (2 * gates) < _LEAST_CORRELATION:
        raise CalibrationError(_diagnose(declared, readings, inputs, least))
    allowed = least + _RULED_OUT * max(least / gates, 1e-6)
    rivals = [changes for changes, (misfit, _) in found.items() if misfit <= allowed]
    chosen = min(rivals, key=lambda changes: (changes.order, sum(changes), changes))
    analyser = found[chosen][1]
    unseen = "DA" if np.abs(inputs[:, 2]).max() >= np.abs(inputs[:, 0]).max() else "HV"
    return Orientation(
        analyser, _assumptions(analyser, chosen, rivals, unseen), _warnings(declared, analyser, chosen)
    )


def _search(declared: Analyser, readings: Readings, inputs: Floats) -> dict[_Changes, tuple[float, Analyser]]:
    """Return each alternative's least sum of squares, and the analyser that has it."""
    lit = readings.lit
    qwp_deg, hwp_deg, sweep_index = readings.qwp_deg[lit], readings.hwp_deg[lit], readings.sweep_index[lit]
    states = inputs[sweep_index]
    same_sweep = sweep_index[:, None] == np.unique(sweep_index)
    averaging = same_sweep / same_sweep.sum(axis=0)

    def standardised(values: Floats) -> Floats:
        """Remove each sweep's mean and contrast, which belong to the detectors and not to the plates."""
        centred = values - values @ averaging @ same_sweep.T
        result: Floats = centred / np.sqrt(centred**2 @ averaging @ same_sweep.T + 1e-300)
        return result

    signal = standardised(readings.signal()[lit])

    def residuals(shifts_deg: Floats, analyser: Analyser) -> Floats:
        axes = analyser.axes(qwp_deg - shifts_deg[..., :1], hwp_deg - shifts_deg[..., 1:])
        return standardised((axes * states).sum(axis=-1)) - signal

    steps_deg = np.arange(-37.5, 45, 15)
    grid_deg = np.array(list(itertools.product(steps_deg, steps_deg)))
    found: dict[_Changes, tuple[float, Analyser]] = {}
    for changes in itertools.starmap(_Changes, itertools.product((False, True), repeat=4)):
        start = _changed(declared, changes)
        nearest = grid_deg[(residuals(grid_deg, start) ** 2).sum(axis=1).argmin()]
        fit = least_squares(residuals, nearest, args=(start,), method="lm", ftol=1e-4, max_nfev=30)
        # The search may slide over to the QWP's other axis, or a quarter turn along the HWP.
        qwp_shift_deg, hwp_shift_deg = (fit.x + 45) % 90 - 45
        misfit = float((residuals(np.array([qwp_shift_deg, hwp_shift_deg]), start) ** 2).sum())
        zeros = {
            "qwp_zero_deg": start.qwp.zero_deg + qwp_shift_deg,
            "hwp_zero_deg": start.hwp.zero_deg + hwp_shift_deg,
        }
        if misfit > 2 * fit.cost + 1e-6:
            zeros["qwp_zero_deg"] += -90 if changes.fast_axis else 90
            changes, misfit = changes._replace(fast_axis=not changes.fast_axis), 2 * fit.cost
        if changes not in found or misfit < found[changes][0]:
            found[changes] = misfit, start.with_parameters(zeros)
    return found


def _changed(declared: Analyser, changes: _Changes) -> Analyser:
    qwp, hwp = declared.qwp, declared.hwp
    return replace(
        declared,
        order=declared.order[::-1] if changes.order else declared.order,
        qwp=Plate(
            zero_deg=qwp.zero_deg + 90 * changes.fast_axis,
            retardance_deg=qwp.retardance_deg,
            sense=-qwp.sense if changes.qwp_sense else qwp.sense,
        ),
        hwp=replace(hwp, sense=-hwp.sense if changes.hwp_sense else hwp.sense),
    )


def _diagnose(declared: Analyser, readings: Readings, inputs: Floats, misfit: float) -> str:
    exchanged = declared.with_parameters({"qwp_retardance_deg": 180, "hwp_retardance_deg": 90})
    turned = exchanged.with_parameters({"hwp_zero_deg": declared.hwp.zero_deg + 90})
    found = [*_search(exchanged, readings, inputs).values(), *_search(turned, readings, inputs).values()]
    if min(other for other, _ in found) < misfit / 4:
        return (
            "The mount named qwp holds a half-wave plate, and the one named hwp a quarter-wave plate. "
            "Exchange them in the bench file, and calibrate again."
        )
    return (
        "The readings do not follow the plates as they would for this input. Check that the light is in the "
        "state named, that both plates turn and are in the beam, and that each gate has 100 counts or more."
    )


def _assumptions(analyser: Analyser, chosen: _Changes, rivals: list[_Changes], unseen: str) -> list[str]:
    """Say what the rivals leave open. `unseen` names the two linear states furthest from the inputs."""
    assumptions = []
    mend = f"A further sweep with {unseen[0]} light settles this."
    same_order = [rival for rival in rivals if rival.order == chosen.order]
    if same_order != rivals:
        first, second = (name.upper() for name in analyser.order)
        assumptions.append(f"The light meets the {first} before the {second}. {mend}")
    if any(rival.qwp_sense != chosen.qwp_sense for rival in same_order):
        assumptions.append(
            f"The mounts' senses are {analyser.qwp.sense:+d} (QWP) and {analyser.hwp.sense:+d} (HWP), not "
            f"the reverse, which would exchange {unseen[0]} and {unseen[1]}. {mend}"
        )
    if chosen._replace(fast_axis=not chosen.fast_axis) in rivals:
        assumptions.append(
            f"The QWP's fast axis, not its slow one, is horizontal near {analyser.qwp.zero_deg:.0f}°. The "
            "reverse would exchange R and L. A further sweep with R light settles this."
        )
    return assumptions


def _warnings(declared: Analyser, analyser: Analyser, chosen: _Changes) -> list[str]:
    findings = (
        f"the light meets the {analyser.order[0].upper()} first",
        f"the QWP's sense is {analyser.qwp.sense:+d}",
        f"the HWP's sense is {analyser.hwp.sense:+d}",
        "the QWP's fast axis lies a quarter turn away",
    )
    warnings = []
    if any(chosen):
        warnings.append(
            f"The sweeps contradict the bench file. The calibration takes it that "
            f"{' and '.join(itertools.compress(findings, chosen))}. Check that, correct the file and refit."
        )
    shift_deg = abs(analyser.hwp.zero_deg - declared.hwp.zero_deg)
    if shift_deg > 30:
        warnings.append(
            f"The HWP's zero is {shift_deg:.0f}° from the declared one. If that was roughly right, the "
            "transmitted and reflected channels are exchanged or the input is the opposite state. If not, "
            "put the new zero in the bench file and refit."
        )
    return warnings

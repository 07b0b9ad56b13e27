"""The fringes of a scan that labctl ran, against the angle of the linear polarization that was analysed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibration.angles import plate_angles
from labctl.analysis.fringes import Fringe, ScanResult, analyse_scan
from labctl.analysis.settings import (
    UNSTEADY,
    ByVisit,
    Unfinished,
    attach_run,
    brightness_note,
    with_brightness,
)
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.base.states import linear_axis
from labctl.bench.description import Bench
from labctl.bench.instruments import role
from labctl.inference.brightness import relative_brightness, steadiness_test
from labctl.inference.likelihood import photons_seen
from labctl.inference.observations import Observations
from labctl.records.run import Run

FIXED, POLARIZATION = "fixed", "polarization_deg"
"""The journal fields of the other arm's setting, counted from 0, and of the angle that was asked for."""

_UNCALIBRATED = Remark(
    "uncalibrated",
    "No calibration was used, and flawed optics can lower a visibility or shift a maximum. Run "
    "labctl calibrate.",
)
_DRIFT = 0.1  # over a run. Going there and back cancels it, so visits may differ by it without a warning
_ANGLES = Remark(
    "polarization_angles",
    "Angles are those of the linear polarization that the arm transmitted: 0° is H and 45° is D.",
)
_THERE_AND_BACK = Remark(
    "steady_source_assumed",
    "Nothing on this bench shows the source's brightness, so the scan went there and back. That cancels a "
    "steady drift, but not flicker.",
)


@dataclass(kw_only=True, repr=False)
class ScanRunResult(ScanResult):
    """Fringes whose angles are those of linear polarization, from H towards D, whatever turned."""

    arm: int
    """The arm that turned, counted from 1."""
    maxima_deg: list[dict[str, float]]
    """For each fringe, the readings of that arm's mounts at its maximum."""
    allows_for_optics = True

    @property
    def turned(self) -> str:
        """What the angles are of, in words."""
        return "polarization"

    def _values(self) -> dict[str, Any]:
        content: dict[str, Any] = super()._values() | {"element": "polarization", "arm": self.arm}
        for fringe, readings in zip(content["fringes"], self.maxima_deg, strict=True):
            volts = {name: value for name, value in readings.items() if ".retarder" in name}
            fringe["maximum_angles_deg"] = {name: readings[name] for name in readings if name not in volts}
            fringe |= {"maximum_volts": volts} if volts else {}
        return content


def reference_channels(bench: Bench, arm: int) -> Sequence[int]:
    """Return the channels that follow the source alone while an arm, counted from 0, turns."""
    if len(bench.arm) == 2:
        return bench.arm[1 - arm].channels
    return () if bench.counter.herald is None else (bench.counter.herald,)


def analyse_scan_run(run: Run, arm: int, fixed: Sequence[str], all_ports: bool) -> ScanRunResult | Unfinished:
    """Return the fringes of an arm, counted from 0, or why the trials give none yet."""
    if not len(run.trials["trial"]):
        return Unfinished(run, {"fringes": []}, "Nothing was counted, so there is no fringe.")
    bench, visits = run.model.bench, ByVisit(run, (FIXED, POLARIZATION))
    data, (groups, wanted_deg) = visits.observations(run.observations), visits.keys.T
    x, _, z = visits.means(run.model.axes(run.trials)[:, arm]).T
    angles_deg = wanted_deg + (np.degrees(np.arctan2(x, z)) / 2 - wanted_deg + 90) % 180 - 90

    notes = []
    brightness, followed = np.ones(len(groups)), False
    if not (references := reference_channels(bench, arm)):
        notes.append(_THERE_AND_BACK)
    elif len(bench.arm) == 2 or not data.steady_source:  # a lone detector's exposure is its heralds already
        singles = visits.singles(dict.fromkeys(references, groups))
        if steadiness_test(singles).p_value < UNSTEADY:
            brightness, followed = relative_brightness(singles), True
            data = with_brightness(data, brightness)
            notes.append(brightness_note(brightness, visits.seconds))

    errors = *run.model.perturbed(run.trials), *run.model.scattered(run.trials, flicker=not followed)
    flawed = list(run.model.flawed(run.trials))
    others = [with_brightness(visits.observations(each), brightness) for each in (*errors, *flawed)]
    if not references and np.unique(wanted_deg, return_counts=True)[1].min() > 1:
        times_s = run.trials["time_s"] - run.trials["seconds"] / 2
        others.append(with_brightness(data, 1 + _DRIFT * (visits.means(times_s) / times_s[-1] - 0.5)))
    perturbed = [(each, angles_deg + _turn_deg(data.operators, each.operators)) for each in others]
    circular = [_circular(each.operators, arm) - _circular(data.operators, arm) for each in others]

    ports = _port_names(bench)
    shown = data if all_ports else data._replace(exposure=data.exposure * (np.arange(len(ports)) == 0))
    names = [fixed[int(group)] for group in groups] if fixed else None
    try:
        found = analyse_scan(
            shown,
            angles_deg,
            "polarizer",
            fixed=names,
            ports=ports,
            perturbed=perturbed,
            circular=circular,
            wanted_deg=wanted_deg,
            window=run.model.window(run.trials),
            assumption=_ANGLES,
        )
    except InputError as undetermined:
        return Unfinished(run, {"fringes": []}, str(undetermined))
    analyser = run.model.analysers[arm]
    roles = [role(arm, name) for name in analyser.mounts]
    maxima_deg = [
        dict(zip(roles, plate_angles(analyser, linear_axis(fringe.maximum_deg)), strict=True))
        for fringe in found.fringes
    ]
    own: dict[str, Any] = {"notes": found.notes + notes, "photons": photons_seen(run.observations)}
    losses = sum((_contrast_loss(run.observations, each) for each in flawed), np.zeros(len(ports)))
    own["fringes"] = [
        _with_loss(each, float(losses[ports.index(each.port) if each.port else 0])) for each in found.fringes
    ]
    result = ScanRunResult(**vars(found) | own, arm=arm + 1, maxima_deg=maxima_deg)
    attach_run(result, run, _UNCALIBRATED)
    return result


def _turn_deg(operators: Floats, changed: Floats) -> Floats:
    """Return by how much an error turns the linear polarization that each setting transmits.

    The fringe of an entangled pair shifts as much when the fixed arm turns, so the arms' turns are added.
    """
    places = [(1, 3)] if operators.shape[2] == 4 else [(4, 12), (1, 3)]  # of each arm's x and z
    turn_rad = np.zeros(len(operators))
    for x, z in places:
        before, after = (each[:, 0, z] + 1j * each[:, 0, x] for each in (operators, changed))
        turn_rad += (after * before.conj()).imag / (operators[:, 0, 0] * changed[:, 0, 0])
    return np.asarray(np.degrees(turn_rad) / 2)


def _contrast_loss(nominal: Observations, flawed: Observations) -> Floats:
    """Return the share of each port's contrast that a flaw takes, by a leak or an elliptical axis."""
    places = [[1, 2, 3]] if nominal.operators.shape[2] == 4 else [[4, 8, 12], [1, 2, 3]]  # each arm's x, y, z

    def linear_and_circular(data: Observations, own: list[int]) -> Floats:
        x, y, z = np.moveaxis(data.operators[..., own] / data.operators[..., :1], -1, 0)
        return np.array([np.hypot(x, z), np.abs(y)])

    kept = np.ones(nominal.counts.shape)
    for own in places:
        before, after = linear_and_circular(nominal, own), linear_and_circular(flawed, own)
        kept *= ((before * after).sum(axis=0) + 1e-12) / ((before**2).sum(axis=0) + 1e-12)
    return np.asarray((1 - kept.mean(axis=0)).clip(min=0))


def _with_loss(fringe: Fringe, loss: float) -> Fringe:
    corrected = fringe.corrected and fringe.corrected.allowing_for_loss(loss)
    return replace(fringe, raw=fringe.raw.allowing_for_loss(loss), corrected=corrected) if loss else fringe


def _circular(operators: Floats, arm: int) -> Floats:
    """Return the y component of the axis that an arm transmits at each setting."""
    y = 8 if operators.shape[2] == 16 and arm == 0 else 2
    return np.asarray(operators[:, 0, y] / operators[:, 0, 0])


def _port_names(bench: Bench) -> list[str]:
    """Name each column of the counts by its channels."""
    if len(bench.arm) == 1:
        return [f"channel {channel}" for channel in bench.arm[0].channels]
    return [f"channels {a}&{b}" for a, b in bench.wiring.pairs]

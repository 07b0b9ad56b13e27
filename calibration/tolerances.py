"""What is not known of an analyser: the data sheets' tolerances, or what its calibration leaves open."""

import math
from collections.abc import Iterator
from enum import StrEnum
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from calibration.analyser import Analyser, AxisAnalyser
from calibration.elements import MountedOptics
from calibration.file import ArmCalibration
from calibration.fixed_detectors import FixedDetectors
from calibration.uncertainty import principal_steps

DECLARED_TOLERANCE = 0.2
"""The relative error of a declared dark rate or dead time."""
_FILM_OVER_CUBE = 2.5  # a film polarizer leaks about 1:500, and a cube's transmitted port 1:1000 or less
_SHARING_DB = 3.0  # splitters give one basis twice the light of another, and often more
_WORST_POLARIZER = 0.005  # the share of crossed light that it passes
_DB_PER_NEPER = 10 / math.log(10)

_Tolerance = Annotated[float, Field(strict=True, ge=0)]


class Tolerances(BaseModel):
    """One standard deviation of each flaw that has not been calibrated."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    zero_deg: Annotated[_Tolerance, Field(le=10)] = 1.0
    """Each element's zero, or a cell's axis."""
    retardance_deg: Annotated[_Tolerance, Field(le=30)] = 3.0
    """Each plate's retardance. Plates are sold at about 1°, but four in use were 1.3° to 4.5° off
    (arXiv:2407.13011)."""
    ellipticity_deg: Annotated[_Tolerance, Field(le=10)] = 0.3
    """The ellipticity of the polarization that a plate leaves unchanged."""
    retardance_spread: Annotated[_Tolerance, Field(le=0.2)] = 0.007
    """The relative spread of the retardances over the light's spectrum."""
    retardance_drift: Annotated[_Tolerance, Field(le=0.2)] = 0.01
    """The relative change of a cell's retardance since its curve was measured."""
    curve: Annotated[_Tolerance, Field(le=0.2)] = 0.03
    """The relative error of a maker's curve. Each part may also be off by half this share of its range."""
    leak_h: Annotated[_Tolerance, Field(le=0.2)] = 0.02
    """The share of H that the splitter reflects."""
    leak_v: Annotated[_Tolerance, Field(le=0.2)] = 0.0006
    """The share of V that it transmits. A turning polarizer, or a table without angles, gets 2.5 times as
    much."""
    efficiency: Annotated[_Tolerance, Field(le=1)] = 0.25
    """A detector's efficiency relative to the other of its arm."""
    efficiency_change: Annotated[_Tolerance, Field(le=1)] = 0.03
    """The change of that ratio since a calibration."""
    dark_hz: _Tolerance = 600.0
    dead_time_ns: _Tolerance = 25.0
    """An undeclared dark rate, which cannot exceed the lowest rate counted, or dead time. A declared one is
    trusted to 20 %."""

    @property
    def tilt_deg(self) -> float:
        """What such plates do to an axis on the sphere, in each of its two directions.

        It turns twice as far as a QWP, and four times as far as a HWP.
        """
        return math.sqrt((22 * self.zero_deg**2 + self.retardance_deg**2 / 2) / 2)


class Source(StrEnum):
    """Where an uncertainty of the optics comes from."""

    AXES = "axes"
    LEAKAGE = "leakage"
    DETECTORS = "detectors"
    SHARING = "basis_shares"
    DARK_COUNTS = "dark_counts"
    DEAD_TIME = "dead_time"
    DECLARED_DARK_COUNTS = "declared_dark_counts"
    DECLARED_DEAD_TIME = "declared_dead_time"
    CALIBRATION = "calibration"
    INPUT = "calibration_input"
    EFFICIENCY_CHANGE = "efficiency_change"
    RETARDANCE_DRIFT = "retardance_drift"


_IF_DECLARED = {Source.DARK_COUNTS: Source.DECLARED_DARK_COUNTS, Source.DEAD_TIME: Source.DECLARED_DEAD_TIME}
OF_THE_COUNTING = (*_IF_DECLARED, *_IF_DECLARED.values())
"""The flaws that change the counts, but no operator."""


class Flaw(NamedTuple):
    """One standard deviation of something unknown, as the change that it makes to some parameters."""

    source: Source
    changes: dict[str, float]
    one_sided: bool = False
    """Whether it can only be positive, as a leak can. It is then taken to be 1 ± 1.

    Correcting for such a flaw makes a source look better, so an estimate assumes 0 unless the counts show
    otherwise. The error bars allow for the whole range.
    """


def cannot_be_negative(parameter: str) -> bool:
    """Return whether a parameter of an analyser is bounded by zero."""
    return parameter.endswith(
        ("leak_h", "leak_v", "_leak", "_ratio", "_variance", "_dark_hz", "_dead_time_ns", "_step")
    )


def data_sheet_flaws(analyser: Analyser | AxisAnalyser, tolerances: Tolerances, detectors: int) -> list[Flaw]:
    """Return a flaw for each parameter of an analyser that this many detectors can notice."""
    film = isinstance(analyser, AxisAnalyser) or analyser.polarizer  # unknown optics may have one too
    sizes = {
        "zero_deg": (Source.AXES, tolerances.zero_deg),
        "retardance_deg": (Source.AXES, tolerances.retardance_deg),
        "ellipticity_deg": (Source.AXES, tolerances.ellipticity_deg),
        "retardance_variance": (Source.AXES, tolerances.retardance_spread**2),
        "leak_v": (Source.LEAKAGE, tolerances.leak_v * (_FILM_OVER_CUBE if film else 1.0)),
        "transmitted_dark_hz": (Source.DARK_COUNTS, tolerances.dark_hz),
        "transmitted_dead_time_ns": (Source.DEAD_TIME, tolerances.dead_time_ns),
    }
    if detectors == 2:
        sizes |= {
            "leak_h": (Source.LEAKAGE, tolerances.leak_h),
            "efficiency_ratio": (Source.DETECTORS, tolerances.efficiency),
            "reflected_dark_hz": (Source.DARK_COUNTS, tolerances.dark_hz),
            "reflected_dead_time_ns": (Source.DEAD_TIME, tolerances.dead_time_ns),
        }
    flaws = list(retarder_flaws(analyser, tolerances)) if isinstance(analyser, Analyser) else []
    if isinstance(analyser, FixedDetectors):
        flaws = [flaw for flaw in fixed_flaws(analyser, tolerances) if any(flaw.changes.values())]
        sizes = {
            "_dark_hz": (Source.DARK_COUNTS, tolerances.dark_hz),
            "_dead_time_ns": (Source.DEAD_TIME, tolerances.dead_time_ns),
        }
    for name, value in analyser.parameters.items():
        for ending, (source, size) in sizes.items():
            if not (name.endswith(ending) and size):
                continue
            if value and source in _IF_DECLARED:
                flaws.append(Flaw(_IF_DECLARED[source], {name: DECLARED_TOLERANCE * value}))
            else:
                flaws.append(Flaw(source, {name: size}, cannot_be_negative(name) and not value))
    return flaws


def fixed_flaws(arm: FixedDetectors, tolerances: Tolerances) -> Iterator[Flaw]:
    """Yield the flaws of the optics before fixed detectors. Which port of a cube each has is not known."""
    if len(names := arm.detector_names) == 1:
        return
    efficiency, tilt_deg = tolerances.efficiency, tolerances.tilt_deg
    if arm.accuracy is not None:
        efficiency, tilt_deg = 2 * arm.accuracy, math.degrees(arm.accuracy)
        yield Flaw(Source.LEAKAGE, {f"{name}_leak": arm.accuracy / 2 for name in names})
    for basis in [[names[place] for place in places] for places in arm.bases]:
        for tilt in "tilt1_deg", "tilt2_deg":
            yield Flaw(Source.AXES, {f"{name}_{tilt}": tilt_deg for name in basis})
            if len(basis) == 2 and arm.accuracy is None:  # the splitters' shares depend on the polarization
                yield Flaw(
                    Source.AXES, {f"{basis[0]}_{tilt}": tilt_deg / 2, f"{basis[1]}_{tilt}": -tilt_deg / 2}
                )
        if len(basis) == 2:
            half_db = _DB_PER_NEPER * efficiency / 2
            yield Flaw(Source.DETECTORS, {f"{basis[0]}_loss_db": half_db, f"{basis[1]}_loss_db": -half_db})
        if arm.accuracy is None:
            # The counts show the share of a whole basis, so even ideal optics need not state it.
            source = Source.SHARING if len(basis) == 2 else Source.DETECTORS
            yield Flaw(source, {f"{name}_loss_db": _SHARING_DB for name in basis})
            yield from (Flaw(Source.LEAKAGE, {f"{name}_leak": tolerances.leak_h}, True) for name in basis)


def retarder_flaws(optics: MountedOptics, tolerances: Tolerances) -> Iterator[Flaw]:
    """Yield the drift of each variable retarder, and the flaws of its declared axis and its maker's curve."""
    for name, retarder in optics.retarders.items():
        yield Flaw(Source.RETARDANCE_DRIFT, {f"{name}_scale": tolerances.retardance_drift})
        yield Flaw(Source.AXES, {f"{name}_axis_deg": tolerances.zero_deg})
        if curve := retarder.curve:
            parts = [f"{name}_{key}" for key in curve.parameters]
            whole_deg = dict(zip(parts, (tolerances.curve * curve.knots_deg).tolist(), strict=True))
            yield Flaw(Source.AXES, whole_deg)
            for part in parts:
                yield Flaw(Source.AXES, {part: tolerances.curve / 2 * float(np.ptp(curve.range_deg))})


def least_flattering(arm: ArmCalibration) -> Analyser:
    """Return a calibrated analyser without the depolarization that may have been the calibration light's.

    An impure input looks exactly like a splitter that leaks, and its spectrum need not be a run's.
    """
    analyser, impurity = arm.analyser, _possible_impurity(arm)
    leaks = {name: max(analyser.parameters[name] - impurity, 0.0) for name in analyser.leak_parameters(2)}
    return analyser.with_parameters(leaks | {"retardance_variance": 0.0})


def calibrated_flaws(arm: ArmCalibration, tolerances: Tolerances, detectors: int) -> Iterator[Flaw]:
    """Yield what a calibration leaves open about its `least_flattering` analyser."""
    for step in principal_steps(arm.covariance).tolist():
        yield Flaw(Source.CALIBRATION, dict(zip(arm.parameters, step, strict=True)))
    fitted = set(arm.parameters)
    if "retardance_variance" in fitted:  # a sweep's other parameters take up all that this one does
        fitted.add("qwp_ellipticity_deg")
    for flaw in data_sheet_flaws(arm.analyser, tolerances, detectors):
        if flaw.changes.keys().isdisjoint(fitted):
            yield flaw
    if detectors == 2 and "efficiency_ratio" in arm.parameters and tolerances.efficiency_change:
        change = tolerances.efficiency_change * arm.analyser.efficiency_ratio
        yield Flaw(Source.EFFICIENCY_CHANGE, {"efficiency_ratio": change})
    if isinstance(arm.analyser, FixedDetectors) and arm.analyser.accuracy is None:
        change_db = _DB_PER_NEPER * tolerances.efficiency_change / math.sqrt(2)  # half of a ratio's variance
        losses = (name for name in arm.parameters if name.endswith("_loss_db"))
        yield from (Flaw(Source.EFFICIENCY_CHANGE, {name: change_db}) for name in losses)
    if variance := arm.analyser.retardance_variance:
        yield Flaw(Source.INPUT, {"retardance_variance": variance / 2}, one_sided=True)
    leaks = arm.analyser.leak_parameters(detectors)
    if impurity := _possible_impurity(arm):
        yield Flaw(Source.INPUT, dict.fromkeys(leaks, impurity / 2), one_sided=True)
    elif arm.input_extinction:  # data sheets give it to a factor of two at best
        yield Flaw(Source.INPUT, dict.fromkeys(leaks, 0.5 / (1 + arm.input_extinction)))


def _possible_impurity(arm: ArmCalibration) -> float:
    """Return the most of the fitted leakage that may have been unpolarized light in the input."""
    if isinstance(arm.analyser, FixedDetectors) and not arm.input_extinction:
        return min(max(each.leak for each in arm.analyser.detectors), _WORST_POLARIZER)
    if arm.input_extinction or "leak_v" not in arm.parameters:
        return 0.0
    return arm.analyser.leak_v

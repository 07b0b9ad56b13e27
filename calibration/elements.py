"""Optical elements, turned or driven by a voltage, and a list of them in the order that the light meets them.

Bloch vectors are (x, y, z) = (D−A, R−L, H−V) with R = (1, +i)/√2. A plate at θ is
Rot(θ)·diag(1, e^(+iδ))·Rot(−θ), which turns the sphere by δ about the linear polarization at θ.
The optics write a Bloch vector as the complex number z + ix and the real number y, so that this
linear polarization is simply e^(2iθ).
"""

import cmath
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from calibration.arrays import plain
from calibration.curve import Curve
from calibration.harmonics import Series, changed_series, evaluate, series_parameters

Vector = tuple[float, float, float]
PlateName = Literal["qwp", "hwp"]
ElementName = Literal["qwp", "hwp", "polarizer"]
Angles = tuple[float, ...]
"""What sets each of some optics' `mounts`: a mount's reading in degrees, or a retarder's volts."""

ELEMENTS: tuple[ElementName, ...] = ("qwp", "hwp", "polarizer")
"""The order in which mounts and their angles are always listed, whichever the light meets first.

Any other element has a number, as in retarder1 or qwp2, and is listed after these.
"""
ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth")
NOMINAL_RETARDANCE_DEG = {"qwp": 90.0, "hwp": 180.0}
SERIES = {
    "angle_error_deg": "angle_{}_deg",
    "transmitted_coupling": "transmitted_{}",
    "reflected_coupling": "reflected_{}",
}
"""An element's periodic terms, and the names of their parameters, in which {} is such as cos1 or sin2."""


class ControlRange(NamedTuple):
    """The span over which the model knows what a number, such as a mount's reading, does to the light."""

    name: str
    low: float
    high: float


def label(name: str) -> str:
    """Return an element's name as it stands in a sentence, such as QWP, polarizer or first retarder."""
    if (kind := kind_of(name)) != name:
        return f"{ORDINALS[int(name.removeprefix(kind)) - 1]} {label(kind)}"
    return name.upper() if name in NOMINAL_RETARDANCE_DEG else name


def kind_of(name: str) -> str:
    """Return an element's name without its number."""
    return name.rstrip("0123456789")


def unit_of(name: str) -> Literal["deg", "v"]:
    """Return the unit in which an element is set, given its name or its kind."""
    return "v" if kind_of(name) in ("retarder", "squeezer") else "deg"


def element_names(kinds: Sequence[str]) -> tuple[str, ...]:
    """Name elements of these kinds: retarder1, retarder2 and so on, but qwp and then qwp2."""
    numbers = [kinds[: place + 1].count(kind) for place, kind in enumerate(kinds)]
    return tuple(
        kind if kind in ELEMENTS and number == 1 else f"{kind}{number}"
        for kind, number in zip(kinds, numbers, strict=True)
    )


def listed(names: Iterable[str]) -> tuple[str, ...]:
    """Return the names of elements in the order in which their readings are listed."""
    present = set(names)
    return (*(name for name in ELEMENTS if name in present), *sorted(present - set(ELEMENTS)))


def fringe_period_deg(name: str) -> float:
    """Return the turn of an element after which the fringe that it makes in linear light repeats."""
    return 180.0 if name == "polarizer" else 90.0


def retard(
    linear: Any, circular: Any, plate_axis: Any, retardance_rad: Any, tilt_rad: Any = 0.0
) -> tuple[Any, Any]:
    """Turn the Bloch vector (z + ix, y) about the axis e^(2iθ), tilted towards R. Takes numbers or arrays."""
    along_and_across = linear * plate_axis.conjugate()
    along, across = along_and_across.real, along_and_across.imag
    if tilted := isinstance(tilt_rad, np.ndarray) or tilt_rad:
        along, circular = _rotated(along, circular, -tilt_rad)
    across, circular = _rotated(across, circular, retardance_rad)
    if tilted:
        along, circular = _rotated(along, circular, tilt_rad)
    return (along + 1j * across) * plate_axis, circular


def _rotated(first: Any, second: Any, angle_rad: Any) -> tuple[Any, Any]:
    library = np if isinstance(angle_rad, np.ndarray) else math
    cos, sin = library.cos(angle_rad), library.sin(angle_rad)
    return cos * first - sin * second, cos * second + sin * first


@dataclass(frozen=True, kw_only=True)
class Element:
    """Something in a mount, whose axis stands at ``sense × (mount reading − zero_deg)``.

    Every field that is annotated as a float is a parameter that a calibration can fit. So are the terms
    of a rough mount, where it has them.
    """

    zero_deg: float = 0.0
    sense: int = 1
    angle_error_deg: Series = ()
    """The mount's true angle minus its reading."""
    backlash_deg: float | None = None
    """The full width of the play, by half of which the element lags behind a move."""
    transmitted_coupling: Series = ()
    """The relative change in the light that reaches that detector, as the element steers the beam."""
    reflected_coupling: Series = ()

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The numbers that can be fitted."""
        found = {name: getattr(self, name) for name in self._numbers}
        for name, pattern in SERIES.items():
            found |= series_parameters(getattr(self, name), pattern)
        return found

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with some of its `parameters` changed."""
        changed: dict[str, Any] = {name: plain(changes[name]) for name in self._numbers if name in changes}
        for name, pattern in SERIES.items():
            changed[name] = changed_series(getattr(self, name), pattern, changes)
        return replace(self, **changed)

    @cached_property
    def _numbers(self) -> list[str]:
        always = [each.name for each in fields(self) if each.type is float]
        return always if self.backlash_deg is None else [*always, "backlash_deg"]

    def lag_deg(self, travel_deg: Any) -> Any:
        """Return by how much backlash leaves the element behind its reading.

        `travel_deg` is how far the mount has turned since it last reversed, with its sign; 0 if unknown.
        """
        if self.backlash_deg is None:
            return 0.0
        crossed = np.minimum(np.abs(travel_deg) / (abs(self.backlash_deg) + 1e-12), 1.0)
        return np.sign(travel_deg) * self.backlash_deg * (crossed - 0.5)

    def axis_at(self, reading_deg: Any) -> Any:
        """Return the element's axis e^(2iθ) at a mount reading, or at an array of them, without backlash."""
        if self.angle_error_deg:
            reading_deg = reading_deg + evaluate(self.angle_error_deg, reading_deg)
        phase = 1j * math.pi / 90 * self.sense * (reading_deg - self.zero_deg)
        return np.exp(phase) if isinstance(phase, np.ndarray) else cmath.exp(phase)

    def reading_deg(self, axis: complex, near_deg: float) -> float:
        """Return the nearer of the two readings in [0, 360), half a turn apart, that give this axis."""
        # The offset keeps a rounding error below 0 from costing half a turn.
        low = (self.zero_deg + self.sense * 90 / math.pi * cmath.phase(axis) + 1e-9) % 180 - 1e-9
        if not (self.angle_error_deg or self.backlash_deg):
            return low + 180 if near_deg - low > 90 else max(low, 0.0)
        angles_deg = sorted(
            (low + 180 * turns for turns in range(-1, 3)), key=lambda deg: abs(deg - near_deg)
        )
        readings_deg = (self._reading_at(each, near_deg) for each in angles_deg)
        return next(max(each, 0.0) for each in readings_deg if -1e-9 <= each < 360)

    def _reading_at(self, angle_deg: float, near_deg: float) -> float:
        """Return where to send a mount that stands at `near_deg`, for it to turn truly to an angle."""
        reading_deg = angle_deg
        for _ in range(4):
            reading_deg = angle_deg - evaluate(self.angle_error_deg, reading_deg)
        half_play_deg = (self.backlash_deg or 0.0) / 2
        if abs(reading_deg - near_deg) <= abs(half_play_deg) + 1e-9:
            return near_deg
        return reading_deg + (half_play_deg if reading_deg > near_deg else -half_play_deg)


@dataclass(frozen=True, kw_only=True)
class Plate(Element):
    """A waveplate. Its axis is the fast one."""

    retardance_deg: float
    ellipticity_deg: float = 0.0
    """Of the polarization that it leaves unchanged, which is 0 for a perfect plate."""

    def acting_on(self, linear: Any, circular: Any, reading_deg: Any, scale: Any = 1.0) -> tuple[Any, Any]:
        """Return what it makes of a Bloch vector if it retards `scale` times as much; −1 undoes it."""
        retardance_rad = self.retardance_deg * (math.pi / 180) * scale
        return retard(
            linear, circular, self.axis_at(reading_deg), retardance_rad, self.ellipticity_deg * (math.pi / 90)
        )


@dataclass(frozen=True, kw_only=True)
class Polarizer(Element):
    """A linear polarizer. Its axis is the polarization that it passes."""


@dataclass(frozen=True, kw_only=True)
class Retarder:
    """A variable retarder, such as a liquid-crystal cell: a fixed axis, and a retardance set by a voltage."""

    axis_deg: float
    """The fast axis, from H towards D."""
    curve: Curve | None = None
    """The whole retardance against the voltage, if that is known."""
    offset_deg: float = 0.0
    """What it retards beyond its curve."""
    scale: float = 1.0
    """The retardance now over that of the curve, which changes with temperature."""
    ellipticity_deg: float = 0.0
    range_v: tuple[float, float] | None = None
    """The voltages that may be sent."""
    settle_s: tuple[float, float] = (0.0, 0.0)
    """The wait after the voltage has risen, and after it has fallen."""

    # It has no mount, and so none of a mount's flaws.
    sense: ClassVar[int] = 1
    backlash_deg: ClassVar[None] = None
    angle_error_deg: ClassVar[Series] = ()
    transmitted_coupling: ClassVar[Series] = ()
    reflected_coupling: ClassVar[Series] = ()

    @cached_property
    def parameters(self) -> dict[str, float]:
        """The numbers that can be fitted."""
        own = {name: getattr(self, name) for name in _OF_A_RETARDER}
        return own | self.curve.parameters if self.curve else own

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with some of its `parameters` changed."""
        own = {name: plain(changes[name]) for name in _OF_A_RETARDER if name in changes}
        return replace(self, **own, curve=self.curve and self.curve.with_parameters(changes))

    @cached_property
    def usable_v(self) -> tuple[float, float]:
        """The lowest and the highest voltage that may be sent, and for which any curve holds."""
        spans = [span for span in (self.range_v, self.curve and self.curve.range_v) if span] or [(0.0, 1.0)]
        return max(low for low, _ in spans), min(high for _, high in spans)

    def retardance_at(self, volts: Any) -> Any:
        """Return the retardance in degrees at a voltage, or at an array of them. No curve counts as 0."""
        return self.scale * (self.curve.at(volts) if self.curve else 0.0 * volts) + self.offset_deg

    def acting_on(self, linear: Any, circular: Any, volts: Any, scale: Any = 1.0) -> tuple[Any, Any]:
        """Return what it makes of a Bloch vector if it retards `scale` times as much; −1 undoes it."""
        retardance_rad = self.retardance_at(volts) * (math.pi / 180) * scale
        return retard(linear, circular, self.axis, retardance_rad, self.ellipticity_deg * (math.pi / 90))

    @cached_property
    def axis(self) -> Any:
        """Its axis as e^(2iθ)."""
        phase = 1j * math.pi / 90 * self.axis_deg
        return np.exp(phase) if isinstance(phase, np.ndarray) else cmath.exp(phase)

    def lag_deg(self, travel_deg: Any) -> float:
        """Return 0, since it has no backlash."""
        return 0.0


_OF_A_RETARDER = ("axis_deg", "offset_deg", "scale", "ellipticity_deg")
AnyElement = Element | Retarder


@dataclass(frozen=True)
class MountedOptics:
    """A list of elements. One that `order` names but that is not given is ideal, with its zero at 0°."""

    order: tuple[str, ...] = ("qwp", "hwp")
    """The elements as the light meets them."""
    qwp: Plate | None = None
    hwp: Plate | None = None
    polarizer: Polarizer | None = field(default=None, kw_only=True)
    further: tuple[Retarder | Plate, ...] = field(default=(), kw_only=True)
    """The elements whose names have a number, in the order of `mounts`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", tuple(self.order))
        for name in self.order:
            if name in ELEMENTS and getattr(self, name) is None:
                object.__setattr__(self, name, ideal_element(name))

    @cached_property
    def mounts(self) -> tuple[str, ...]:
        """The names of the elements, in the order in which their readings are listed."""
        return listed(self.order)

    @cached_property
    def elements(self) -> dict[str, AnyElement]:
        """The elements by name, in the order of `mounts`."""
        further = iter(self.further)
        return {name: getattr(self, name) if name in ELEMENTS else next(further) for name in self.mounts}

    @cached_property
    def turning(self) -> dict[str, Element]:
        """Those of `elements` that are on rotation mounts."""
        return {name: each for name, each in self.elements.items() if isinstance(each, Element)}

    @cached_property
    def plates(self) -> dict[str, Plate]:
        """Those of `elements` that are waveplates."""
        return {name: each for name, each in self.elements.items() if isinstance(each, Plate)}

    @cached_property
    def retarders(self) -> dict[str, Retarder]:
        """Those of `elements` that are set by a voltage."""
        return {name: each for name, each in self.elements.items() if isinstance(each, Retarder)}

    @cached_property
    def without_curve(self) -> list[str]:
        """The names of the retarders whose curves are not known."""
        return [name for name, each in self.retarders.items() if each.curve is None]

    @cached_property
    def controls(self) -> tuple[ControlRange, ...]:
        """What sets each of the `mounts`."""
        return tuple(
            ControlRange(name, *(each.usable_v if isinstance(each, Retarder) else (0.0, 360.0)))
            for name, each in self.elements.items()
        )

    @property
    def parameters(self) -> dict[str, float]:
        """Every number that can be fitted, under names such as qwp_zero_deg."""
        return {
            f"{name}_{key}": value
            for name, element in self.elements.items()
            for key, value in element.parameters.items()
        }

    @property
    def retardance_error_deg(self) -> dict[str, float]:
        """By how much each plate retards more than a quarter or a half wave, in either sign convention."""
        return {
            name: abs(plate.retardance_deg) - NOMINAL_RETARDANCE_DEG[kind_of(name)]
            for name, plate in self.plates.items()
        }

    @cached_property
    def has_backlash(self) -> bool:
        """Whether the direction from which a mount came matters."""
        return any(element.backlash_deg for element in self.elements.values())

    def smooth(self) -> Self:
        """Return a copy without the terms of rough mounts."""
        optics = self
        for name in self.turning:
            optics = optics.with_element(name, backlash_deg=None, **dict.fromkeys(SERIES, ()))
        return optics

    def without_lag(self, readings_deg: Sequence[Any], travels_deg: Sequence[Any]) -> list[Any]:
        """Return the readings at which mounts without backlash would hold the elements as they stand."""
        mounts = zip(self.elements.values(), readings_deg, travels_deg, strict=True)
        return [reading_deg - each.lag_deg(travel_deg) for each, reading_deg, travel_deg in mounts]

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """Return a copy with some of its `parameters` changed. Other names are ignored.

        Arrays in place of numbers make many variants at once, for `operators` alone.
        """
        return replace(self, **self._changed_fields(changes))

    def with_element(self, name: str, **changes: Any) -> Self:
        """Return a copy with some fields of one element changed."""
        return replace(
            self, **element_fields(self.elements | {name: replace(self.elements[name], **changes)})
        )

    def driven_as(self, declared: "MountedOptics") -> Self:
        """Return a copy whose retarders have the ranges and the settling times that a bench declares now."""
        optics = self
        for name, each in declared.retarders.items():
            optics = optics.with_element(name, range_v=each.range_v, settle_s=each.settle_s)
        return optics

    def elements_fault(self) -> str | None:
        """Say what makes this list of elements impossible, if anything."""
        kinds = list(map(kind_of, self.order))
        known = len(kinds) <= len(ORDINALS) and set(kinds) <= {*ELEMENTS, "retarder"}
        if not (kinds and known and sorted(self.order) == sorted(element_names(kinds))):
            return "the order must name the elements once each, such as [qwp, hwp] or [retarder1, retarder2]"
        if "polarizer" in kinds[:-1]:
            return "a turning polarizer must be the last element"
        if unused := [name for name in ELEMENTS if getattr(self, name) and name not in self.order]:
            return f"there is a {unused[0]}, but the order does not name it"
        numbered = [kind_of(name) == "retarder" for name in self.mounts if name not in ELEMENTS]
        if numbered != [isinstance(each, Retarder) for each in self.further]:
            return "further must hold one element for each name in the order that has a number"
        return next(
            filter(None, (each.curve.fault() for each in self.retarders.values() if each.curve)), None
        )

    def _changed_fields(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        changed: dict[str, Any] = {}
        for name, element in self.elements.items():
            own = {key: changes[full] for key in element.parameters if (full := f"{name}_{key}") in changes}
            changed[name] = element.with_parameters(own) if own else element
        return element_fields(changed)

    @cached_property
    def _path(self) -> list[tuple[AnyElement, int]]:
        """Each element as the light meets it, with the place of its angle among the readings."""
        return [(self.elements[name], self.mounts.index(name)) for name in self.order]

    def _check_count(self, angles_deg: tuple[Any, ...]) -> None:
        if len(angles_deg) != len(self.order):
            raise TypeError(f"give an angle for each of {', '.join(self.mounts)}, not {len(angles_deg)}")


def element_fields(elements: Mapping[str, AnyElement]) -> dict[str, Any]:
    """Return the fields of `MountedOptics` that hold these elements, which are given by name."""
    further = tuple(elements[name] for name in listed(elements) if name not in ELEMENTS)
    return {name: elements[name] for name in ELEMENTS if name in elements} | {"further": further}


def ideal_element(name: str, *, sense: int = 1, retardance_sign: int = 1) -> Element:
    """Return a perfect element with its zero at 0°."""
    if name == "polarizer":
        return Polarizer(sense=sense)
    return Plate(retardance_deg=retardance_sign * NOMINAL_RETARDANCE_DEG[name], sense=sense)

"""A polarization analyser: a list of elements, a splitter or polarizer, and the detectors."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from calibration.arrays import Floats, plain
from calibration.detectors import PORTS
from calibration.elements import (
    SERIES,
    ControlRange,
    ElementName,
    MountedOptics,
    Plate,
    PlateName,
    Polarizer,
    Retarder,
    Vector,
    ideal_element,
    kind_of,
)
from calibration.harmonics import evaluate, series_fault

if TYPE_CHECKING:
    from calibration.fixed_detectors import FixedDetector

__all__ = ["KINDS", "Analyser", "AxisAnalyser", "ElementName", "Plate", "PlateName", "Polarizer", "Vector"]

KINDS: tuple[tuple[ElementName, ...], ...] = (
    ("qwp", "hwp"),
    ("hwp", "qwp"),
    ("hwp",),
    ("polarizer",),
    ("qwp", "polarizer"),
)
"""The usual lists of elements, which have a short form. Without a polarizer, a fixed splitter follows."""

_OF_THE_SPLITTER = ("leak_h", "leak_v", "efficiency_ratio")
_OF_THE_ARM = (*_OF_THE_SPLITTER, "retardance_variance")
_TWO_COLOURS = np.array([1.0, -1.0]).reshape(2, 1, 1)
_OF_EACH_DETECTOR = ("dark_hz", "dead_time_ns")


@dataclass(frozen=True)
class Analyser(MountedOptics):
    """One arm's optics and detectors, ideal by default. Pairs are (transmitted, reflected).

    For a turning polarizer, H and V below mean the polarizations along and across its axis.
    """

    leak_h: float = 0.0
    """The share of H that the splitter reflects."""
    leak_v: float = 0.0
    """The share of V that the splitter transmits."""
    efficiency_ratio: float = 1.0
    """The reflected detector's efficiency over the transmitted one's."""
    dark_hz: tuple[float, ...] = (0.0, 0.0)
    dead_time_ns: tuple[float, ...] = (0.0, 0.0)
    retardance_variance: float = 0.0
    """The variance of the plates' relative retardance over the light's spectrum. Broad light depolarizes."""

    @classmethod
    def of(cls, order: Sequence[str], *, sense: int = 1, retardance_sign: int = 1) -> "Analyser":
        """Return the ideal analyser with these elements, named as the light meets them."""
        if tuple(order) not in KINDS:
            raise ValueError(_UNKNOWN_KIND)
        elements: dict[str, Any] = {
            name: ideal_element(name, sense=sense, retardance_sign=retardance_sign) for name in order
        }
        return cls(tuple(order), **elements)

    @property
    def has_short_form(self) -> bool:
        """Whether it is one of the usual `KINDS`, which a table of angles can describe."""
        return self.order in KINDS

    @property
    def detector_names(self) -> tuple[str, ...]:
        """The names with which the parameters of each detector begin."""
        return PORTS

    @property
    def fixed_detectors(self) -> tuple["FixedDetector", ...]:
        """The detectors that have their own axes, which those behind a splitter do not."""
        return ()

    @property
    def bases(self) -> list[tuple[int, ...]]:
        """The places of detectors with opposite axes. A bench need not have the reflected one."""
        return [(0, 1)]

    def leak_parameters(self, detectors: int) -> list[str]:
        """Return the names of the leaks into so many of its detectors."""
        return ["leak_v", "leak_h"][:detectors]

    @cached_property
    def unseen(self) -> str:
        """The Bloch components that it cannot measure. A flawed HWP's trace of y does not count."""
        return "" if any(kind_of(name) in ("qwp", "retarder") for name in self.order) else "y"

    @property
    def linear_only(self) -> bool:
        """Whether it is blind to circular polarization."""
        return "y" in self.unseen

    @property
    def circular_trace(self) -> float:
        """The most R−L that the axis of a lone HWP has, because of its retardance error. Otherwise 0."""
        lone = self.linear_only and self.hwp
        return abs(math.sin(math.radians(self.retardance_error_deg["hwp"]))) if lone else 0.0

    def axis(self, *angles_deg: float) -> Vector:
        """Return the Bloch axis that is transmitted at these readings of the `mounts`."""
        linear, circular = self._trace_back(angles_deg)
        return linear.imag, circular, linear.real

    def axes(self, *angles_deg: ArrayLike) -> Floats:
        """Return the (..., 3) axes for an array of readings of each of the `mounts`."""
        linear, circular = self._trace_back(tuple(np.asarray(each, float) for each in angles_deg))
        return np.stack(np.broadcast_arrays(linear.imag, circular, linear.real), axis=-1)

    def operators(self, controls: Floats, changes: Mapping[str, Floats]) -> Floats:
        """Return the (variants, trials, 2, 4) operators of the two detectors, in Pauli coordinates.

        `controls` has a row for each trial, with the readings of the `mounts` and then their travels.
        `changes` has a column of values, one for each variant, for some of the `parameters`.
        """
        varied = self.with_parameters(changes)
        readings_deg, travels_deg = map(list, np.split(controls.T, 2))
        colours = 1 + _TWO_COLOURS * np.sqrt(np.maximum(varied.retardance_variance, 0.0))
        linear, circular = varied._trace_back(tuple(varied.without_lag(readings_deg, travels_deg)), colours)
        if self.plates or self.retarders:
            linear, circular = (linear[0] + linear[1]) / 2, (circular[0] + circular[1]) / 2
        operators = _behind_splitter(varied, linear.imag, circular, linear.real)
        if self.steers_beam:
            operators *= np.stack(np.broadcast_arrays(*varied.couplings(*readings_deg)), -1)[..., None]
        return operators

    def shares(self, controls: Floats, changes: Mapping[str, Floats], states: Floats) -> Floats:
        """Return what those `operators` give for the (..., trials, 3) Bloch vectors of known light."""
        operators = self.operators(controls, changes)
        return np.asarray(operators[..., 0] + (operators[..., 1:] @ states[..., None])[..., 0])

    def _trace_back(self, angles_deg: tuple[Any, ...], scale: Any = 1.0) -> tuple[Any, Any]:
        """Send the transmitted polarization backwards through the elements."""
        self._check_count(angles_deg)
        linear, circular = 1 + 0j, 0.0
        for element, place in reversed(self._path):
            if isinstance(element, Plate | Retarder):
                linear, circular = element.acting_on(linear, circular, angles_deg[place], -scale)
            else:
                linear = element.axis_at(angles_deg[place])
        return linear, circular

    @property
    def ports(self) -> Floats:
        """Rows transmitted and reflected: each rate is proportional to ``row[0] + row[1] × (axis · s)``."""
        return np.array(_ports(self))

    @cached_property
    def steers_beam(self) -> bool:
        """Whether the coupling into a detector changes as an element turns."""
        return any(each.transmitted_coupling or each.reflected_coupling for each in self.elements.values())

    def couplings(self, *angles_deg: Any) -> tuple[Any, ...]:
        """Return the factors on the transmitted and the reflected light, at readings or arrays of them."""
        transmitted = reflected = 1.0 + 0.0 * angles_deg[0]
        for element, angle_deg in zip(self.elements.values(), angles_deg, strict=True):
            transmitted = transmitted * (1 + evaluate(element.transmitted_coupling, angle_deg))
            reflected = reflected * (1 + evaluate(element.reflected_coupling, angle_deg))
        return transmitted, reflected

    @property
    def parameters(self) -> dict[str, float]:
        """Every number that can be fitted: those of the elements, the splitter and the detectors."""
        splitter = {name: getattr(self, name) for name in _OF_THE_ARM}
        return super().parameters | splitter | self._detector_parameters

    @property
    def _detector_parameters(self) -> dict[str, float]:
        return {
            f"{port}_{name}": value
            for name in _OF_EACH_DETECTOR
            for port, value in zip(self.detector_names, getattr(self, name), strict=True)
        }

    def fault(self) -> str | None:
        """Say what makes this analyser impossible, if anything."""
        if fault := self.elements_fault():
            return fault
        if not {element.sense for element in self.elements.values()} <= {1, -1}:
            return "an element's sense must be 1 or -1"
        for element, name in itertools.product(self.elements.values(), SERIES):
            if fault := series_fault(getattr(element, name), 10.0 if name.endswith("_deg") else 1.0):
                return f"{name} {fault}"
        if any(abs(element.backlash_deg or 0.0) > 10.0 for element in self.elements.values()):
            return "backlash_deg must be below 10"
        of_elements = super().parameters
        for name, value in self.parameters.items():
            if value < 0 and name not in of_elements:
                return f"{name} is negative"
        if self.leak_h + self.leak_v >= 1 or self.efficiency_ratio == 0:
            return "leak_h + leak_v must be below 1, and efficiency_ratio above 0"
        return None

    def _changed_fields(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        changed = super()._changed_fields(changes)
        changed |= {name: plain(changes.get(name, getattr(self, name))) for name in _OF_THE_ARM}
        return changed | self._changed_detectors(changes)

    def _changed_detectors(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        changed = {}
        for name in _OF_EACH_DETECTOR:
            values = zip(self.detector_names, getattr(self, name), strict=True)
            changed[name] = tuple(plain(changes.get(f"{port}_{name}", value)) for port, value in values)
        return changed


@dataclass(frozen=True)
class AxisAnalyser:
    """An analyser whose elements are unknown. Its controls are the Bloch axis that it was meant to select."""

    leak_h: float = 0.0
    leak_v: float = 0.0
    efficiency_ratio: float = 1.0
    controls = tuple(ControlRange(name, -1.0, 1.0) for name in "xyz")
    detector_names = PORTS

    @property
    def parameters(self) -> dict[str, float]:
        """The numbers that can be fitted."""
        return {name: getattr(self, name) for name in _OF_THE_SPLITTER}

    def operators(self, controls: Floats, changes: Mapping[str, Any]) -> Floats:
        """Return the operators as `Analyser.operators` does."""
        return _behind_splitter(replace(self, **changes), *controls.T)


def without_travel(readings: Floats) -> Floats:
    """Return the `controls` of `Analyser.operators` for rows of readings whose travels are not known."""
    return np.hstack([readings, np.zeros_like(readings)])


def _ports(analyser: Analyser | AxisAnalyser) -> list[tuple[Any, Any]]:
    contrast = (1 - analyser.leak_h - analyser.leak_v) / 2
    transmitted = (1 - analyser.leak_h + analyser.leak_v) / 2
    ratio = analyser.efficiency_ratio
    return [(transmitted, contrast), (ratio * (1 - transmitted), -ratio * contrast)]


def _behind_splitter(analyser: Analyser | AxisAnalyser, x: Any, y: Any, z: Any) -> Floats:
    ports = _ports(analyser)
    operators = np.empty((*np.broadcast(x, ports[1][1], [[0.0]]).shape, 2, 4))
    for port, (offset, slope) in enumerate(ports):
        for place, value in enumerate((offset, slope * x, slope * y, slope * z)):
            operators[..., port, place] = value
    return operators


_UNKNOWN_KIND = (
    "the order must name the elements once each, as the light meets them: "
    + ", ".join(f"[{', '.join(kind)}]" for kind in KINDS[:-1])
    + f" or [{', '.join(KINDS[-1])}]"
)

"""A polarization analyser: two waveplates, a splitter and its detectors.

Bloch vectors are (x, y, z) = (D−A, R−L, H−V) with R = (1, +i)/√2. A plate at θ is
Rot(θ)·diag(1, e^(+iδ))·Rot(−θ), which turns the sphere by δ about the linear polarization at θ.
The optics write a Bloch vector as the complex number z + ix and the real number y, so that this
linear polarization is simply e^(2iθ).
"""

import cmath
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from calibration.arrays import Floats

Vector = tuple[float, float, float]
PlateName = Literal["qwp", "hwp"]

PARAMETERS = (
    "qwp_zero_deg",
    "qwp_retardance_deg",
    "hwp_zero_deg",
    "hwp_retardance_deg",
    "leak_h",
    "leak_v",
    "efficiency_ratio",
    "transmitted_dark_hz",
    "reflected_dark_hz",
    "transmitted_dead_time_ns",
    "reflected_dead_time_ns",
)
"""Every number of an analyser that can be fitted."""


def retard(linear: Any, circular: Any, plate_axis: Any, retardance_rad: float) -> tuple[Any, Any]:
    """Turn the Bloch vector (z + ix, y) about the axis e^(2iθ). Takes numbers or arrays."""
    cos, sin = math.cos(retardance_rad), math.sin(retardance_rad)
    along_and_across = linear * plate_axis.conjugate()
    along, across = along_and_across.real, along_and_across.imag
    return (along + 1j * (cos * across - sin * circular)) * plate_axis, cos * circular + sin * across


@dataclass(frozen=True, kw_only=True)
class Plate:
    """A waveplate in its mount. Its fast axis stands at ``sense × (mount reading − zero_deg)``."""

    zero_deg: float = 0.0
    retardance_deg: float
    sense: int = 1


@dataclass(frozen=True)
class Analyser:
    """One arm's optics and detectors, ideal by default. Pairs are (transmitted, reflected)."""

    order: tuple[PlateName, PlateName] = ("qwp", "hwp")
    """The plates as the light meets them."""
    qwp: Plate = Plate(retardance_deg=90.0)
    hwp: Plate = Plate(retardance_deg=180.0)
    leak_h: float = 0.0
    """The share of H that the splitter reflects."""
    leak_v: float = 0.0
    """The share of V that the splitter transmits."""
    efficiency_ratio: float = 1.0
    """The reflected detector's efficiency over the transmitted one's."""
    dark_hz: tuple[float, float] = (0.0, 0.0)
    dead_time_ns: tuple[float, float] = (0.0, 0.0)

    def axis(self, qwp_deg: float, hwp_deg: float) -> Vector:
        """Return the Bloch axis that these mount readings bring onto the splitter's H."""
        linear, circular = self._trace_back(qwp_deg, hwp_deg, cmath.exp)
        return linear.imag, circular, linear.real

    def axes(self, qwp_deg: ArrayLike, hwp_deg: ArrayLike) -> Floats:
        """Return the (..., 3) axes for arrays of mount readings."""
        linear, circular = self._trace_back(np.asarray(qwp_deg, float), np.asarray(hwp_deg, float), np.exp)
        return np.stack([linear.imag, circular, linear.real], axis=-1)

    def _trace_back(self, qwp_deg: Any, hwp_deg: Any, exp: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Send the splitter's H backwards through both plates."""
        plates = (self.hwp, hwp_deg), (self.qwp, qwp_deg)
        linear, circular = 1 + 0j, 0.0
        for plate, reading_deg in plates if self.order[0] == "qwp" else plates[::-1]:
            plate_axis = exp(1j * math.pi / 90 * plate.sense * (reading_deg - plate.zero_deg))
            linear, circular = retard(linear, circular, plate_axis, -math.radians(plate.retardance_deg))
        return linear, circular

    @property
    def ports(self) -> Floats:
        """Rows transmitted and reflected: each rate is proportional to ``row[0] + row[1] × (axis · s)``."""
        contrast = (1 - self.leak_h - self.leak_v) / 2
        transmitted = (1 - self.leak_h + self.leak_v) / 2
        ratio = self.efficiency_ratio
        return np.array([[transmitted, contrast], [ratio * (1 - transmitted), -ratio * contrast]])

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each of `PARAMETERS`."""
        plates = self.qwp.zero_deg, self.qwp.retardance_deg, self.hwp.zero_deg, self.hwp.retardance_deg
        splitter = self.leak_h, self.leak_v, self.efficiency_ratio
        return dict(zip(PARAMETERS, (*plates, *splitter, *self.dark_hz, *self.dead_time_ns), strict=True))

    @property
    def retardance_error_deg(self) -> dict[str, float]:
        """By how much each plate retards more than a quarter or a half wave, in either sign convention."""
        return {"qwp": abs(self.qwp.retardance_deg) - 90, "hwp": abs(self.hwp.retardance_deg) - 180}

    def fault(self) -> str | None:
        """Say what makes this analyser impossible, if anything."""
        if set(self.order) != {"qwp", "hwp"}:
            return "the order must name the qwp and the hwp once each"
        if not {self.qwp.sense, self.hwp.sense} <= {1, -1}:
            return "a plate's sense must be 1 or -1"
        for name, value in self.parameters.items():
            if value < 0 and not name.endswith("_deg"):
                return f"{name} is negative"
        if self.leak_h + self.leak_v >= 1 or self.efficiency_ratio == 0:
            return "leak_h + leak_v must be below 1, and efficiency_ratio above 0"
        return None

    def with_parameters(self, changes: Mapping[str, float]) -> "Analyser":
        """Return a copy with some of `PARAMETERS` changed."""
        values = [float(changes.get(name, value)) for name, value in self.parameters.items()]
        return Analyser(
            self.order,
            replace(self.qwp, zero_deg=values[0], retardance_deg=values[1]),
            replace(self.hwp, zero_deg=values[2], retardance_deg=values[3]),
            leak_h=values[4],
            leak_v=values[5],
            efficiency_ratio=values[6],
            dark_hz=(values[7], values[8]),
            dead_time_ns=(values[9], values[10]),
        )

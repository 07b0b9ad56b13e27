"""One analyser arm in Jones calculus: plates on their stages, then a splitter or a turning polarizer.

H = (1, 0), R = (1, +i)/√2, and a plate at θ is Rot(θ)·diag(1, e^(+iδ))·Rot(−θ). Plain complex
scalars are several times faster than arrays at this size.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from simulators.settings import ArmFlaws, MountFlaws, PlateFlaws
from simulators.stage import Stage

ELEMENTS = ("qwp", "hwp", "polarizer")
_RETARDANCE_DEG = {"qwp": 90.0, "hwp": 180.0}

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class ArmLayout:
    """What a bench file declares about one arm. Mappings are keyed by the names in `order`."""

    order: tuple[str, ...] = ("qwp", "hwp")
    """Some of `ELEMENTS`, as the light meets them."""
    zero_deg: Mapping[str, float] = field(default_factory=dict)
    sense: Mapping[str, int] = field(default_factory=dict)
    transmitted: int | None = 1
    reflected: int | None = 2
    speed_deg_s: Mapping[str, float] = field(default_factory=dict)
    """Used where the simulation settings give none; a plate left out turns at once."""
    overhead_s: Mapping[str, float] = field(default_factory=dict)
    shared_bus: bool = False
    """The mounts move one after the other."""
    step_deg: float = 0.0
    """The dial step, if a person turns the plates."""

    def element(self, name: str, stages: Mapping[str, Stage], flaws: MountFlaws) -> "Element":
        """Return one of the elements, with its flaws."""
        return Element(name, stages[name], self.zero_deg.get(name, 0.0), self.sense.get(name, 1), flaws)


@dataclass(frozen=True, slots=True)
class Port:
    """A detector behind the splitter. It sees `mean + contrast × (axis · Bloch vector)` of the light."""

    channel: int
    mean: float
    contrast: float
    dark_hz: float
    dead_time_s: float


class Element:
    """A waveplate or a polarizer on its stage, as it truly is."""

    __slots__ = ("_change", "_radians_per_deg", "_zero_deg", "stage")

    def __init__(self, kind: str, stage: Stage, zero_deg: float, sense: int, flaws: MountFlaws) -> None:
        self.stage = stage
        self._zero_deg = zero_deg + flaws.zero_error_deg
        self._radians_per_deg = math.radians(sense)
        # Each is 1 + change × |across⟩⟨across|: a plate delays the light across its axis, and a polarizer
        # removes it.
        self._change: complex = -1.0
        if isinstance(flaws, PlateFlaws):
            self._change += cmath.exp(1j * math.radians(_RETARDANCE_DEG[kind] + flaws.retardance_error_deg))

    def angle_rad(self, time_s: float) -> float:
        """Return the angle of the fast or the transmitting axis from the horizontal."""
        stage = self.stage
        mount_deg = stage.rest_true_deg if time_s >= stage.rest_at_s else stage.true_deg(time_s)
        return self._radians_per_deg * (mount_deg - self._zero_deg)

    def apply(self, h: complex, v: complex, time_s: float) -> tuple[complex, complex]:
        """Multiply a Jones vector by the element's matrix. That is symmetric, so rows work as columns do."""
        theta = self.angle_rad(time_s)
        across_h, across_v = -math.sin(theta), math.cos(theta)
        change = self._change * (h * across_h + v * across_v)
        return h + change * across_h, v + change * across_v


class Analyser:
    """The true optics of an arm: the declared layout plus its flaws."""

    def __init__(self, layout: ArmLayout, flaws: ArmFlaws, stages: Mapping[str, Stage]) -> None:
        self.ports = _ports(layout, flaws)
        self.stages = tuple(stages[name] for name in layout.order)
        self._backwards = [layout.element(name, stages, getattr(flaws, name)) for name in layout.order[::-1]]
        self._polarizer = self._backwards.pop(0) if layout.order[-1] == "polarizer" else None

    def axis(self, time_s: float) -> Vector:
        """Return the Bloch vector of the light that is transmitted at that moment."""
        theta = self._polarizer.angle_rad(time_s) if self._polarizer else 0.0
        h: complex = math.cos(theta)
        v: complex = math.sin(theta)
        for plate in self._backwards:  # the row of what is transmitted, times each plate in turn
            h, v = plate.apply(h, v, time_s)
        coherence = 2.0 * h * v.conjugate()
        return coherence.real, coherence.imag, 2.0 * abs(h) ** 2 - 1.0


def _ports(layout: ArmLayout, flaws: ArmFlaws) -> tuple[Port, ...]:
    channels = (layout.transmitted, layout.reflected)
    # The better detector sets the scale, so that a flaw can only lose photons.
    ratio = 1.0 if None in channels else flaws.efficiency_ratio
    efficiencies = (1.0 / max(ratio, 1.0), ratio / max(ratio, 1.0))
    shares_of_h_and_v = ((1.0 - flaws.leak_h, flaws.leak_v), (flaws.leak_h, 1.0 - flaws.leak_v))
    return tuple(
        Port(channel, efficiency * (h + v) / 2, efficiency * (h - v) / 2, dark_hz, dead_time_ns * 1e-9)
        for channel, efficiency, (h, v), dark_hz, dead_time_ns in zip(
            channels, efficiencies, shares_of_h_and_v, flaws.dark_hz, flaws.dead_time_ns, strict=True
        )
        if channel is not None
    )


def rotated(vector: Vector, unit_axis: Vector, angle_rad: float) -> Vector:
    """Turn a Bloch vector right-handedly about an axis, by Rodrigues' formula."""
    x, y, z = vector
    a, b, c = unit_axis
    cos, sin = math.cos(angle_rad), math.sin(angle_rad)
    along = (a * x + b * y + c * z) * (1.0 - cos)
    return (
        x * cos + (b * z - c * y) * sin + a * along,
        y * cos + (c * x - a * z) * sin + b * along,
        z * cos + (a * y - b * x) * sin + c * along,
    )

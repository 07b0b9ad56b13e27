"""One analyser arm in Jones calculus: two plates on their stages, then a splitter.

H = (1, 0), R = (1, +i)/√2, and a plate at θ is Rot(θ)·diag(1, e^(+iδ))·Rot(−θ). Plain complex
scalars are several times faster than arrays at this size.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from simulators.settings import ArmFlaws
from simulators.stage import Stage

PLATES = ("qwp", "hwp")
_RETARDANCE_DEG = {"qwp": 90.0, "hwp": 180.0}

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class ArmLayout:
    """What a bench file declares about one arm. Mappings are keyed by plate, "qwp" or "hwp"."""

    order: tuple[str, str] = PLATES
    zero_deg: Mapping[str, float] = field(default_factory=dict)
    sense: Mapping[str, int] = field(default_factory=dict)
    transmitted: int | None = 1
    reflected: int | None = 2
    speed_deg_s: Mapping[str, float] = field(default_factory=dict)
    """Used where the simulation settings give none; a plate left out turns at once."""
    overhead_s: Mapping[str, float] = field(default_factory=dict)
    shared_bus: bool = False
    """The two mounts move one after the other."""
    step_deg: float = 0.0
    """The dial step, if a person turns the plates."""


@dataclass(frozen=True, slots=True)
class Port:
    """A detector behind the splitter. It sees `mean + contrast × (axis · Bloch vector)` of the light."""

    channel: int
    mean: float
    contrast: float
    dark_hz: float
    dead_time_s: float


class Analyser:
    """The true optics of an arm: the declared layout plus its flaws."""

    def __init__(self, layout: ArmLayout, flaws: ArmFlaws, stages: Mapping[str, Stage]) -> None:
        self.ports = _ports(layout, flaws)
        plate_flaws = {"qwp": flaws.qwp, "hwp": flaws.hwp}
        self._plates_from_splitter = [
            (
                stages[name],
                layout.zero_deg.get(name, 0.0) + plate_flaws[name].zero_error_deg,
                math.radians(layout.sense.get(name, 1)),
                cmath.exp(1j * math.radians(_RETARDANCE_DEG[name] + plate_flaws[name].retardance_error_deg)),
            )
            for name in reversed(layout.order)
        ]
        self.stages = tuple(stages.values())

    def axis(self, time_s: float) -> Vector:
        """Return the Bloch vector of the light that the plates turn into H at that moment."""
        h: complex = 1.0
        v: complex = 0.0
        # The row ⟨H| times each plate in turn. A plate is 1 + (e^(iδ) − 1)|slow⟩⟨slow|.
        for stage, zero_deg, radians_per_deg, phase in self._plates_from_splitter:
            mount_deg = stage.rest_true_deg if time_s >= stage.rest_at_s else stage.true_deg(time_s)
            theta = radians_per_deg * (mount_deg - zero_deg)
            slow_h, slow_v = -math.sin(theta), math.cos(theta)
            change = (phase - 1.0) * (h * slow_h + v * slow_v)
            h += change * slow_h
            v += change * slow_v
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

"""The raw record of a calibration measurement."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calibration.elements import ELEMENTS, Vector, listed, unit_of
from calibration.window import NO_WINDOW, StoredWindow


def _key(name: str) -> str:
    return f"{name}_{unit_of(name)}"


@dataclass(frozen=True)
class SweepGate:
    """One gate of one arm. Tuples hold the transmitted port and, if it has a detector, the reflected.

    In an arm of fixed detectors they hold each of those. The angles are mount readings, and None for an
    element that the arm does not have.
    """

    qwp_deg: float | None
    hwp_deg: float | None
    seconds: float
    singles: tuple[float, ...]
    """Counts; from a power meter, watts."""
    std_w: tuple[float, ...] | None = None
    """From a power meter only: the standard error of each reading."""
    heralds: float | None = None
    """The singles of the herald, or of all the other arm's detectors."""
    coincidences: tuple[float, ...] | None = None
    """Each port's coincidences with those heralds."""
    polarizer_deg: float | None = None
    travel_deg: tuple[float, ...] | None = None
    """For each mount, how far it had turned since it last reversed, with its sign; 0 if unknown or a cell."""
    time_s: float | None = None
    """The middle of the gate, counted from the start of its sweep."""
    further: dict[str, float] | None = None
    """The reading of each element whose name has a number, under a key such as retarder1_v or qwp2_deg."""

    @classmethod
    def at(
        cls, controls: Mapping[Any, float], seconds: float, singles: tuple[float, ...], **more: Any
    ) -> "SweepGate":
        """Return a gate whose angles and volts are given by the names of their elements."""
        angles: dict[str, Any] = {f"{name}_deg": controls.get(name) for name in ELEMENTS}
        further = {_key(name): value for name, value in controls.items() if name not in ELEMENTS}
        return cls(**angles, seconds=seconds, singles=singles, further=further or None, **more)

    @property
    def controls(self) -> dict[str, float]:
        """The reading of each mount and the voltage of each retarder, by the name of the element."""
        found: dict[str, Any] = {name: getattr(self, f"{name}_deg") for name in ELEMENTS}
        found |= {key.partition("_")[0]: value for key, value in (self.further or {}).items()}
        return {name: found[name] for name in listed(found) if found[name] is not None}

    @property
    def photons(self) -> float:
        """The counts that a fit uses: the coincidences if there are any, or else the singles."""
        return sum(self.coincidences or self.singles)

    @property
    def layout(self) -> tuple[int, int, int, bool]:
        """What was recorded. Gates can be fitted together only if this agrees."""
        return len(self.singles), len(self.std_w or ()), len(self.coincidences or ()), self.heralds is None


@dataclass(frozen=True)
class Sweep:
    """Gates at many settings, all with the same light."""

    input_bloch: Vector | None
    """The known input state, or None with the beam blocked."""
    gates: tuple[SweepGate, ...]
    window: StoredWindow = NO_WINDOW

    def fault(self) -> str | None:
        """Say what makes this sweep unusable, if anything."""
        if self.input_bloch and math.hypot(*self.input_bloch) > 1.001:
            return "a sweep's input_bloch is longer than 1"
        for number, gate in enumerate(self.gates, 1):
            if gate.seconds <= 0:
                return f"gate {number} of a sweep has no duration"
            if gate.controls.keys() != self.gates[0].controls.keys():
                return f"gate {number} of a sweep does not have one angle for each mount"
            if not (gate.further or {}).keys() <= set(map(_key, gate.controls)):
                return f"gate {number} of a sweep has a further reading whose key lacks its element's unit"
            if gate.travel_deg is not None and len(gate.travel_deg) != len(gate.controls):
                return f"gate {number} of a sweep does not have one travel_deg for each mount"
            if gate.layout != self.gates[0].layout or set(gate.layout[:3]) - {0} != {len(gate.singles)}:
                return f"gate {number} of a sweep does not have one number for each detector"
            if gate.std_w and min(gate.std_w) <= 0:
                return f"gate {number} of a sweep has a std_w that is not above zero"
            if not gate.std_w and min(*gate.singles, *(gate.coincidences or ()), gate.heralds or 0) < 0:
                return f"gate {number} of a sweep has negative counts"
        return None


def further_input(sweeps: Sequence[Sweep]) -> str:
    """Name the linear state that lies further from the light of the first sweep."""
    x, _, z = sweeps[0].input_bloch or (0.0, 0.0, 0.0)
    return "D" if abs(z) >= abs(x) else "H"

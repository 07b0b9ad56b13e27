"""The coincidence window and the pump, which together decide how many coincidences are accidental."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Annotated

import numpy as np
from pydantic import AliasChoices, BeforeValidator, Field

from calibration.arrays import Floats
from calibration.detectors import Counts, accidentals

_EDGE_STD_NS = 0.5
"""Timing jitter and a peak off centre blur the window's width by about this much for the next pulses."""
_QUANTILES = np.array([NormalDist().inv_cdf((index + 0.5) / 201) for index in range(201)])
_GUESSED_ABOVE = 0.25  # the uncertainty, as a share of the width
_UNVERIFIED = 0.5  # the same, if nobody has said: real windows are often half or twice as wide as believed
_USUAL_PUMP_HZ = 80e6
_TELLING_COUNTS = 10
_SIGNIFICANT, _TOLERANCE = 4.0, 0.15


@dataclass(frozen=True)
class Window:
    """What is known of a counter's accidentals.

    Detectors that count S₁ and S₂ a second give S₁ S₂ × `effective_ns` of them, whatever the pump.
    """

    width_ns: float
    """The full width."""
    std_ns: float | None = None
    """How well the width is known, or None if nobody has said."""
    pump_rate_hz: float | None = None
    """0 for a continuous pump. None if nobody has said, and the pump is then taken to be continuous."""
    delayed: tuple[float, float] | None = None
    """The counts of a delayed window, and how many each nanosecond of effective width would give."""

    def with_delayed(self, counts: Floats, per_ns: Floats) -> "Window":
        """Add the counts of a delayed window, which are NaN for any gate that had none."""
        known = np.isfinite(counts)
        offered = float(per_ns[known].sum())
        return replace(self, delayed=(float(counts[known].sum()), offered)) if offered > 0 else self

    @property
    def guessed(self) -> bool:
        """Whether the width is so uncertain that it cannot have been measured."""
        return (self.std_ns or 0.0) > _GUESSED_ABOVE * self.width_ns

    @cached_property
    def declared(self) -> tuple[float, float]:
        """The effective width that follows from the declared width and pump, and its standard deviation."""
        if not (self.pump_rate_hz and self.width_ns):
            return self.width_ns, self.std_ns or 0.0
        # Each pulse in the window counts for a whole period. The window is centred on one of them.
        period_ns = 1e9 / self.pump_rate_hz
        widths_ns = (self.width_ns + math.hypot(self.std_ns or 0.0, _EDGE_STD_NS) * _QUANTILES).clip(min=0)
        pulses = 1 + 2 * np.floor(widths_ns / 2 / period_ns)
        return period_ns * float(pulses.mean()), period_ns * float(pulses.std())

    @property
    def measured(self) -> tuple[float, float] | None:
        """The effective width that the delayed window shows, and its standard deviation."""
        if self.delayed is None:
            return None
        counts, per_ns = self.delayed
        return counts / per_ns, math.sqrt(counts + 0.5) / per_ns

    @property
    def disagreement(self) -> int:
        """+1 if the delayed window counted clearly more than was declared, −1 if clearly fewer, else 0."""
        if self.delayed is None:
            return 0
        counts, per_ns = self.delayed
        expected, spread = (each * per_ns for each in self.declared)
        allowed = _SIGNIFICANT * math.sqrt(expected + spread**2 + 1) + _TOLERANCE * expected
        return int(np.sign(counts - expected)) if abs(counts - expected) > allowed else 0

    @property
    def uses_measured(self) -> bool:
        """Whether the delayed window is believed. One that counts too few lies between a pump's pulses."""
        return self.delayed is not None and self.delayed[0] > 0 and self.disagreement >= 0

    @property
    def effective_ns(self) -> float:
        """The width of the window that would give as many accidentals under a continuous pump."""
        return self._best[0]

    @property
    def effective_std_ns(self) -> float:
        """The standard deviation of `effective_ns`."""
        return self._best[1]

    @property
    def open_std_ns(self) -> float:
        """`effective_std_ns`, or more if nothing has verified the width."""
        if self.std_ns is not None or self._verified_by_counts:
            return self.effective_std_ns
        return max(replace(self, std_ns=_UNVERIFIED * self.width_ns).declared[1], self.effective_std_ns)

    @property
    def pulsed_excess_ns(self) -> float:
        """By how much `effective_ns` may be too small, if the pump is not known to be continuous."""
        if self.pump_rate_hz is not None or self._verified_by_counts:
            return 0.0
        pulsed_ns = replace(self, pump_rate_hz=_USUAL_PUMP_HZ).declared[0]
        # Some pump's pulses fall badly for any window, even if those of the usual one do not.
        return max(pulsed_ns - self.effective_ns, _UNVERIFIED * self.effective_ns)

    @property
    def _verified_by_counts(self) -> bool:
        return self.uses_measured and self.delayed is not None and self.delayed[0] >= _TELLING_COUNTS

    def accidentals(
        self, singles: tuple[Counts, Counts], seconds: Counts, dark_hz: tuple[float, float] = (0.0, 0.0)
    ) -> Counts:
        """Return the accidental coincidences expected in a gate. Dark counts do not come in pulses."""
        if self.uses_measured or not (self.pump_rate_hz and any(dark_hz)):
            return accidentals(*singles, seconds, self.effective_ns)
        first, second = (
            np.maximum(each - hz * seconds, 0.0) for each, hz in zip(singles, dark_hz, strict=True)
        )
        of_light = accidentals(first, second, seconds, self.effective_ns - self.width_ns)
        return accidentals(*singles, seconds, self.width_ns) + of_light  # type: ignore[no-any-return]

    @cached_property
    def _best(self) -> tuple[float, float]:
        return self.measured if self.measured and self.uses_measured else self.declared


NO_WINDOW = Window(0.0)
"""That of gates without coincidences."""

StoredWindow = Annotated[
    Window,
    BeforeValidator(lambda stored: Window(stored) if isinstance(stored, int | float) else stored),
    Field(validation_alias=AliasChoices("window", "window_ns")),
]
"""Calibration files of formats 1 and 2 hold only the effective width."""

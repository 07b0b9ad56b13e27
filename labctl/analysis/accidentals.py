"""Whether a result hangs on a coincidence window or a kind of pump that nothing has verified."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from calibration.window import Window
from labctl.base.arrays import Floats
from labctl.base.formatting import decimals, with_error
from labctl.inference.estimate import Estimate

_USUAL_PUMP_HZ = 80e6
_RULED_OUT = 16.0  # in chi-square
_SAME_WIDTH = 0.1
_TELLING_COUNTS = 10


class Figure(NamedTuple):
    """A reported figure as a function of the Bloch vector, with its standard error."""

    function: Callable[[Floats], Floats]
    std: float


class _Doubt(NamedTuple):
    """Something unverified, how to settle it, and the effective widths that it leaves open."""

    subject: str
    remedy: str
    rivals_ns: Mapping[str, float]
    """By a phrase that names each."""


def window_dominates(estimate: Estimate, window: Window | None) -> bool:
    """Return whether the window gives most of the infidelity that more photons do not lower."""
    if not (window and window.relative_std):
        return False
    data = estimate.observations
    alone = Estimate(
        data, perturbed=[data.with_background_times(1 + window.relative_std)], sight=estimate.sight
    )
    return alone.calibration_infidelity > estimate.calibration_infidelity / 2


class Accidentals:
    """The correction of an estimate whose whole background is accidental coincidences.

    `maybe_pulsed` is False if the pump is known to be continuous though not declared, as in a simulation.
    """

    def __init__(self, estimate: Estimate, window: Window, *, maybe_pulsed: bool = True) -> None:
        self._estimate, self.window, self._maybe_pulsed = estimate, window, maybe_pulsed
        self._refits = {window.effective_ns: estimate}

    @property
    def uncorrected(self) -> Estimate:
        """The estimate that takes every coincidence for a true one."""
        return self._refit(0.0)

    @cached_property
    def may_matter(self) -> bool:
        """Whether anything is unverified that could, to first order, move some figure by half its error."""
        widths_ns = [each for doubt in self._doubts() for each in doubt.rivals_ns.values()]
        if not widths_ns:
            return False
        model, size = self._estimate.hedged_model, len(self._estimate.bloch)
        gram = model.overlaps(model.data.background[..., None])
        pull = gram[:size, size]
        errors_moved = math.sqrt(pull @ np.linalg.solve(gram[:size, :size] + np.eye(size), pull))
        return errors_moved * max(1.0, max(widths_ns) / self.window.effective_ns - 1) > 0.5

    def warning(self, figures: Mapping[str, Figure]) -> str | None:
        """Return a warning if a figure may be off by more than its error. The first that is gets quoted."""
        doubts = [
            doubt._replace(rivals_ns=credible)
            for doubt in self._doubts()
            if (credible := {name: ns for name, ns in doubt.rivals_ns.items() if self._is_credible(ns)})
        ]
        rivals_ns = {name: width_ns for doubt in doubts for name, width_ns in doubt.rivals_ns.items()}
        # The error bars already hold a guessed window's uncertainty, which is as large as the correction.
        share_of_error = 0.5 if self.window.guessed else 1.0
        for name, (function, std) in figures.items() if doubts else ():
            value, raw = float(function(self._estimate.bloch)), float(function(self.uncorrected.bloch))
            others = {phrase: float(function(self._refit(ns).bloch)) for phrase, ns in rivals_ns.items()}
            phrase = max(others, key=lambda each: abs(others[each] - value))
            if max(abs(raw - value), abs(others[phrase] - value)) > share_of_error * std:
                places = decimals(std)
                subjects = " and on ".join(doubt.subject for doubt in doubts)
                return (
                    f"The correction for accidental coincidences rests on {subjects}. The {name} is "
                    f"{with_error(value, std)} with the correction and {raw:z.{places}f} without it, and "
                    f"would be {others[phrase]:z.{places}f} with {phrase}. "
                ) + " ".join(doubt.remedy for doubt in doubts)
        return None

    def to_dict(self) -> dict[str, Any]:
        """Return what the correction rests on, as `--json` prints it."""
        data = self._estimate.observations
        return {
            "share": float(data.background.sum() / data.counts.sum()),
            "effective_window_ns": self.window.effective_ns,
            "effective_window_std_ns": self.window.effective_std_ns,
            "measured": self.window.uses_measured,
            "uncorrected": None,
        }

    def _doubts(self) -> Iterator[_Doubt]:
        window = self.window
        if not window.effective_ns:
            return
        if window.delayed and window.measured and window.disagreement:
            rivals_ns = {"the declared window and pump": window.declared[0]} if window.uses_measured else {}
            counted, per_ns = window.delayed
            yield _Doubt(
                f"a window and pump that predict {window.declared[0] * per_ns:,.0f} accidentals, where a "
                f"delayed window counted {counted:,.0f}",
                "That happens if the pump is pulsed and pump_rate_hz is missing or not exact.",
                rivals_ns or {"the delayed window's count": window.measured[0]} | self._pulsed(),
            )
        elif not (window.delayed and window.delayed[0] >= _TELLING_COUNTS):
            yield from self._doubts_of_declarations()

    def _doubts_of_declarations(self) -> Iterator[_Doubt]:
        window = self.window
        if window.delayed is None and (window.std_ns is None or window.guessed):
            widths_ns = {
                f"a window of {width_ns:g} ns": replace(window, width_ns=width_ns).effective_ns
                for width_ns in (window.width_ns / 2, window.width_ns * 2)
            }
            if rivals_ns := {name: ns for name, ns in widths_ns.items() if self._differs(ns)}:
                yield _Doubt(
                    f"a window of {window.width_ns:g} ns that nothing has verified",
                    "Measure the window, and state how well you know it with window_std_ns.",
                    rivals_ns,
                )
        if window.pump_rate_hz is None:
            # Some pump's pulses fall badly for any window, so the doubt stays even if the usual one's do not.
            rivals_ns = self._pulsed() or {
                "a pulsed pump that gave 50 % more accidentals": 1.5 * window.effective_ns
            }
            yield _Doubt(
                "the assumption of a continuous pump",
                "State the pump with pump_rate_hz: its repetition rate, or 0 if it is continuous.",
                rivals_ns,
            )

    def _pulsed(self) -> dict[str, float]:
        width_ns = Window(self.window.width_ns, pump_rate_hz=_USUAL_PUMP_HZ).effective_ns
        possible = self._maybe_pulsed and self.window.pump_rate_hz is None and self._differs(width_ns)
        return {"an 80 MHz pump": width_ns} if possible else {}

    def _differs(self, width_ns: float) -> bool:
        return abs(width_ns / self.window.effective_ns - 1) > _SAME_WIDTH

    def _is_credible(self, width_ns: float) -> bool:
        """The counts rule a width out if it needs an unphysical state, or if the brightness varied enough."""
        own, rival = (each.likeliest_model.deviance() for each in (self._estimate, self._refit(width_ns)))
        return rival - own < _RULED_OUT * max(own / self._estimate.observations.counts.size, 1.0)

    def _refit(self, width_ns: float) -> Estimate:
        if width_ns not in self._refits:
            estimate = self._estimate
            data = estimate.observations.with_background_times(width_ns / self.window.effective_ns)
            self._refits[width_ns] = Estimate(data, estimate.estimator, sight=estimate.sight)
        return self._refits[width_ns]

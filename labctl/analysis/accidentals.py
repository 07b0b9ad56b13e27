"""Whether a state hangs on a coincidence window or a kind of pump that nothing has verified."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from calibration.window import Window
from labctl.analysis.window_doubts import Corrected, WindowDoubts
from labctl.base.arrays import Floats
from labctl.inference.estimate import Estimate

_RULED_OUT = 16.0  # in chi-square


class Figure(NamedTuple):
    """A reported figure as a function of the Bloch vector, with its standard error."""

    function: Callable[[Floats], Floats]
    std: float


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
    """The correction of an estimate whose whole background is accidental coincidences."""

    def __init__(self, estimate: Estimate, window: Window, *, maybe_pulsed: bool = True) -> None:
        self._estimate, self.window = estimate, window
        self._doubts = WindowDoubts(window, maybe_pulsed=maybe_pulsed)
        self._refits = {window.effective_ns: estimate}

    @property
    def uncorrected(self) -> Estimate:
        """The estimate that takes every coincidence for a true one."""
        return self._refit(0.0)

    @cached_property
    def may_matter(self) -> bool:
        """Whether anything unverified could, to first order, move some figure by a third of its error."""
        if not (widths_ns := self._doubts.rivals_ns):
            return False
        model, size = self._estimate.hedged_model, len(self._estimate.bloch)
        gram = model.overlaps(model.data.background[..., None])
        pull = gram[:size, size]
        errors_moved = math.sqrt(pull @ np.linalg.solve(gram[:size, :size] + np.eye(size), pull))
        return errors_moved * max(1.0, max(widths_ns) / self.window.effective_ns - 1) > 1 / 3

    def warning(self, figures: Mapping[str, Figure]) -> str | None:
        """Return a warning if a figure may be off by more than its error. The first that is gets quoted."""

        def at(figure: Figure, width_ns: float) -> float:
            return float(figure.function(self._refit(width_ns).bloch))

        corrected = (Corrected(name, partial(at, each), each.std) for name, each in figures.items())
        return self._doubts.warning(corrected, self._is_credible)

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

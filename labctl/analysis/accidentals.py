"""What a state's result says about the accidental coincidences that were subtracted."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from calibration.window import Window
from labctl.base.remarks import Remark
from labctl.inference.estimate import Estimate
from labctl.inference.model import Model


class Accidentals:
    """The correction of an estimate whose background is accidentals. Without a `window`, a file gave them."""

    def __init__(self, estimate: Estimate, window: Window | None) -> None:
        self._estimate, self._window, data = estimate, window, estimate.model.data
        self.share = float(data.background.sum() / data.counts.sum())

    @cached_property
    def uncorrected(self) -> Estimate:
        """The estimate that takes every coincidence for a true one, with the optics as they were fitted."""
        estimate = self._estimate
        if estimate.estimator == "bayes":  # a mean over the optics that are possible, so these must stay open
            model = estimate.model
            return estimate.of(replace(model, data=model.data.with_background_times(0.0), backgrounds={}))
        return estimate.of(
            Model(estimate.observations.with_background_times(0.0), known=estimate.model.known)
        )

    @property
    def note(self) -> Remark:
        """The sentence that says that they were subtracted."""
        return Remark(
            "accidentals_subtracted",
            f"Accidentals, {100 * self.share:.2g} % of the counts, were subtracted; raw values keep them.",
        )

    def to_dict(self) -> dict[str, Any]:
        """Return what the correction rests on, as `--json` prints it."""
        window = self._window
        return {
            "subtracted": True,
            "share": self.share,
            "effective_window_ns": window and window.effective_ns,
            "effective_window_std_ns": window and window.open_std_ns,
            "measured": bool(window and window.uses_measured),
        }


def delayed_window_warnings(window: Window | None) -> list[Remark]:
    """Return a warning if a delayed window has counted other accidentals than the declared ones."""
    if not (window and window.delayed and window.disagreement):
        return []
    counted, per_ns = window.delayed
    used = "count" if window.uses_measured else "prediction"
    return [
        Remark(
            "accidentals_disagree",
            f"The declared window and pump predict {window.declared[0] * per_ns:,.0f} accidental "
            f"coincidences, but a delayed window counted {counted:,.0f}; the correction uses the {used}. If "
            "the pump is pulsed, give its exact pump_rate_hz.",
        )
    ]

"""Every result tests its own fit. These are the warnings that come of it."""

from functools import cached_property
from typing import TYPE_CHECKING

from calibration.file import Calibration
from labctl.analysis.accidentals import window_dominates
from labctl.analysis.advice import calibration_remedy, scatter_advice
from labctl.analysis.setup import Setup
from labctl.analysis.statements import chi_square_in_words
from labctl.inference.diagnostics import Test, steadiness_test
from labctl.inference.drift import drift_test
from labctl.inference.estimate import Estimate

if TYPE_CHECKING:
    from labctl.analysis.poor_fit import PoorFit

# Chances of a false alarm. A run takes the first two tests, which keeps its total under 2 %.
_DRIFT_LEVEL = 0.014
_RUN_MISFIT_LEVEL = 0.002
_TABLE_MISFIT_LEVEL = 0.005

# Calibration files store their assumptions as sentences, which these phrases pick out.
_CONVENTIONS = {
    "The light meets the": "the plates' order",
    "The mounts' senses": "the mounts' senses",
    "The mount's sense": "the mount's sense",
    "The HWP retards by": "the HWP's retardance",
    "QWP's fast axis": "the QWP's fast axis",
}


class FitChecks:
    """The tests of an estimate's fit.

    `misfit`, `drift` and `unsteadiness` hold the test if it failed, and otherwise None.
    """

    def __init__(self, estimate: Estimate, misfit: Test, setup: Setup) -> None:
        self._estimate, self._setup, times_s = estimate, setup, setup.times_s
        self.misfit = _failed(misfit, _TABLE_MISFIT_LEVEL if times_s is None else _RUN_MISFIT_LEVEL)
        self.drift = self.unsteadiness = None
        if self.misfit:
            return
        if times_s is not None:
            self.drift = _failed(drift_test(estimate, times_s), _DRIFT_LEVEL)
        elif not estimate.observations.steady_source:
            self.unsteadiness = _failed(steadiness_test(estimate), _TABLE_MISFIT_LEVEL)

    @cached_property
    def poor_fit(self) -> "PoorFit | None":
        """The cause of a failed test, or None if all were passed."""
        if not (self.misfit or self.drift or self.unsteadiness):
            return None
        from labctl.analysis.poor_fit import PoorFit  # a good fit should not pay even for the import

        return PoorFit(self._estimate, self._setup, steady_source=bool(self.unsteadiness))

    @property
    def warnings(self) -> list[str]:
        """What casts doubt on the estimate."""
        warnings = []
        if not self._estimate.converged:
            warnings.append("The fit did not converge, so the state shown may not be the most likely one.")
        if self.poor_fit:
            warnings.append(f"{self._symptom(self.poor_fit)} {self.poor_fit.explanation}")
        return warnings + _precision_warnings(self._estimate, self._setup)

    def _symptom(self, poor_fit: "PoorFit") -> str:
        if self.unsteadiness:
            return (
                "Poor fit to a steady source: the rows' totals vary more than shot noise "
                f"({chi_square_in_words(self.unsteadiness)}). Each row is normalised by its own total, so "
                "that does no harm unless the detectors are unequal."
            )
        if self.drift:
            lead = "The state seems to drift" if "state_drift" in poor_fit.candidates else "Poor fit"
            return (
                f"{lead}: a steadily rotating state fits better than a fixed state "
                f"({chi_square_in_words(self.drift)})."
            )
        if self.misfit and self.misfit.dof:
            return f"Poor fit: no single state explains these counts ({chi_square_in_words(self.misfit)})."
        return (
            "Poor fit: no physical state gives these counts, even allowing for shot noise. They would need "
            "a density matrix with a negative eigenvalue, so the state shown is the most likely physical "
            "one."
        )


def _failed(test: Test, level: float) -> Test | None:
    return test if test.p_value < level else None


def _precision_warnings(estimate: Estimate, setup: Setup) -> list[str]:
    warnings, window = [], setup.window
    if estimate.scatter_infidelity > estimate.expected_infidelity / 2:
        warnings.append(scatter_advice(estimate))
    if (floor := estimate.calibration_infidelity) > estimate.expected_infidelity / 2:
        share = (
            f"which accounts for {floor:.2g} of the expected infidelity of {estimate.expected_infidelity:.2g}"
        )
        if not window_dominates(estimate, window):
            # Linear light cannot calibrate a lone HWP's retardance, however many photons there are.
            remedy = calibration_remedy(setup.calibration)
            remedy += "" if estimate.sight.whole else ", and for a HWP alone add a sweep with R light"
            warnings.append(f"The precision is limited by the calibration, {share}. {remedy}.")
        elif window and not window.guessed:  # a guess has its own warning
            remedy = "Its edges may lie on pulses of the pump: change its width, or measure it better."
            warnings.append(
                f"The precision is limited by the uncertainty of the coincidence window, {share}. "
                + (remedy if window.pump_rate_hz else "Measure the window better, or use a dimmer source.")
            )
    data = estimate.observations
    if data.background.sum() > 0.8 * data.counts.sum() > 0:
        warnings.append(
            "Nearly all counts are dark counts or accidentals. Check the light and the alignment."
        )
    # Noise alone is worth one photon a reading.
    if (readings := int((data.variance > 0).sum())) and estimate.photons < 2 * readings + 10:
        warnings.append("The readings are mostly noise. Check the light, or average for longer.")
    return warnings


def warnings_of(calibration: Calibration | None) -> list[str]:
    """Return the doubts that a calibration passes on to every result made with it."""
    arms = calibration.arms if calibration else ()
    return [f"Calibration: {warning}" for arm in arms for warning in arm.warnings]


def assumptions_of(calibration: Calibration | None) -> list[str]:
    """Return one note of the conventions that a calibration could not check, if there are any.

    Those would mirror the state. Its other assumptions are in the error bars or move it little.
    """
    arms = calibration.arms if calibration else ()
    places: dict[str, list[str]] = {}
    for number, arm in enumerate(arms, start=1):
        text = " ".join(arm.assumptions)
        if topics := [topic for phrase, topic in _CONVENTIONS.items() if phrase in text]:
            listed = " and ".join(filter(None, [", ".join(topics[:-1]), topics[-1]]))
            places.setdefault(listed, []).append(f"arm {number}")
    if not places:
        return []
    parts = [topics + f" in {' and '.join(where)}" * (len(arms) > 1) for topics, where in places.items()]
    return [
        f"The calibration could not check {'; or '.join(parts)}. Its report (labctl report FILE) lists what "
        "it assumed."
    ]

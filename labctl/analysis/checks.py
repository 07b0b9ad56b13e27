"""Every result tests its own fit. These are the warnings that come of it."""

import math

from scipy.special import chdtrc

from calibration.file import Calibration
from labctl.base.arrays import Floats
from labctl.inference.diagnostics import Test, steadiness_test
from labctl.inference.drift import drift_test
from labctl.inference.estimate import Estimate

# Chances of a false alarm. A run takes the first two tests, which keeps its total under 2 %.
_DRIFT_LEVEL = 0.014
_RUN_MISFIT_LEVEL = 0.002
_TABLE_MISFIT_LEVEL = 0.005


def fit_warnings(estimate: Estimate, misfit: Test, times_s: Floats | None) -> list[str]:
    """Return what casts doubt on an estimate. `times_s` is None for a table, whose rows have no times."""
    warnings = []
    if not estimate.converged:
        warnings.append("The fit did not converge, so the state shown may not be the most likely one.")
    poor_fit = misfit.p_value < (_TABLE_MISFIT_LEVEL if times_s is None else _RUN_MISFIT_LEVEL)
    if poor_fit:
        warnings.append(_misfit_warning(estimate, misfit))
    drift = None if times_s is None else drift_test(estimate, times_s)
    if drift and (_beyond(misfit, drift) if poor_fit else drift.p_value) < _DRIFT_LEVEL:
        warnings.append(
            f"The state seems to drift: a steady turn fits better than a fixed state ({_figures(drift)}). "
            "The estimate is an average over the run, and its error bars leave the drift out."
        )
    rows_normalised = times_s is None and not estimate.observations.steady_source
    if rows_normalised and (steadiness := steadiness_test(estimate)).p_value < _TABLE_MISFIT_LEVEL:
        warnings.append(
            "Poor fit to a steady source: the rows' totals vary more than shot noise "
            f"({_figures(steadiness)}). Each row is normalised by its own total, so a drifting source or "
            "unequal counting times do no harm, but unequal detectors look the same and bias the state."
        )
    if (floor := estimate.calibration_infidelity) > estimate.expected_infidelity / 2:
        warnings.append(
            f"The precision is limited by the calibration, which gives {floor:.2g} of the expected "
            f"infidelity of {estimate.expected_infidelity:.2g}. Calibrate with more photons."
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
    """Return a note of what a calibration took for granted. Its own report says how to settle each."""
    arms = calibration.arms if calibration else ()
    gists = dict.fromkeys(each.partition(". ")[0].rstrip(".") for arm in arms for each in arm.assumptions)
    return [f"Assumed in calibrating: {'. '.join(gists)}."] if gists else []


def _beyond(misfit: Test, drift: Test) -> float:
    """Return the p-value of a drift among counts that scatter too much anyway, as uncalibrated ones do."""
    scatter = (misfit.chi_square - drift.chi_square) / max(misfit.dof - drift.dof, 1)
    return float(chdtrc(drift.dof, drift.chi_square / max(scatter, 1.0))) if drift.dof else 1.0


def _misfit_warning(estimate: Estimate, misfit: Test) -> str:
    causes = "uncalibrated optics, a changing state"
    if estimate.observations.steady_source:
        causes += ", a drifting source"
    scale = math.sqrt(misfit.chi_square / max(misfit.dof, 1))
    bars = f"at least {scale:.2g} times too small" if misfit.dof and scale > 1.2 else "too small"
    return (
        f"Poor fit: no single state explains these counts ({_figures(misfit)}). The error bars are likely "
        f"{bars}. Look for {causes} or a wrong convention."
    )


def _figures(test: Test) -> str:
    chance = f"p = {test.p_value:.1g}" if test.p_value > 1e-9 else "p < 1e-9"
    statistic = f"{test.chi_square:.3g}" if test.chi_square < 100 else f"{test.chi_square:,.0f}"
    return f"chi-square {statistic} for {test.dof} degree{'s' * (test.dof != 1)} of freedom, {chance}"

"""Test whether the polarization turned steadily during a run, as it does in a warming fibre.

This is a likelihood-ratio test. A test of the slope alone would miss much near a pure state, where the
counts of a dark port go with the square of the angle.
"""

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import PAULI, PAULI_PAIRS, bloch_from_rho, rho_from_bloch
from labctl.inference.chi_square import chi_square_tail
from labctl.inference.diagnostics import Test
from labctl.inference.estimate import Estimate
from labctl.inference.fit import refit_hedged, remove_hedge
from labctl.inference.linearised import Linearised, Regression, in_parts
from labctl.inference.observations import Observations
from labctl.inference.turning import turned

_STEPS = 8
_SETTLED, _BEYOND_DOUBT = 0.1, 100.0  # in chi-square


def drift_test(estimate: Estimate, times_s: Floats) -> Test:
    """Compare a fixed state with one that turns at the best-fitting constant rate."""
    model, calibration = estimate.hedged_model, estimate.calibration_changes
    elapsed_s = times_s - np.average(times_s, weights=model.signal.sum(axis=1) + 1e-300)
    turning = _turning(model, elapsed_s)
    found = model.regress(calibration, turning)
    strengths, directions = np.linalg.eigh(found.information)
    # A turn that the state's own parameters nearly absorb, as with three settings, cannot be tested.
    testable = directions[:, strengths > 0.01 * model.overlaps(turning).diagonal()[-len(strengths) :].sum()]
    del turning
    if not (dof := testable.shape[1]):
        return Test(0.0, 0, 1.0)
    if estimate.scatter:  # each turn would need its amounts refitted, so the slope has to do
        slope = testable.T @ found.score
        statistic = float(slope @ np.linalg.solve(testable.T @ found.information @ testable, slope))
        return Test(statistic, dof, chi_square_tail(dof, statistic))

    fixed = estimate.likeliest_model.deviance() - found.by_calibration
    rates, statistic, hedged = np.zeros(len(testable)), 0.0, model.bloch.copy()
    for _ in range(_STEPS):
        step = testable @ np.linalg.pinv(testable.T @ found.information @ testable) @ testable.T @ found.score
        if step @ found.score < _SETTLED or statistic > _BEYOND_DOUBT:
            break
        rates += step
        found, deviance = _refit(
            _turned(estimate.observations, rates, elapsed_s), hedged, calibration, elapsed_s
        )
        statistic = max(statistic, fixed - (deviance - found.by_calibration))
    return Test(statistic, dof, chi_square_tail(dof, statistic))


def _refit(
    data: Observations, hedged: Floats, calibration: Floats, elapsed_s: Floats
) -> tuple[Regression, float]:
    """Update the hedged estimate in place. Return what a further turn would explain, and the deviance."""
    refit_hedged(data, hedged)
    likeliest = hedged.copy()
    remove_hedge(data, likeliest)
    deviance = Linearised(data, likeliest).deviance()
    model = Linearised(data, hedged)
    return model.regress(calibration, _turning(model, elapsed_s)), deviance


def _turning(model: Linearised, elapsed_s: Floats) -> Floats:
    """Return how the counts respond to each photon's rates of turn about x, y and z, in radians a second."""
    rho = rho_from_bloch(model.bloch)
    generators = PAULI[1:] if len(rho) == 2 else PAULI_PAIRS[[4, 8, 12, 1, 2, 3]]
    velocities = bloch_from_rho(0.5j * (rho @ generators - generators @ rho)).T
    turning = np.empty((*model.signal.shape, len(generators)))
    for part in in_parts(len(turning)):
        turning[part] = model.gradients(part) @ velocities * elapsed_s[part, None, None]
    return turning


def _turned(data: Observations, rates: Floats, elapsed_s: Floats) -> Observations:
    """Return the observations as seen from a frame that turns with the state."""
    operators = np.empty_like(data.operators)
    for part in in_parts(len(operators)):
        operators[part] = turned(data.operators[part], -elapsed_s[part, None, None] * rates.reshape(-1, 3))
    return data._replace(operators=operators)

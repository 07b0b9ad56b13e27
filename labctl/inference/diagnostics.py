"""Tests of a fit against its own data: misfit, a turning state and an unsteady source."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, gammaln, xlogy

from labctl.arrays import Floats
from labctl.inference.estimate import Estimate
from labctl.inference.linearised import Linearised
from labctl.inference.pauli import PAULI, PAULI_PAIRS, bloch_from_rho, rho_from_bloch

_FAINT_COUNTS = 20
_SMALL_MEAN = 30.0


@dataclass(frozen=True)
class Test:
    """A chi-square statistic, and the chance of one as large if nothing is wrong."""

    chi_square: float
    dof: int
    p_value: float


def misfit_test(estimate: Estimate) -> Test:
    """Test whether one state explains all counts. The statistic reported is Pearson's.

    The p-value rests on the deviance with its exact mean and variance, which stays valid for the small
    counts of dark ports, and it allows for the calibration's uncertainty.
    """
    model = estimate.likeliest_model
    data, size = model.data, len(model.bloch)
    counts, expected, variance = _cells(model)
    counted = np.isfinite(variance)
    brightnesses = 1 if data.steady_source else len(counts)
    counts, expected, variance = counts[counted], expected[counted], variance[counted]
    pearson = float(((counts - expected) ** 2 / np.maximum(variance, 1e-9 * variance.max(initial=0))).sum())
    if data.variance.any():
        deviance, mean, spread = pearson, float(counts.size), 2.0 * counts.size
    else:
        deviance = float(_deviance(counts, expected).sum())
        mean, spread = _deviance_moments(expected)

    fitted = brightnesses + _free_parameters(model.bloch)
    deviance -= _explained(estimate, estimate.calibration_response[:, :0])[0]
    # A fit takes one degree of freedom per parameter, but none from cells that expect no counts.
    mean, spread = max(mean - fitted, 1.0), max(spread - 2 * fitted, 2.0)
    scale = max(spread / (2 * mean), 1.0)
    p_value = float(chdtrc(mean / scale, max(deviance, 0.0) / scale))
    return Test(pearson, max(counts.size - brightnesses - size, 0), p_value)


def drift_test(estimate: Estimate, times_s: Floats) -> Test:
    """Test whether the polarization turned steadily with time, as it does in a warming fibre."""
    model = estimate.hedged_model
    weights = model.signal.sum(axis=1) + 1e-300
    elapsed = times_s - np.average(times_s, weights=weights)
    turning = model.whiten((model.gradients() @ _rotations(model.bloch)) * elapsed[:, None, None])
    _, statistic, dof = _explained(estimate, turning)
    return Test(statistic, dof, float(chdtrc(dof, statistic)) if dof else 1.0)


def steadiness_test(estimate: Estimate) -> Test:
    """Test whether the total count of each trial is what a source of constant brightness would give."""
    model = estimate.likeliest_model
    steady = Linearised(model.data._replace(steady_source=True), model.bloch)
    excess = (model.data.counts - steady.expected).sum(axis=1)
    statistic = float((excess**2 / np.maximum(steady.variance.sum(axis=1), 1e-300)).sum())
    return Test(statistic, len(excess) - 1, float(chdtrc(len(excess) - 1, statistic)))


def _cells(model: Linearised) -> tuple[Floats, Floats, Floats]:
    """Return counts, means and variances, with faint trials of similar settings added together.

    A port that was not counted gets an infinite variance.
    """
    data = model.data
    totals = data.counts.sum(axis=1)
    expected = model.expected
    if not data.steady_source:  # given its total, a trial is multinomial
        expected = expected * (totals / np.maximum(expected.sum(axis=1), 1e-300))[:, None]
    variance = np.where(data.exposure > 0, np.where(data.variance > 0, data.variance, expected), np.inf)
    typical = model.brightness * data.exposure.max(axis=1) if data.steady_source else totals
    faint = (typical < _FAINT_COUNTS) & ~data.variance.any(axis=1) & data.exposure.all(axis=1)
    first_port = data.operators[faint, 0]
    coarse = np.rint(1.5 * first_port[:, 1:] / first_port[:, :1]) + 2
    _, bins = np.unique(coarse @ 5.0 ** np.arange(coarse.shape[1]), return_inverse=True)

    def pooled(values: Floats) -> Floats:
        sums = np.stack([np.bincount(bins, weights=port) for port in values[faint].T], axis=-1)
        return np.vstack([values[~faint], sums])

    cells = pooled(data.counts), pooled(expected), pooled(variance)
    used = np.full(len(cells[0]), True) if data.steady_source else cells[0].sum(axis=1) > 0
    return cells[0][used], cells[1][used], cells[2][used]


def _deviance(counts: Floats, expected: Floats) -> Floats:
    return np.asarray(2 * (xlogy(counts, counts / np.maximum(expected, 1e-300)) - counts + expected))


def _deviance_moments(expected: Floats) -> tuple[float, float]:
    """Return the mean and variance of the summed deviance of Poisson counts with these means."""
    means = np.geomspace(1e-6, _SMALL_MEAN, 200)
    counts = np.arange(4 * _SMALL_MEAN)[:, None]
    chances = np.exp(xlogy(counts, means) - means - gammaln(counts + 1))
    first, second = ((chances * _deviance(counts, means) ** power).sum(axis=0) for power in (1, 2))
    logs = np.log(np.maximum(expected, means[0]))
    mean = np.interp(logs, np.log(means), first, right=1.0)
    variance = np.interp(logs, np.log(means), second - first**2, right=2.0)
    return float(mean.sum()), float(variance.sum())


def _free_parameters(bloch: Floats) -> int:
    """Count the directions in which the fit could move: fewer at the edge of the state space."""
    weights = np.linalg.eigvalsh(rho_from_bloch(bloch))
    rank = int((weights > 1e-9).sum())
    return 2 * len(weights) * rank - rank**2 - 1


def _rotations(bloch: Floats) -> Floats:
    """Return, in columns, the directions in which turning either photon's polarization moves the state."""
    rho = rho_from_bloch(bloch)
    generators = PAULI[1:] if len(bloch) == 3 else PAULI_PAIRS[[1, 2, 3, 4, 8, 12]]
    return bloch_from_rho(1j * (rho @ generators - generators @ rho)).T


def _explained(estimate: Estimate, extra: Floats) -> tuple[float, float, int]:
    """Regress the residuals on the state, then on the calibration's errors, then on extra columns.

    Returns the chi-square that the calibration explains, that the extra columns explain, and their rank.
    """
    model, response = estimate.hedged_model, estimate.calibration_response
    if not response.size and not extra.size:
        return 0.0, 0.0, 0
    residuals = model.whiten((model.data.counts - model.expected)[..., None])
    blocks = [model.whiten(model.gradients()), response, extra, residuals]
    gram = np.block([[left.T @ right for right in blocks] for left in blocks])
    state, calibrated = len(model.bloch), len(model.bloch) + response.shape[1]
    gram[:calibrated, :calibrated] += np.eye(calibrated)  # the priors on state and calibration

    def remainder(eliminated: int) -> Floats:
        cross = gram[:eliminated, eliminated:]
        return gram[eliminated:, eliminated:] - cross.T @ np.linalg.solve(
            gram[:eliminated, :eliminated], cross
        )

    rest = remainder(calibrated)
    strengths, directions = np.linalg.eigh(rest[:-1, :-1])
    # A turn that the state's own parameters nearly absorb, as with three settings, cannot be tested.
    testable = strengths > 0.01 * np.trace(gram[calibrated:-1, calibrated:-1])
    scores = rest[-1, :-1] @ directions[:, testable]
    by_calibration = float(remainder(state)[-1, -1] - rest[-1, -1])
    return by_calibration, float((scores**2 / strengths[testable]).sum()), int(testable.sum())

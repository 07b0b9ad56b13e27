"""What the total count rate says about polarization-dependent loss, from a source that need not be steady.

With two detectors the likelihood gives each trial its own brightness, and uses only how the light splits.
That cannot tell a polarizer from a channel that turns all light into H. The total rate can.
"""

from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.channels.forms import LOSS
from labctl.inference.observations import Observations

_FEWEST_SETTINGS = 10  # fewer leave too little scatter to judge the source by
_REWEIGHTINGS = 4
_FAINTEST = 1e-3  # of the mean rate; a fit may predict no light at all for some input


class RateEvidence(NamedTuple):
    """A Gaussian measurement of the Choi state's `LOSS` components."""

    loss: Floats
    information: Floats

    def slope(self, choi: Floats) -> Floats:
        """Return the gradient of its log-likelihood in those components."""
        return np.asarray(self.information @ (self.loss - choi[LOSS]))

    def chi_square(self, choi: Floats) -> float:
        """Return by how much a Choi state misses it."""
        return float((self.loss - choi[LOSS]) @ self.slope(choi))


NO_EVIDENCE = RateEvidence(np.zeros(3), np.zeros((3, 3)))


def rate_evidence(data: Observations, settings: Floats) -> RateEvidence:
    """Regress each setting's total rate on its input state. Scatter beyond the noise counts as the source's.

    A lone detector gives no evidence here, since its rates are in the likelihood already.
    """
    if data.steady_source or len(np.unique(settings)) < _FEWEST_SETTINGS:
        return NO_EVIDENCE
    inputs, rates, per_rate, fixed = _setting_rates(data, settings)
    if not (mean := float(np.average(rates, weights=1 / per_rate))) > 0:
        return NO_EVIDENCE
    freedom = len(rates) - 4
    expected, flicker = np.full(len(rates), mean), 0.0
    for _ in range(_REWEIGHTINGS):
        noise = fixed + per_rate * expected * (not data.variance.any())
        weights = 1 / (noise + flicker * expected**2)
        normal = (inputs.T * weights) @ inputs
        fitted = np.linalg.lstsq(normal, (inputs.T * weights) @ rates, rcond=None)[0]
        expected = np.maximum(inputs @ fitted, _FAINTEST * mean)
        flicker = _flicker((rates - inputs @ fitted) ** 2, noise, expected**2, freedom)
    if not fitted[0] > 0:
        return NO_EVIDENCE
    loss = fitted[1:] / fitted[0]
    # From the four coefficients to the brightness and the three ratios; then the brightness is eliminated.
    change = np.column_stack([fitted, fitted[0] * np.eye(4)[:, 1:]])
    joint = change.T @ (inputs.T / (noise + flicker * expected**2)) @ inputs @ change
    information = joint[1:, 1:] - np.outer(joint[0, 1:], joint[0, 1:]) / joint[0, 0]
    # The scatter is itself uncertain, which gives the errors the heavier tails of Student's distribution.
    return RateEvidence(loss, information * freedom / (freedom + 10))


def _setting_rates(data: Observations, settings: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return each setting's (1, *input), its rate, and that rate's variance: per unit rate, and fixed."""
    _, first, index = np.unique(settings, return_index=True, return_inverse=True)

    def pooled(values: Floats) -> Floats:
        return np.stack([np.bincount(index, port) for port in values.T], axis=1)

    operators = data.operators[first]
    # Dividing each port by its contrast makes the sum the same for every axis of the analyser.
    contrast = np.linalg.norm(operators[..., 1:4], axis=-1)
    scale = 1 / (pooled(data.exposure) * contrast * (operators[..., 0] / contrast).sum(axis=1, keepdims=True))
    rates = (scale * pooled(data.counts - data.background)).sum(axis=1)
    fixed = (scale**2 * pooled(data.background + data.variance)).sum(axis=1)
    return operators[:, 0, ::4] / operators[:, 0, :1], rates, scale.mean(axis=1), fixed


def _flicker(squares: Floats, noise: Floats, levels: Floats, freedom: int) -> float:
    """Return the relative variance of the source at which chi-square equals its degrees of freedom."""
    flicker = 0.0
    for _ in range(50):  # Newton's method on 1/χ², which is concave and so is approached from below
        variance = noise + flicker * levels
        if (chi_square := float((squares / variance).sum())) < 1.01 * freedom:
            break
        flicker += (chi_square / freedom - 1) * chi_square / float((squares * levels / variance**2).sum())
    return flicker

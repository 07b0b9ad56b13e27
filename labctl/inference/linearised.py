"""The model to first order around an estimate: what error propagation and the fit's tests work with."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from labctl.arrays import Floats
from labctl.inference.likelihood import fitted_brightness
from labctl.inference.observations import Observations


class Regression(NamedTuple):
    """What the residuals say once the state and the calibration have been adjusted to them."""

    by_calibration: float
    """The chi-square that the calibration's errors explain."""
    information: Floats
    """Fisher information about the sizes of any further effects."""
    score: Floats
    """The log-likelihood's slope in those sizes."""


def poisson_deviance(counts: Floats, expected: Floats) -> Floats:
    """Return twice the log-likelihood that each count loses against a perfect fit."""
    ratio = np.where(counts > 0, counts, 1.0) / np.maximum(expected, 1e-300)
    return np.asarray(2 * (counts * np.log(ratio) - counts + expected))


class Linearised:
    """Expected counts at a state, and how they respond to the state. Arrays are (trials, ports, ...)."""

    def __init__(self, data: Observations, bloch: Floats) -> None:
        self.data = data
        self.bloch = bloch
        self.brightness = fitted_brightness(data, bloch)
        self.signal = np.maximum(self._signal(data), 0.0)
        self.expected: Floats = np.where(data.exposure > 0, self.signal + data.background, data.counts)
        self.variance: Floats = np.where(data.variance > 0, data.variance, self.expected)
        informative = (self.signal > 0) & (self.variance > 0)
        self._inverse_std = informative / np.sqrt(np.where(informative, self.variance, 1.0))

    def gradients(self) -> Floats:
        """Return the derivatives of the expected counts in the Bloch components, at fixed brightness."""
        scale = self.brightness[:, None] * self.data.exposure
        return np.asarray(scale[..., None] * self.data.operators[..., 1:])

    def changes(self, alternatives: Iterable[Observations]) -> Floats:
        """Return how the expected counts differ under other models of the analyser, along the last axis."""
        nominal = self._signal(self.data) + self.data.background
        columns = [self._signal(other) + other.background - nominal for other in alternatives]
        return np.stack(columns, axis=-1) if columns else np.empty((*nominal.shape, 0))

    def whiten(self, changes: Floats) -> Floats:
        """Express changes of the counts in standard deviations, less what refitting the brightness absorbs.

        Takes (trials, ports, columns) and returns (trials × ports, columns).
        """
        white = changes * self._inverse_std[..., None]
        brightening = (self.signal * self._inverse_std)[..., None]
        within = (0, 1) if self.data.steady_source else 1
        norm = (brightening**2).sum(axis=within, keepdims=True)
        white -= brightening * (
            (brightening * white).sum(axis=within, keepdims=True) / np.maximum(norm, 1e-300)
        )
        return np.asarray(white.reshape(self.signal.size, changes.shape[-1]))

    def regress(self, calibration: Floats, further: Floats | None = None) -> Regression:
        """Regress the residuals on the state, then on changes by the calibration, then on further changes."""
        residuals = (self.data.counts - self.expected)[..., None]
        changes = (
            self.gradients(),
            calibration,
            residuals[..., :0] if further is None else further,
            residuals,
        )
        blocks = [self.whiten(change) for change in changes]
        gram = np.block([[left.T @ right for right in blocks] for left in blocks])
        state, calibrated = len(self.bloch), len(self.bloch) + calibration.shape[-1]
        gram[:calibrated, :calibrated] += np.eye(calibrated)  # the priors on state and calibration

        def without(first: int) -> Floats:
            cross = gram[:first, first:]
            return np.asarray(gram[first:, first:] - cross.T @ np.linalg.solve(gram[:first, :first], cross))

        rest = without(calibrated)
        return Regression(float(without(state)[-1, -1] - rest[-1, -1]), rest[:-1, :-1], rest[-1, :-1])

    def deviance(self) -> float:
        """Return twice the log-likelihood that this model loses against a perfect fit."""
        counts, variance = self.data.counts, self.data.variance
        if variance.any():
            return float(((counts - self.expected) ** 2 / np.where(variance > 0, variance, np.inf)).sum())
        return float(poisson_deviance(counts, self.expected).sum())

    def _signal(self, data: Observations) -> Floats:
        shares = data.operators[..., 0] + data.operators[..., 1:] @ self.bloch
        return np.asarray(self.brightness[:, None] * data.exposure * shares)

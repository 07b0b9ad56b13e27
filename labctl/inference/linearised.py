"""The model to first order around an estimate: what error propagation and the fit's tests work with."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.likelihood import fitted_brightness
from labctl.inference.observations import Observations

_TRIALS_AT_ONCE = 20_000
_NO_CHANGE = 1e-7


class Regression(NamedTuple):
    """What the residuals say once the state and the calibration have been adjusted to them."""

    by_calibration: float
    """The chi-square that the calibration's errors explain."""
    information: Floats
    """Fisher information about the sizes of any further effects."""
    score: Floats
    """The log-likelihood's slope in those sizes."""


def in_parts(trials: int) -> list[slice]:
    """Split the trials, so that the temporary arrays of a very long run stay small."""
    return [slice(first, first + _TRIALS_AT_ONCE) for first in range(0, trials, _TRIALS_AT_ONCE)]


def poisson_deviance(counts: Floats, expected: Floats) -> Floats:
    """Return twice the log-likelihood that each count loses against a perfect fit."""
    ratio = np.where(counts > 0, counts, 1.0) / np.maximum(expected, 1e-300)
    return np.asarray(2 * (counts * np.log(ratio) - counts + expected))


class Linearised:
    """Expected counts at a state, and how they respond to the state. Arrays are (trials, ports, ...)."""

    penalty = 0.0
    """The chi-square of any scatter for which the data have been corrected."""

    def __init__(self, data: Observations, bloch: Floats) -> None:
        self.data = data
        self.bloch = bloch
        self.brightness = fitted_brightness(data, bloch)
        self.signal = np.maximum(self._signal(data), 0.0)
        self.expected: Floats = np.where(data.exposure > 0, self.signal + data.background, data.counts)
        analogue = data.variance > 0
        self.variance = np.where(analogue, data.variance, self.expected) if analogue.any() else self.expected

    @property
    def residuals(self) -> Floats:
        """The excess of the counts over the model."""
        return self.data.counts - self.expected

    def gradients(self, part: slice = slice(None)) -> Floats:
        """Return the derivatives of the expected counts in the Bloch components, at fixed brightness."""
        scale = self.brightness[part, None] * self.data.exposure[part]
        return np.asarray(scale[..., None] * self.data.operators[part, :, 1:])

    def changes(self, alternatives: Iterable[Observations], steps: Floats | None = None) -> Floats:
        """Return how the expected counts differ under other models of the analyser, along the last axis.

        For each row of `steps`, more columns say how the differences change if the state takes that step.
        """
        nominal = self._signal(self.data) + self.data.background

        def columns_of(other: Observations) -> list[Floats]:
            found = [self._signal(other) + other.background - nominal]
            for step in () if steps is None else steps:
                shares = (other.operators - self.data.operators)[..., 1:] @ step
                if np.abs(shares).max() > _NO_CHANGE:
                    found.append(self.brightness[:, None] * other.exposure * shares)
            return [np.asarray(column.astype(np.float32)) for column in found]

        # There can be millions of trials. So seven digits have to do, and only one model is held at a time.
        columns = list(chain.from_iterable(map(columns_of, alternatives)))
        return np.stack(columns, axis=-1) if columns else np.empty((*nominal.shape, 0))

    def overlaps(self, *changes: Floats) -> Floats:
        """Return the Gram matrix of the gradients and then of other (trials, ports, columns) changes.

        They are taken in standard deviations, less what refitting the brightness absorbs.
        """
        gram = self.gram(*changes)
        if self.data.steady_source:
            gram -= np.outer(gram[0], gram[0] / max(gram[0, 0], 1e-300))
        return gram[1:, 1:]

    def gram(self, *changes: Floats) -> Floats:
        """Return the same with the signal first, before a brightness that all trials share is refitted."""
        size = 1 + len(self.bloch) + sum(change.shape[-1] for change in changes)
        gram = np.zeros((size, size))
        for part in in_parts(len(self.signal)):
            white = self.whitened(part, self.gradients(part), *(change[part] for change in changes))
            gram += white.reshape(-1, size).T @ white.reshape(-1, size)
        return gram

    def whitened(self, part: slice, *changes: Floats) -> Floats:
        """Return the signal and changes in standard deviations, less what a trial's brightness absorbs."""
        signal, variance = self.signal[part], self.variance[part]
        white = np.concatenate([signal[..., None], *changes], axis=-1)
        white /= np.sqrt(np.where((signal > 0) & (variance > 0), variance, np.inf))[..., None]
        if not self.data.steady_source:
            along = (white[..., :1] * white).sum(axis=1, keepdims=True)
            white[..., 1:] -= white[..., :1] * (along[..., 1:] / np.maximum(along[..., :1], 1e-300))
        return white

    def regress(self, calibration: Floats, further: Floats | None = None) -> Regression:
        """Regress the residuals on the state, then on changes by the calibration, then on further changes."""
        residuals = self.residuals[..., None]
        further = residuals[..., :0] if further is None else further
        gram = self.overlaps(calibration, further, residuals)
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
            losses = (counts - self.expected) ** 2 / np.where(variance > 0, variance, np.inf)
        else:
            losses = poisson_deviance(counts, self.expected)
        return float(losses.sum()) + self.penalty

    def _signal(self, data: Observations) -> Floats:
        shares = data.operators[..., 0] + data.operators[..., 1:] @ self.bloch
        return np.asarray(self.brightness[:, None] * data.exposure * shares)

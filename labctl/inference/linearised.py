"""The model to first order around an estimate: what error propagation and the fit's tests work with."""

from collections.abc import Iterable

import numpy as np

from labctl.arrays import Floats
from labctl.inference.likelihood import fitted_brightness
from labctl.inference.observations import Observations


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

    def _signal(self, data: Observations) -> Floats:
        shares = data.operators[..., 0] + data.operators[..., 1:] @ self.bloch
        return np.asarray(self.brightness[:, None] * data.exposure * shares)

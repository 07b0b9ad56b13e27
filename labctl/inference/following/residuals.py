"""Counts as linear measurements of the state, in units of their own noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Floats
from labctl.inference.following.geometry import hedged
from labctl.inference.observations import Observations

_TINY = 1e-300
_FITTING_PASSES = 4


def stacked(gates: Sequence[Observations]) -> Observations:
    """Join observations into one."""
    counts, operators, exposure, background, variance = (
        np.concatenate([gate[part] for gate in gates]) for part in range(5)
    )
    return Observations(counts, operators, exposure, background, variance, gates[0].steady_source)


def selected(data: Observations, rows: slice | ArrayLike) -> Observations:
    """Return some of the trials."""
    counts, operators, exposure, background, variance = (np.asarray(part)[rows] for part in data[:5])  # type: ignore[index]
    return Observations(counts, operators, exposure, background, variance, data.steady_source)


def light_offered(data: Observations, bloch: Floats) -> Floats:
    """Return each port's signal at unit brightness. `bloch` may differ from trial to trial."""
    shares = data.operators[..., 0] + (data.operators[..., 1:] @ bloch[..., None])[..., 0]
    return np.asarray(data.exposure * shares)


def mean_brightness(data: Observations, bloch: Floats) -> float:
    """Return the one brightness that explains the total count."""
    signal, offered = (data.counts - data.background).sum(), light_offered(data, bloch).sum()
    return float(max(signal, 1e-30) / offered) if offered > 0 else 1.0


def signal_photons(data: Observations) -> float:
    """Return how many photons with no background would stand as far above their noise as these counts."""
    signal = max(float((data.counts - data.background).sum()), 0.0)
    return signal**2 / (float(data.variance.sum() or data.counts.sum()) + _TINY)


def count_noise(data: Observations, signal: Floats) -> Floats:
    """Return the variance of each count. One count more keeps a dark port from seeming exact."""
    return np.where(data.variance > 0, data.variance, np.maximum(signal, 0.0) + data.background + 1.0)


def whitened(
    data: Observations, bloch: Floats, brightness: ArrayLike, noisy: Floats | None
) -> tuple[Floats, Floats]:
    """Return (..., ports) residuals of unit variance, and their slopes in (*bloch, log brightness).

    The noise is that of the state `noisy`, or else of the counts themselves. Where every port has a
    detector, each trial has a brightness of its own, which is fitted away.
    """
    light, scale = light_offered(data, bloch), np.asarray(brightness, dtype=float)
    seen = data.counts - data.background
    if not data.steady_source:
        scale = np.maximum(seen.sum(axis=-1), 0.0)[..., None] / (light.sum(axis=-1)[..., None] + _TINY)
    std = np.sqrt(count_noise(data, seen if noisy is None else scale * light_offered(data, noisy)))
    signal = scale * light / std
    residuals = seen / std - signal
    slopes = np.empty((*signal.shape, bloch.shape[-1] + 1))
    slopes[..., :-1], slopes[..., -1] = (
        (scale * data.exposure / std)[..., None] * data.operators[..., 1:],
        signal,
    )
    if not data.steady_source:
        along = signal / np.sqrt((signal**2).sum(axis=-1, keepdims=True) + _TINY)
        residuals -= along * (along * residuals).sum(axis=-1, keepdims=True)
        slopes -= along[..., None] * (along[..., None, :] @ slopes)
    return residuals, slopes


def fit_at_rest(data: Observations, *perturbed: Observations) -> tuple[Floats, Floats, Floats]:
    """Fit (*bloch, log brightness) to trials during which they hardly changed.

    Returns the fit, its covariance, and how far each of the `perturbed` versions of the trials shifts it.
    """
    size = data.operators.shape[-1] - 1
    bloch, noisy = np.zeros(size), np.zeros(size)
    brightness = mean_brightness(data, bloch)
    for _ in range(_FITTING_PASSES):
        residuals, slopes = whitened(data, bloch, brightness, noisy)
        slopes = slopes.reshape(-1, size + 1)
        covariance = np.asarray(np.linalg.inv(slopes.T @ slopes + np.eye(size + 1)), dtype=float)
        step = covariance @ slopes.T @ residuals.ravel()
        gain = max(1 + step[-1], 0.1)  # the counts are linear in brightness × bloch
        bloch, brightness = bloch + step[:-1] / gain, brightness * gain
        noisy = hedged(bloch, covariance[:-1, :-1])
    versions = np.array([whitened(each, bloch, brightness, noisy)[0].ravel() for each in (data, *perturbed)])
    shifts = (versions[1:] - versions[0]) @ slopes @ covariance
    return np.append(bloch, np.log(brightness)), covariance, shifts

"""Signs of a blocked beam in the counts of a lone detector. `wander` is the source's relative swing."""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.likelihood import photons_seen
from labctl.inference.observations import Observations
from labctl.inference.tracker import BRIGHTNESS, Tracker

_LIT_SHARE = 0.1
_TELLING_PHOTONS = 10.0
_TELLING_SIGMAS = 4.0
_DOUBTING_SIGMAS = 2.0  # a doubt costs only a repeat, which is data too
_OUTSHINING = 20.0


def first_spoilt(trials: Observations, seconds: Floats, among: int) -> int:
    """Return the index of the last trial that surely saw the beam, among the first ones, or 0.

    The light may have gone during that trial, and the darkness of any later one may not be the state's doing.
    """
    signal, photons = _signal_and_photons(trials)
    lit = signal * seconds.sum() > _LIT_SHARE * signal.sum() * seconds  # stray light proves nothing
    from_here_on = np.cumsum((photons * lit)[:among][::-1])[::-1]
    return int(np.flatnonzero(from_here_on >= _TELLING_PHOTONS).max(initial=0))


def brightest(trials: Observations, seconds: Floats, bloch: Floats) -> int:
    """Return the index of a trial that was bright, and by the estimate not just by chance."""
    signal, photons = _signal_and_photons(trials)
    expected_share = trials.operators.sum(axis=1) @ np.append(1.0, bloch)
    return int(np.argmax(expected_share * signal / seconds * photons / (photons + _TELLING_PHOTONS)))


def signal_rate(gate: Observations) -> float:
    """Return the counts or energy above the background, per second or per herald."""
    exposure = float(gate.exposure.sum())
    return float((gate.counts - gate.background).sum()) / exposure if exposure else 0.0


def differ(gate: Observations, other: Observations, wander: float) -> bool:
    """Return whether two gates at one setting disagree by more than noise and a wandering source."""
    exposures = float(gate.exposure.sum()), float(other.exposure.sum())
    if not all(exposures):
        return False
    first, second = signal_rate(gate), signal_rate(other)
    # A short gate that happens to be low understates its own noise, so the rate of both gates has a say.
    rate = float(gate.counts.sum() + other.counts.sum()) / sum(exposures)
    variance = sum(
        max(_variance(each), 0.0 if each.variance.any() else rate * exposure) / exposure**2
        for each, exposure in zip((gate, other), exposures, strict=True)
    )
    return abs(first - second) > _TELLING_SIGMAS * math.sqrt(variance) + wander * abs(first + second) / 2


def falls_short(gate: Observations, tracker: Tracker, wander: float) -> bool:
    """Return whether a gate saw clearly less than the trials before it predict."""
    operator = tracker.track.tally[BRIGHTNESS] * gate.exposure[0] @ gate.operators[0]
    expected = operator[0] + operator[1:] @ tracker.bloch
    missing = (1 - wander) * expected - (gate.counts - gate.background).sum()
    if missing <= 0 or missing**2 < _TELLING_SIGMAS**2 * _variance(gate) or not tracker.complete:
        return False
    return bool(missing > _DOUBTING_SIGMAS * math.sqrt(operator[1:] @ tracker.covariance @ operator[1:]))


def outshines(gate: Observations, usual_photons: float) -> bool:
    """Return whether a gate saw so much more than the run's mean that all before it may have been dark."""
    return photons_seen(gate) > _OUTSHINING * usual_photons + 4 * _TELLING_PHOTONS


def _variance(gate: Observations) -> float:
    return float(gate.variance.sum() or gate.counts.sum() + 1)


def _signal_and_photons(trials: Observations) -> tuple[Floats, Floats]:
    """Return each trial's counts or energy above the background, and the photons that this is worth."""
    signal = (trials.counts - trials.background).sum(axis=1).clip(min=0.0)
    variance = trials.variance.sum(axis=1)
    if variance.all():
        return signal, signal**2 / variance
    return signal, signal * (signal / np.maximum(signal + trials.background.sum(axis=1), 1e-300))

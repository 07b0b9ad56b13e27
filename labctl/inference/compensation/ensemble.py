"""Many fits of the light and the plates to all the counts, each from a start of its own.

Unknown zeros give the likelihood many minima. The fits find them, and each is weighted by its evidence. Each
also sees the data with noise of its own added, so that together they spread like the posterior
(randomised maximum likelihood: Oliver, He and Reynolds, ECMOR V, 1996).

They only steer the plates, and no figure of a result comes from them. They take their steps together, as
arrays, since `labctl.inference.joint` would take longer over so many starts than the mounts take to move.
"""

import math

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.inference.compensation.aiming import entering_for
from labctl.inference.compensation.plates import Plates, by_arm, joined
from labctl.inference.observations import Observations
from labctl.inference.turning import rotated, velocities

_FITS = 96
_FITTING_STEPS = 8
_LONGEST_STEP_RAD = 0.35
_ZERO_STD_RAD = 0.5
_RETARDANCE_STDS_DEG = (5.0, 20.0)  # plates for this wavelength, and plates for another
_REVERSED_SHARE, _REVERSED_COST = 0.1, 4.0  # of mounts that turn the other way than the bench file says
_HOPELESS_COST = 14.0
_AGEING_S = 3.0
_HANDED_OVER_STD_RAD = 0.15


class FitEnsemble:
    """Begins with the (log brightness, *bloch) that was seen at one position of the `nominal` plates.

    `slack` is the error of each Bloch component that flaws may add to a gate. As the fibre drifts, an old
    gate gets more.
    """

    def __init__(
        self,
        nominal: Plates,
        readings: Floats,
        seen: tuple[Floats, Floats],
        slack: float,
        rng: np.random.Generator,
    ) -> None:
        self._nominal, self._first_readings, self._slack, self._rng = nominal, readings, slack, rng
        self._seen, self._seen_covariance = seen
        self._light, self._plates = len(self._seen), len(nominal.arm_of)
        self.gates: list[Observations] = []
        self._readings: list[Floats] = []
        self._times_s: list[float] = []
        self.looseness = 1.0
        """By what factor the best fit misses the counts by more than their noise, in variance."""
        self._values = np.tile(np.concatenate([self._seen, nominal.constants]), (_FITS, 1))
        self._senses = np.tile(nominal.senses, (_FITS, 1))
        self._retardance_stds = np.resize(np.radians(_RETARDANCE_STDS_DEG), _FITS)
        self._prior_noise = rng.standard_normal((_FITS, self._light + 2 * self._plates))
        self._data_noise = np.empty((_FITS, 0))
        self._costs = np.zeros(_FITS)
        self._start_again(np.ones(_FITS, bool))
        self._costs = self._sense_costs()
        self._values[:, : self._light] += self._prior_noise[:, : self._light] @ np.linalg.cholesky(seen[1]).T

    def add(self, gate: Observations, readings: Floats, time_s: float) -> None:
        """Keep a gate, with the time since the first look. It counts from the next `refit`."""
        self.gates.append(gate)
        self._readings.append(readings)
        self._times_s.append(time_s)
        self._data_noise = np.hstack([self._data_noise, self._rng.standard_normal((_FITS, gate.counts.size))])

    def refit(self) -> None:
        """Take every fit further, and give the hopeless ones a new start."""
        self._start_again(self._costs > self._costs.min() + _HOPELESS_COST)
        data = self._data()
        noise = np.hstack([self._data_noise, self._prior_noise]) * math.sqrt(self.looseness)
        for _ in range(_FITTING_STEPS):
            residuals, slopes, information = self._linearised(data)
            steps = np.linalg.solve(information, slopes.swapaxes(1, 2) @ (residuals + noise)[..., None])[
                ..., 0
            ]
            longest = abs(steps[:, self._light :]).max(axis=1, keepdims=True)
            self._values += steps * _LONGEST_STEP_RAD / np.maximum(longest, _LONGEST_STEP_RAD)
        # A fit is judged by the minimum that lies near it without its own noise.
        residuals, slopes, information = self._linearised(data)
        pulls = slopes.swapaxes(1, 2) @ residuals[..., None]
        gains = (pulls * np.linalg.solve(information, pulls)).sum(axis=(1, 2))
        near = 3.0 * self._values.shape[1] * self.looseness
        misfits = (residuals**2).sum(axis=1) - np.minimum(gains, near)
        freedom = data.counts.size - (0 if data.steady_source else len(self.gates))
        self.looseness = max(float(misfits.min()) / (freedom + 3), 1.0)
        volumes = np.linalg.slogdet(information)[1] + 2 * self._plates * np.log(self._retardance_stds)
        self._costs = misfits / self.looseness + volumes + self._sense_costs()

    def sample(self, count: int) -> tuple[Plates, Floats]:
        """Return fits of the plates, and of the state that enters them, in proportion to belief."""
        shares = np.cumsum(np.exp((self._costs.min() - self._costs) / 2))
        rows = np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])
        plates = self._all_plates().taken(rows)
        return plates, entering_for(plates, self._values[rows, 1 : self._light], self._first_readings)

    def best_plates(self) -> tuple[Plates, Floats]:
        """Return the likeliest plates, and the covariance of their constants."""
        best, own = int(np.argmin(self._costs)), slice(self._light, None)
        plates, identity = self._all_plates().taken(best), np.eye(2 * self._plates)
        if not self.gates:
            return plates, identity * _HANDED_OVER_STD_RAD**2
        residuals, slopes, information = (each[best] for each in self._linearised(self._data()))
        information = information / self.looseness
        information[own, own] += identity / _HANDED_OVER_STD_RAD**2
        covariance = np.linalg.inv(information)
        step = covariance @ slopes.T @ residuals / self.looseness
        return plates._replace(constants=plates.constants + step[own]), covariance[own, own]

    def _all_plates(self) -> Plates:
        return self._nominal._replace(constants=self._values[:, self._light :], senses=self._senses)

    def _sense_costs(self) -> Floats:
        return np.asarray(_REVERSED_COST * (self._senses != self._nominal.senses).sum(axis=1))

    def _start_again(self, which: NDArray[np.bool_]) -> None:
        shape, rng = (int(which.sum()), self._plates), self._rng
        errors = self._prior_noise[which, -self._plates :] * self._retardance_stds[which, None]
        retardances = self._nominal.constants[self._plates :] + errors
        self._values[which] = np.hstack(
            [np.tile(self._seen, (shape[0], 1)), rng.uniform(0, np.pi, shape), retardances]
        )
        self._senses[which] = self._nominal.senses * np.where(rng.random(shape) < _REVERSED_SHARE, -1, 1)

    def _slack_variance(self, time_s: Floats | float) -> Floats:
        return np.asarray(self._slack**2 * (1 + (self._times_s[-1] - time_s) / _AGEING_S))

    def _data(self) -> Observations:
        """Return the gates, with their slack added to their noise."""
        parts = (np.concatenate(part) for part in zip(*(gate[:-1] for gate in self.gates), strict=True))
        data = Observations._make([*parts, self.gates[0].steady_source])
        typical = math.exp(self._seen[0]) * data.exposure * data.operators[..., 0]
        slack = 2 * self._slack_variance(np.array(self._times_s))[:, None] * typical**2
        return data._replace(variance=np.where(data.variance > 0, data.variance, data.counts + 1.0) + slack)

    def _linearised(self, data: Observations) -> tuple[Floats, Floats, Floats]:
        """Return each fit's residuals, of the counts and the prior, with their slopes and information."""
        light, count = self._light, self._plates
        plates = self._all_plates().taken((slice(None), None))
        move = plates.turn(np.array(self._readings)).since(plates.turn(self._first_readings))
        states = rotated(self._values[:, None, 1:light], by_arm(move.rotations))
        residuals, slopes = _whitened(data, states, np.exp(self._values[:, :1, None]))
        by_state = slopes[..., 1:]
        by_constant = by_state @ velocities(states) @ joined(move.by_constant)
        by_first_state = rotated(by_state, by_arm(move.rotations.swapaxes(-1, -2)[:, :, None]))
        slopes = np.concatenate([slopes[..., :1], by_first_state, by_constant], axis=-1)

        seen = self._seen_covariance + self._slack_variance(0.0) * np.eye(light)
        prior = np.zeros((*self._values.shape, self._values.shape[1]))
        prior[:, :light, :light] = np.linalg.inv(np.linalg.cholesky(seen))
        prior[:, -count:, -count:] = np.eye(count) / self._retardance_stds[:, None, None]
        misses = prior @ (np.concatenate([self._seen, self._nominal.constants]) - self._values)[..., None]
        residuals = np.hstack([residuals.reshape(_FITS, -1), misses[..., 0]])
        slopes = np.hstack([slopes.reshape(_FITS, -1, slopes.shape[-1]), prior])
        information = slopes.swapaxes(1, 2) @ slopes
        information[:, light:-count, light:-count] += np.eye(count) / _ZERO_STD_RAD**2
        return residuals, slopes, information


def _whitened(data: Observations, states: Floats, brightness: Floats) -> tuple[Floats, Floats]:
    """Return (fits, trials, ports) residuals and their slopes, as `Linearised` does for a single state."""
    std, seen = np.sqrt(data.variance), data.counts - data.background
    light = data.exposure * (data.operators[..., 0] + (data.operators[..., 1:] @ states[..., None])[..., 0])
    if not data.steady_source:
        brightness = seen.sum(axis=-1, keepdims=True).clip(min=0) / (
            light.sum(axis=-1, keepdims=True) + 1e-300
        )
    signal = (brightness * light / std)[..., None]
    by_state = (brightness * data.exposure / std)[..., None] * data.operators[..., 1:]
    white = np.concatenate([signal, by_state, (seen / std)[..., None] - signal], axis=-1)
    if not data.steady_source:
        along = signal / np.sqrt((signal**2).sum(axis=-2, keepdims=True) + 1e-300)
        white -= along * (along.swapaxes(-1, -2) @ white)
    return white[..., -1], white[..., :-1]

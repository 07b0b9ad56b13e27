"""A bank of Kalman filters on the sphere, one for each way in which the state may drift.

They share one `centre`, about which the counts are linearised, and each has a small offset from it. The
centre moves by rotation as far as it can, and carries the covariances along. A straight step would leave
the sphere, and turn the large error of the direction into a false error of the purity.
"""

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.following.drifts import Drifts
from labctl.inference.following.geometry import GENERATORS, hedged, rotated, rotation_matrices, turning_slopes
from labctl.inference.following.residuals import whitened
from labctl.inference.observations import Observations

_DRIFT_KEEPS_ITS_NATURE_S = 3000.0
_JUMP_CHI_SQUARED = 30.0
_NO_JUMP = 0.02  # an error of each component that ordinary optics can have
_LEAST_LEVER = 1e-3  # a rotation that moves the state by less than the root of this is not worth following


class FilterBank:
    """Estimates the Bloch vector, the log of the brightness, each arm's angular velocity, and constants.

    `mean` and `covariance` are those of the first two. Each row of `shifts` is how far a one-sigma error
    of the calibration has moved them. The `constants` are a mean and a covariance, for `turn` to use.
    This is an interacting multiple model filter (Blom and Bar-Shalom, IEEE Trans. Autom. Control 33, 780).
    """

    def __init__(
        self,
        drifts: Drifts,
        weights: Floats,
        mean: Floats,
        covariance: Floats,
        shifts: Floats,
        constants: tuple[Floats, Floats],
    ) -> None:
        self._drifts, self.weights = drifts, weights
        size, axes = len(mean) - 1, drifts.walk.shape[1]
        self._state, self._seen = slice(size), slice(size + 1)
        self._spin, self._fixed = slice(size + 1, size + 1 + axes), slice(size + 1 + axes, None)
        self._centre = np.concatenate([mean, np.zeros(axes), constants[0]])
        self._offsets = np.zeros((len(weights), len(self._centre)))
        self._covariances = np.zeros((*self._offsets.shape, len(self._centre)))
        self._covariances[:, self._seen, self._seen] = covariance
        self._covariances[:, self._spin, self._spin] = drifts.spin[:, None, None] * np.eye(axes)
        self._covariances[:, self._fixed, self._fixed] = constants[1]
        self._shifts = np.pad(shifts, ((0, 0), (0, len(self._centre) - len(mean))))
        self._pool()

    @property
    def bloch(self) -> Floats:
        """The estimate, which noise can make unphysical."""
        return self._centre[self._state]

    @property
    def brightness(self) -> float:
        """Counts per unit of exposure. It is learnt only where a port lacks a detector."""
        return float(np.exp(self._centre[self._seen][-1]))

    @property
    def covariance(self) -> Floats:
        """The covariance of (*bloch, log brightness), from the counts and the drift."""
        return self._covariance[self._seen, self._seen]

    @property
    def calibration_shifts(self) -> Floats:
        """How far each one-sigma error of the calibration moves the Bloch vector."""
        return self._shifts[:, self._state]

    @property
    def constants(self) -> tuple[Floats, Floats]:
        """The constants' mean and covariance."""
        return self._centre[self._fixed], self._covariance[self._fixed, self._fixed]

    @property
    def spin_rad_s(self) -> Floats:
        """The angular velocity of each arm's sphere, without any part that leaves the state alone."""
        slopes = turning_slopes(self.bloch)
        return self._turns_per_change(slopes) @ slopes @ self._centre[self._spin]

    @property
    def scatter(self) -> float:
        """The variance that flaws add to each component at each gate."""
        return float(self.weights @ self._drifts.scatter)

    def diffusion(self) -> Floats:
        """Return about how fast the covariance of the Bloch vector grows, per second."""
        slopes, drifts = turning_slopes(self.bloch), self._drifts
        turning = np.diag(self.weights @ drifts.walk) + self._covariance[self._spin, self._spin]
        return np.asarray(slopes @ turning @ slopes.T + self.weights @ drifts.reshaping * np.eye(len(slopes)))

    def sag(self) -> Floats:
        """Return how far the mean of the possible states lies inside the sphere that they spread over."""
        return np.asarray(self.weights @ self._sags())

    def turn(self, rotations: Floats, levers: Floats, variances: Floats) -> None:
        """Apply a known (arms, 3, 3) rotation, such as that of a compensator's move.

        `levers` is the further turn about each axis per unit of each constant's error, and `variances` are
        those of any turn that the constants do not explain.
        """
        slopes = turning_slopes(rotated(self.bloch, list(rotations)))
        change = np.eye(len(self._centre))
        change[self._state, self._fixed] = slopes @ levers
        for arm, rotation in enumerate(rotations):
            own = slice(self._spin.start + 3 * arm, self._spin.start + 3 * arm + 3)
            change[own, own], self._centre[own] = rotation, rotation @ self._centre[own]
        self._rotate(rotations, change)
        self._covariances[:, self._state, self._state] += slopes * variances @ slopes.T
        self._pool()

    def update(self, gate: Observations, gap_s: float, seconds: float) -> bool:
        """Take in a gate that opened after a gap, followed in `gate` by its perturbed versions.

        Returns False if only a jump explains it.
        """
        # The counts tell of the mean over the gate: of half its smooth turn, and of part of its random walk.
        self._mix(-np.expm1(-(gap_s + seconds) / _DRIFT_KEEPS_ITS_NATURE_S))
        self._coast(gap_s + seconds / 2)
        walks = self._walks()
        self._covariances[:, self._seen, self._seen] += walks * (gap_s + seconds)
        self._pool()
        explained = self._measure(gate, walks * seconds)
        self._coast(seconds / 2)
        self._pool()
        return explained

    def _measure(self, gate: Observations, walks: Floats) -> bool:
        seen, sags = self._seen, self._sags()
        expected = self.bloch + (sag := self.weights @ sags)
        noisy = hedged(expected, self._covariance[self._state, self._state])
        versions, all_slopes = whitened(gate, expected, self.brightness, noisy)
        residuals, slopes = versions[0], all_slopes[0]
        # A sag is a mean of squares, and so scatters by about its own size.
        drops, flaws = sags @ slopes[:, :-1].T, slopes @ slopes.T
        noises = np.eye(len(slopes)) + drops[..., None] * drops[:, None]
        noises += self._drifts.scatter[:, None, None] * flaws
        spread = slopes @ self.covariance @ slopes.T + np.tensordot(self.weights, noises, axes=1)
        if residuals @ np.linalg.solve(spread + _NO_JUMP**2 * flaws, residuals) > _JUMP_CHI_SQUARED:
            return False
        moved = versions[1:] - residuals - self._shifts[:, seen] @ slopes.T
        self._shifts += moved @ np.linalg.solve(spread, slopes @ self._covariance[seen])

        links = slopes @ self._covariances[:, seen]
        # The mean of a walk has a third of its variance, and its covariance with the end is half of it.
        links[..., seen] -= (unseen := slopes @ walks) / 2
        spreads = (links[..., seen] - unseen / 6) @ slopes.T + noises
        predicted = self._offsets[:, seen] @ slopes.T + drops - slopes[:, :-1] @ sag
        inverses, surprises = np.linalg.inv(spreads), (residuals - predicted)[:, None]
        self._offsets += (surprises @ inverses @ links)[:, 0]
        self._covariances -= links.swapaxes(1, 2) @ inverses @ links
        costs = (surprises @ inverses @ surprises.swapaxes(1, 2)).ravel() + np.linalg.slogdet(spreads)[1]
        weights = self.weights * np.exp((costs.min() - costs) / 2) + 1e-200
        self.weights = weights / weights.sum()
        self._recentre()
        return True

    def _sags(self) -> Floats:
        """Return each filter's own sag. A shared one would favour the filters that caused it."""
        slopes, state = turning_slopes(self.bloch), self._state
        to_turns = self._turns_per_change(slopes)
        turns = self._offsets[:, state] @ to_turns.T
        squares = (
            to_turns @ self._covariances[:, state, state] @ to_turns.T + turns[..., None] * turns[:, None]
        )
        bends = (GENERATORS[len(slopes)] @ slopes).swapaxes(1, 2).reshape(-1, len(slopes))
        return np.asarray(squares.reshape(len(squares), -1) @ bends / 2)

    def _walks(self) -> Floats:
        """Return the covariance that each filter's random walks add to (*bloch, log brightness) in 1 s."""
        drifts, slopes = self._drifts, np.pad(turning_slopes(self.bloch), ((0, 1), (0, 0)))
        walks = (slopes * drifts.walk[:, None]) @ slopes.T
        diagonals = np.einsum("kii->ki", walks)
        diagonals[:, :-1] += drifts.reshaping[:, None]
        diagonals[:, -1] += drifts.dimming
        return np.asarray(walks)

    def _coast(self, seconds: float) -> None:
        """Let the smooth turn go on."""
        drifts, spin = self._drifts, self._spin
        rotations = rotation_matrices(self._centre[spin].reshape(-1, 3) * seconds)
        change = np.eye(len(self._centre))
        change[self._state, spin] = turning_slopes(self.bloch) * seconds
        self._rotate(rotations, change)
        kept = np.exp(-seconds / drifts.spin_memory_s)[:, None]
        self._offsets[:, spin] -= (1 - kept) * (self._centre[spin] + self._offsets[:, spin])
        self._covariances[:, spin] *= kept[..., None]
        self._covariances[..., spin] *= kept[..., None]
        np.einsum("kii->ki", self._covariances)[:, spin] += drifts.spin[:, None] * (1 - kept**2)

    def _mix(self, share: float) -> None:
        """Give each filter a share of the pooled one, since the drift may just have changed its nature."""
        drifts, spin = self._drifts, self._spin
        arriving = share * drifts.onset
        self.weights = (1 - share) * self.weights + arriving
        new = (arriving / self.weights)[:, None]
        pooled, offset = self._covariance.copy(), np.zeros(len(self._centre))
        pooled[spin], pooled[:, spin], offset[spin] = 0.0, 0.0, -self._centre[spin]
        gaps = offset - self._offsets
        self._offsets += new * gaps
        self._covariances += new[..., None] * (pooled - self._covariances)
        self._covariances += (new * (1 - new) * gaps)[..., None] * gaps[:, None]
        np.einsum("kii->ki", self._covariances)[:, spin] += new * drifts.spin[:, None]

    def _recentre(self) -> None:
        step, slopes = self.weights @ self._offsets, turning_slopes(self.bloch)
        turns = self._turns_per_change(slopes) @ step[self._state]
        self._offsets -= step
        self._centre += step
        self._centre[self._state] -= slopes @ turns
        self._rotate(rotation_matrices(turns.reshape(-1, 3)), np.eye(len(step)))
        self._covariances = (self._covariances + self._covariances.swapaxes(1, 2)) / 2
        self._pool()

    def _rotate(self, rotations: Floats, change: Floats) -> None:
        """Rotate the state with its errors, to which the rest of the matrix `change` applies too."""
        state = self._state
        change[state, state] = matrix = rotated(np.eye(len(self.bloch)), list(rotations)).T
        self._centre[state] = matrix @ self.bloch
        self._offsets, self._shifts = self._offsets @ change.T, self._shifts @ change.T
        self._covariances = change @ self._covariances @ change.T

    def _pool(self) -> None:
        offsets, size = self._offsets, len(self._centre)
        within = (self.weights @ self._covariances.reshape(-1, size**2)).reshape(size, size)
        self._covariance: Floats = within + (offsets.T * self.weights) @ offsets

    def _turns_per_change(self, slopes: Floats) -> Floats:
        """Return the matrix that finds the rotation in a small change of the state."""
        noise = np.trace(self._covariance[self._state, self._state])
        return np.linalg.solve(slopes.T @ slopes + (_LEAST_LEVER + noise) * np.eye(slopes.shape[1]), slopes.T)

"""A fibre or another channel between the source and the analyser, as Pauli transfer matrices.

Such a matrix takes (intensity, x, y, z) of the light that enters to those of the light that leaves.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simulators.settings import ChannelSettings

Matrix = NDArray[np.float64]

_STEP_S = 0.02
"""The random walk takes one step in this time, which is far shorter than any move."""
_STEPS_PER_BLOCK = 1024


def turn(rotation_vectors_rad: ArrayLike) -> Matrix:
    """Return the transfer matrix of a right-handed turn about each vector, by the vector's length."""
    vectors = np.asarray(rotation_vectors_rad, float)
    angle = np.linalg.norm(vectors, axis=-1)[..., None, None]
    x, y, z = np.moveaxis(vectors, -1, 0)
    cross = np.zeros((*x.shape, 4, 4))
    cross[..., 3, 2], cross[..., 1, 3], cross[..., 2, 1] = x, y, z
    cross -= np.swapaxes(cross, -1, -2)
    # Rodrigues' formula, in a form that holds for a vector of no length too.
    sine, versine = np.sinc(angle / np.pi), np.sinc(angle / math.tau) ** 2 / 2
    return np.asarray(np.eye(4) + sine * cross + versine * cross @ cross)


def unit(vector: ArrayLike) -> Matrix:
    """Return the direction of a vector."""
    return np.asarray(np.asarray(vector, float) / np.linalg.norm(np.asarray(vector, float)))


class Channel:
    """Loss, damping and depolarization, and after them a rotation that may wander and jump.

    Its whole history follows from the seed, however and whenever it is looked at. Times count from 0.
    """

    def __init__(self, settings: ChannelSettings, seed: Sequence[int]) -> None:
        rng = np.random.default_rng([*seed, 0])
        noise = depolarization(settings.depolarization) @ _damping(settings.amplitude_damping)
        self._fixed = _first_rotation(settings, rng) @ noise @ _loss(settings.loss_db, settings.loss_axis)
        self.walk_deg_per_root_s = settings.walk_deg_per_root_s
        self._walk = _Walk(math.radians(self.walk_deg_per_root_s), seed) if self.walk_deg_per_root_s else None
        self.jump_times_s = sorted(settings.jump_times_s)
        self._after_jumps = [np.eye(4)]
        for _ in self.jump_times_s:
            jump = turn(math.radians(settings.jump_deg) * unit(rng.standard_normal(3)))
            self._after_jumps.append(jump @ self._after_jumps[-1])

    @classmethod
    def of_arm(cls, settings: ChannelSettings, seed: int, arm: int) -> "Channel":
        """Return the channel that a bench with this seed has before an arm, counted from 0."""
        return cls(settings, (seed, 2, arm))

    def transfer(self, from_s: float, to_s: float) -> Matrix:
        """Return the mean transfer matrix over a time without a jump, or at one moment."""
        jumps = self._after_jumps[bisect_right(self.jump_times_s, (from_s + to_s) / 2)]
        return jumps @ (self._walk.mean(from_s, to_s) @ self._fixed if self._walk else self._fixed)


class _Walk:
    """Brownian motion of a rotation. It is drawn in blocks, of which only the latest are kept whole."""

    def __init__(self, rad_per_root_s: float, seed: Sequence[int]) -> None:
        self._step_rad = rad_per_root_s * math.sqrt(_STEP_S)
        self._seed = seed
        self._starts = {0: np.eye(4)}
        self._block = lru_cache(maxsize=4)(self._draw_block)

    def mean(self, from_s: float, to_s: float) -> Matrix:
        first, last = (int(max(time_s, 0.0) / _STEP_S) for time_s in (from_s, to_s))
        total = np.zeros((4, 4))
        for block in range(first // _STEPS_PER_BLOCK, last // _STEPS_PER_BLOCK + 1):
            offset = block * _STEPS_PER_BLOCK
            total += self._block(block)[max(first - offset, 0) : last - offset + 1].sum(axis=0)
        return total / (last - first + 1)

    def _draw_block(self, block: int) -> Matrix:
        for each in range(min(len(self._starts) - 1, block), block + 1):
            rng = np.random.default_rng([*self._seed, 1, each])
            steps = turn(self._step_rad * rng.standard_normal((_STEPS_PER_BLOCK, 3)))
            path = np.concatenate([[self._starts[each]], steps])
            span = 1
            while span < len(path):  # all the running products, in a few passes
                path[span:] = path[span:] @ path[:-span]
                span *= 2
            self._starts[each + 1] = path[-1].copy()
        return path[:-1]


def _first_rotation(settings: ChannelSettings, rng: np.random.Generator) -> Matrix:
    if settings.rotation_deg != "random":
        return turn(math.radians(settings.rotation_deg) * unit(settings.rotation_axis))
    quaternion = unit(rng.standard_normal(4))  # uniform over all rotations
    return turn(2 * math.acos(quaternion[0]) * unit(quaternion[1:]))


def depolarization(share: float) -> Matrix:
    """Return the transfer matrix that shrinks every Bloch vector by that share."""
    return np.diag([1.0, *[1.0 - share] * 3])


def _damping(share: float) -> Matrix:
    """Turn that share of V into H."""
    matrix = np.diag([1.0, math.sqrt(1.0 - share), math.sqrt(1.0 - share), 1.0 - share])
    matrix[3, 0] = share
    return matrix


def _loss(loss_db: float, passed: ArrayLike) -> Matrix:
    """Pass one polarization whole, and weaken the opposite one."""
    least, axis = 10 ** (-loss_db / 10), unit(passed)
    mean, across = (1 + least) / 2, math.sqrt(least)
    matrix = np.diag([mean, across, across, across])
    matrix[0, 1:] = matrix[1:, 0] = (1 - mean) * axis
    matrix[1:, 1:] += (mean - across) * np.outer(axis, axis)
    return matrix

"""The rotation, and the plate angles, that bring a state nearest to a target."""

from collections.abc import Sequence

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.compensation.plates import Plates, by_arm, joined
from labctl.inference.losses import infidelity
from labctl.inference.merits import Merit, fidelity_to
from labctl.inference.quantities import correlations
from labctl.inference.turning import rotated, velocities

_HALF_TURNS = np.array(
    [np.diag(signs) for signs in ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))], float
)
_ALTERNATIONS = 6
_MOST_STEPS = 25
_SETTLED = 1e-5


def overlap(bloch: Floats, target: Floats) -> Floats:
    """Return Tr(ρσ), which for a pure target is the fidelity."""
    return np.asarray((1 + bloch @ target) / np.sqrt(len(target) + 1))


def best_rotated(bloch: Floats, target: Floats, arms: Sequence[int]) -> Floats:
    """Return each state after the rotations of these arms that bring it nearest to the target."""
    if len(target) == 3:
        return np.asarray(np.linalg.norm(bloch, axis=-1, keepdims=True) * target / np.linalg.norm(target))
    if len(arms) == 1:
        return _best_in_one_arm(bloch, target, arms[0])
    # Begin with the second photon's principal axes on the target's, each way round, and take turns.
    own, wanted = (np.linalg.svd(correlations(each))[2] for each in (bloch, target))
    starts = wanted.T @ _HALF_TURNS @ own[..., None, :, :]
    starts *= np.linalg.det(starts)[..., None, None]
    states = rotated(bloch[..., None, :], [np.eye(3), starts])
    for arm in (0, 1) * _ALTERNATIONS:
        states = _best_in_one_arm(states, target, arm)
    return np.take_along_axis(states, np.argmax(states @ target, axis=-1)[..., None, None], axis=-2)[
        ..., 0, :
    ]


def best_fidelity_to(target: Floats, arms: Sequence[int]) -> Merit:
    """Return the fidelity that the best rotation of these arms would give."""
    return fidelity_to(target)._replace(
        function=lambda bloch: 1 - infidelity(best_rotated(bloch, target, arms), target)
    )


def _best_in_one_arm(bloch: Floats, target: Floats, arm: int) -> Floats:
    """Solve the orthogonal Procrustes problem."""
    own, wanted = (
        np.insert(each, 0, 0.0, axis=-1).reshape(*each.shape[:-1], 4, 4) for each in (bloch, target)
    )
    if arm:
        own, wanted = own.swapaxes(-1, -2), wanted.T
    left, _, right = np.linalg.svd(wanted[1:] @ own[..., 1:, :].swapaxes(-1, -2))
    left[..., 2] *= np.linalg.det(left @ right)[..., None]
    return rotated(bloch, [left @ right if each == arm else np.eye(3) for each in (0, 1)])


def leaving(plates: Plates, entering: Floats, readings: Floats) -> Floats:
    """Return the states after the plates."""
    return rotated(entering, by_arm(plates.turn(readings).rotations))


def entering_for(plates: Plates, left: Floats, readings: Floats) -> Floats:
    """Return the states before the plates, given those after them."""
    return rotated(left, by_arm(plates.turn(readings).rotations.swapaxes(-1, -2)))


def climb(plates: Plates, entering: Floats, target: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """Improve each of (..., plates) readings by Levenberg-Marquardt steps. Returns them with their overlaps.

    The overlap is the mean over the last leading axis of `plates` and `entering`, which lists fits.
    """

    def tried(readings: Floats) -> tuple[Floats, Floats, Floats]:
        turn = plates.turn(readings[..., None, :])
        states = rotated(entering, by_arm(turn.rotations))
        slopes = velocities(states) @ joined(turn.by_reading)
        curvature = (slopes.swapaxes(-1, -2) @ slopes).mean(axis=-3) * stretch
        return overlap(states, target).mean(axis=-1), (target @ slopes).mean(axis=-2), curvature

    stretch = np.linalg.norm(target) / (np.linalg.norm(entering, axis=-1).mean() + 1e-9)
    readings, (overlaps, uphill, curvature) = starts.copy(), tried(starts)
    damping = np.full(overlaps.shape, 0.3)
    for _ in range(_MOST_STEPS):
        damped = curvature + damping[..., None, None] * np.eye(starts.shape[-1])
        steps = np.linalg.solve(damped, uphill[..., None])[..., 0]
        if (steps * uphill).sum(axis=-1).max() < _SETTLED:
            break
        new = tried(readings + steps)
        better = new[0] > overlaps
        for kept, candidate in zip(
            (readings, overlaps, uphill, curvature), (readings + steps, *new), strict=True
        ):
            kept[better] = candidate[better]
        damping *= np.where(better, 0.4, 6.0)
    return readings, overlaps

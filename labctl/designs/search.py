"""The A-optimal setting where Theorem 1 does not reach: flawed optics, one detector, photon pairs.

Candidates are scored, and the best few are refined.
"""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.gain import DesignProblem, gain
from labctl.designs.reach import bring_within_reach, flatten
from labctl.designs.urs import reachable_axes
from labctl.inference.subspace import MeasuredSubspace, full_space

_RANDOM_CANDIDATES = {1: 24, 2: 60}
_REFINED = 3
_FIRST_STEP, _LAST_STEP = 0.2, 2e-4  # radians on the Bloch sphere
_SWEEPS = 40


def best_setting(
    problem: DesignProblem, photons: float, rng: np.random.Generator, subspace: MeasuredSubspace | None = None
) -> Floats:
    """Return the (arms, 3) axes of the largest gain found, among those that the arms can reach."""
    subspace = subspace or full_space(1 if len(problem.state) == 4 else 2)
    candidates = _candidates(problem.state, rng, subspace)
    gains = gains_of(problem, candidates, photons)
    finalists = candidates[np.argsort(gains)[-_REFINED:]]
    return np.array(
        finalists[np.argmax([_refine(problem, axes, photons, subspace.reach) for axes in finalists])]
    )


def _candidates(state: Floats, rng: np.random.Generator, subspace: MeasuredSubspace) -> Floats:
    """Return random settings, and settings that darken a port, whose narrow peaks chance would miss."""
    arms = len(subspace.linear_only)
    random = reachable_axes(rng, subspace, _RANDOM_CANDIDATES[arms])
    if arms == 1:
        aligned = np.array([[state[1:]], [-state[1:]]])
    else:  # the second photon's state, given the first one's outcome
        partner = np.insert(random[:, 0], 0, 1.0, axis=1) @ state.reshape(4, 4)[:, 1:]
        aligned = np.concatenate([np.stack([random[:, 0], sign * partner], axis=1) for sign in (1, -1)])
    lengths = np.linalg.norm(aligned, axis=-1, keepdims=True)
    usable = (lengths > 1e-9).all(axis=(1, 2))
    aligned = aligned[usable] / lengths[usable]
    if not subspace.whole:
        bring_within_reach(aligned, subspace.reach)
    return np.concatenate([random, aligned])


@kernel
def gains_of(problem: DesignProblem, candidates: Floats, photons: float) -> Floats:
    """Return the gain of each of the (candidates, arms, 3) axes."""
    gains = np.empty(len(candidates))
    for index in range(len(candidates)):
        gains[index] = gain(problem, candidates[index], photons)
    return gains


@kernel
def _refine(problem: DesignProblem, axes: Floats, photons: float, reach: Floats) -> float:
    """Improve the axes in place by compass search, and return their gain."""
    best, step = gain(problem, axes, photons), _FIRST_STEP
    for _ in range(_SWEEPS):
        before = best
        for arm in range(len(axes)):
            for direction in range(6):
                kept = (axes[arm, 0], axes[arm, 1], axes[arm, 2])
                axes[arm, direction // 2] += step if direction % 2 else -step
                length = math.sqrt(axes[arm, 0] ** 2 + axes[arm, 1] ** 2 + axes[arm, 2] ** 2)
                for i in range(3):
                    axes[arm, i] /= length
                if reach[arm] < math.inf:
                    flatten(axes[arm], reach[arm])
                tried = gain(problem, axes, photons)
                if tried > best:
                    best = tried
                else:
                    axes[arm, 0], axes[arm, 1], axes[arm, 2] = kept
        if best < before * (1 + 1e-3):
            step /= 3
            if step < _LAST_STEP:
                break
    return best

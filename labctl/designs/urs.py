"""The paper's URS: uniformly random axes, after the opening."""

import numpy as np

from labctl.base.arrays import Floats
from labctl.designs.fixed import OPENING
from labctl.designs.reach import bring_within_reach
from labctl.inference.subspace import MeasuredSubspace
from labctl.inference.tracker import Tracker


class UniformlyRandom:
    """Draws each arm's axis uniformly from the sphere, or from its linear polarizations if it has no QWP."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return random axes."""
        if tracker.settings < tracker.fewest_settings:
            return OPENING.choose(tracker, photons)
        return reachable_axes(self._rng, tracker.subspace)


def reachable_axes(rng: np.random.Generator, subspace: MeasuredSubspace, *shape: int) -> Floats:
    """Return settings uniform over what the arms can reach, in an array of shape (*shape, arms, 3)."""
    axes = random_axes(rng, *shape, len(subspace.linear_only))
    if not subspace.whole:
        bring_within_reach(axes.reshape(-1, *axes.shape[-2:]), subspace.reach)
    return axes


def random_axes(rng: np.random.Generator, *shape: int) -> Floats:
    """Return unit vectors uniform on the sphere, in an array of shape (*shape, 3)."""
    axes = rng.standard_normal((*shape, 3))
    return np.asarray(axes / np.sqrt((axes**2).sum(axis=-1, keepdims=True)))

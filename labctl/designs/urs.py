"""The paper's URS: uniformly random axes, after the opening."""

import numpy as np

from labctl.base.arrays import Floats
from labctl.designs.fixed import OPENING
from labctl.inference.tracker import Tracker


class UniformlyRandom:
    """Draws each arm's axis uniformly from the sphere."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return random axes."""
        if tracker.settings < tracker.fewest_settings:
            return OPENING.choose(tracker, photons)
        return random_axes(self._rng, len(tracker.ports))


def random_axes(rng: np.random.Generator, *shape: int) -> Floats:
    """Return unit vectors uniform on the sphere, in an array of shape (*shape, 3)."""
    axes = rng.standard_normal((*shape, 3))
    return np.asarray(axes / np.sqrt((axes**2).sum(axis=-1, keepdims=True)))

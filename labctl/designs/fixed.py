"""The standard, non-adaptive schemes: a list of settings, measured in turn."""

import functools
import itertools

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.states import NAMED_AXES
from labctl.inference.tracker import Tracker


class Fixed:
    """Cycles through every combination of some named states, on two-detector and one-detector arms."""

    def __init__(self, two_detectors: str, one_detector: str, *, pairs_only: bool = False) -> None:
        self._letters = {2: two_detectors, 1: one_detector}
        self._pairs_only = pairs_only

    def settings(self, tracker: Tracker) -> Floats:
        """Return the (settings, arms, 3) axes of one cycle."""
        if self._pairs_only and len(tracker.ports) == 1:
            raise InputError("That design is for photon pairs. For one photon, the fixed design is xyz.")
        return _combinations(tuple(self._letters[len(arm)] for arm in tracker.ports))

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return the next setting of the cycle."""
        settings = self.settings(tracker)
        return np.array(settings[tracker.settings % len(settings)])


OPENING = Fixed("DRH", "DRHV")
"""The fewest settings that determine a state, with which the other designs begin: the paper's x, y, z."""
PAULI = Fixed("DRH", "DARLHV")


def pauli(rng: np.random.Generator) -> Fixed:
    """The paper's XYZ: 3 settings, or 9 for pairs. A lone detector looks at both ends of each axis."""
    return PAULI


def sixteen(rng: np.random.Generator) -> Fixed:
    """All pairs of H, V, D and R."""
    return Fixed("HVDR", "HVDR", pairs_only=True)


def thirty_six(rng: np.random.Generator) -> Fixed:
    """All pairs of H, V, D, A, R and L."""
    return Fixed("HVDARL", "HVDARL", pairs_only=True)


@functools.cache
def _combinations(letters: tuple[str, ...]) -> Floats:
    return np.array([[NAMED_AXES[name] for name in names] for names in itertools.product(*letters)])

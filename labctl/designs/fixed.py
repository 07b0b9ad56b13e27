"""The standard, non-adaptive schemes: a list of settings, measured in turn."""

import functools
import itertools

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import are_fixed
from labctl.base.states import NAMED_AXES
from labctl.inference.tracker import Tracker

NEEDS_A_QWP = (
    "That design measures circular polarization, which an arm here cannot see. Choose aif, ahs, xyz or urs."
)


class Fixed:
    """Cycles through every combination of some named states, on two-detector and one-detector arms.

    An arm without a QWP takes the states in `linear`, which lists them in the same way, or is refused.
    An arm of fixed detectors has one setting.
    """

    def __init__(
        self,
        two_detectors: str,
        one_detector: str,
        *,
        linear: tuple[str, str] | None = None,
        pairs_only: bool = False,
    ) -> None:
        self._letters = {(2, False): two_detectors, (1, False): one_detector}
        if linear:
            self._letters |= {(2, True): linear[0], (1, True): linear[1]}
        self._pairs_only = pairs_only

    def settings(self, tracker: Tracker) -> Floats:
        """Return the (settings, arms, 3) axes of one cycle."""
        if self._pairs_only and len(tracker.ports) == 1:
            raise InputError("That design is for photon pairs. For one photon, give --design xyz.")
        arms = zip(tracker.ports, tracker.subspace.linear_only, strict=True)
        letters = ["H" if are_fixed(own) else self._letters.get((len(own), linear)) for own, linear in arms]
        if not all(letters):
            raise InputError(NEEDS_A_QWP)
        return _combinations(tuple(letters))

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return the next setting of the cycle."""
        settings = self.settings(tracker)
        return np.array(settings[tracker.settings % len(settings)])


OPENING = Fixed("DRH", "DRHV", linear=("DH", "DHV"))
"""The fewest settings that determine a state, with which the other designs begin: the paper's x, y, z."""
# Both ends of each axis, even with two detectors, reveal the trace of y that a flawed HWP mixes into them.
PAULI = Fixed("DRH", "DARLHV", linear=("DAHV", "DAHV"))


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

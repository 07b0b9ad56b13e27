"""Tables from a bench that has no QWP in an arm, and so measures only a part of the state."""

from typing import NamedTuple

import numpy as np

from calibration.elements import ElementName
from labctl.base.arrays import Floats

_MOST_TRACE = 0.5
"""Of y in the axis of a lone HWP, whose retardance would have to be 30° off to give this much."""


class LoneElements(NamedTuple):
    """What a table's columns say about arms without a QWP."""

    by_arm: dict[int, ElementName]
    """The HWP or polarizer of each arm that has angles for it, and none for a QWP."""
    angles_deg: dict[str, Floats]
    """The columns of angles. An export keeps them, so that it says the same."""


def linear_arms(axes: Floats) -> list[int]:
    """Return the arms whose (trials, arms, 3) axes hold no more circular part than a flawed HWP gives."""
    return np.flatnonzero(np.abs(axes[..., 1]).max(axis=0, initial=0.0) < _MOST_TRACE).tolist()

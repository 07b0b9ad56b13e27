"""Where to put the elements during a calibration, in an order that keeps the moves short."""

import itertools
import math
from collections.abc import Iterable

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.elements import Angles, Vector

__all__ = ["EXTINCTIONS", "Angles", "extinctions", "survey"]

EXTINCTIONS = 8
"""How many settings `extinctions` gives."""

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def survey(settings: int, start: Angles, passes: int = 1) -> list[Angles]:
    """Return angles spread evenly over half a turn of each mount, which serve whatever the zeros are.

    In several `passes`, each over the whole range, a slow drift of the light no longer follows the angles.
    It then shows as scatter, where in one pass the fit would take much of it for a flaw of the optics.
    """
    lows = _half_turn_around(start)
    # The first mount takes even steps, and the others irrational ones, so that no two move in step.
    strides = [_GOLDEN_RATIO ** (1 / root) for root in range(1, len(start))]
    shares = [
        ((index + 0.5) / settings, *(index * stride % 1 for stride in strides)) for index in range(settings)
    ]
    lattice = [tuple(low + 180 * part for low, part in zip(lows, share, strict=True)) for share in shares]
    path = [start]
    for first in range(passes):
        path += _tour(lattice[first::passes], path[-1])
    return path[1:]


def extinctions(analyser: Analyser, input_bloch: Vector, start: Angles) -> list[Angles]:
    """Return angles that send as much of the input as can be to one port, four for each port.

    Leakage shows there against no other light. It decides how pure a state seems, and a survey alone
    would leave it the least certain part of the calibration.
    """
    corners = itertools.product(*((low + 45, low + 135) for low in _half_turn_around(start)))
    nearby = list(itertools.islice(itertools.cycle(corners), EXTINCTIONS // 2))
    opposite = [-component for component in input_bloch]
    return _tour(
        [plate_angles(analyser, axis, near) for axis in (input_bloch, opposite) for near in nearby], start
    )


def _half_turn_around(start: Angles) -> Angles:
    """Return where the half turns begin that are centred on the mounts, as far as [0, 360) allows."""
    return tuple(min(max(angle - 90, 0.0), 180.0) for angle in start)


def _tour(settings: Iterable[Angles], start: Angles) -> list[Angles]:
    """Go always to the nearest setting not yet visited."""
    left, tour = list(settings), [start]
    while left:
        tour.append(min(left, key=lambda angles: math.dist(angles, tour[-1])))
        left.remove(tour[-1])
    return tour[1:]

"""Where to put the plates during a calibration, in an order that keeps the moves short."""

import math
from collections.abc import Iterable

from calibration.analyser import Analyser, Vector
from calibration.angles import plate_angles

Angles = tuple[float, float]
"""Mount readings of the QWP and the HWP."""

EXTINCTIONS = 8
"""How many settings `extinctions` gives."""

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def survey(settings: int, start: Angles, passes: int = 1) -> list[Angles]:
    """Return angles spread evenly over half a turn of each plate, which serve whatever the zeros are.

    In several `passes`, each over the whole range, a slow drift of the light no longer follows the angles.
    It then shows as scatter, where in one pass the fit would take much of it for a flaw of the plates.
    """
    qwp_low, hwp_low = _half_turn_around(start)
    lattice = [
        (qwp_low + 180 * (index + 0.5) / settings, hwp_low + 180 * (index * _GOLDEN_RATIO % 1))
        for index in range(settings)
    ]
    path = [start]
    for first in range(passes):
        path += _tour(lattice[first::passes], path[-1])
    return path[1:]


def extinctions(analyser: Analyser, input_bloch: Vector, start: Angles) -> list[Angles]:
    """Return angles that send all the input to one port, four for each port.

    Leakage shows there against no other light. It decides how pure a state seems, and a survey alone
    would leave it the least certain part of the calibration.
    """
    qwp_low, hwp_low = _half_turn_around(start)
    corners = [(qwp_low + qwp, hwp_low + hwp) for qwp in (45, 135) for hwp in (45, 135)]
    opposite = [-component for component in input_bloch]
    return _tour(
        [plate_angles(analyser, axis, near) for axis in (input_bloch, opposite) for near in corners], start
    )


def _half_turn_around(start: Angles) -> Angles:
    """Return where the half turns begin that are centred on the mounts, as far as [0, 360) allows."""
    qwp_low, hwp_low = (min(max(angle - 90, 0.0), 180.0) for angle in start)
    return qwp_low, hwp_low


def _tour(settings: Iterable[Angles], start: Angles) -> list[Angles]:
    """Go always to the nearest setting not yet visited."""
    left, tour = list(settings), [start]
    while left:
        tour.append(min(left, key=lambda angles: math.dist(angles, tour[-1])))
        left.remove(tour[-1])
    return tour[1:]

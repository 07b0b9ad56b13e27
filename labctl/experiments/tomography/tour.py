"""Order a round of settings for the least travel."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.elements import Angles
from labctl.base.arrays import Floats
from labctl.bench.travel import TravelTime

_TOURS_KEPT = 40


class Stop(NamedTuple):
    """A setting on a tour."""

    axes: Floats
    angles_deg: tuple[Angles, ...]
    """For each arm, the readings of its mounts."""


class _Tour(NamedTuple):
    seconds: float
    left: frozenset[int]
    stops: tuple[Stop, ...]


def quickest_tour(
    settings: Floats,
    analysers: Sequence[Analyser],
    either_sign: Sequence[bool],
    start_deg: tuple[Angles, ...],
    travel: TravelTime,
) -> list[Stop]:
    """Return the (settings, arms, 3) axes in a quick order, found by beam search.

    An arm with a detector on both ports measures the same on the opposite axis, so it may take `either_sign`.
    """

    @functools.cache
    def reach(arm: int, axis: tuple[float, ...], near: Angles) -> Angles:
        return tuple(round(angle, 9) for angle in plate_angles(analysers[arm], axis, near))

    signs = np.array(list(itertools.product(*[(1.0, -1.0)[: 1 + either] for either in either_sign])))
    variants = settings[:, None] * signs[:, :, None] + 0.0
    keys = [[list(map(tuple, axes)) for axes in each] for each in variants.tolist()]
    tours = [_Tour(0.0, frozenset(range(len(settings))), (Stop(settings[0], start_deg),))]
    for _ in settings:
        steps = [
            (tour, index, sign, tuple(map(reach, range(len(axes)), axes, tour.stops[-1].angles_deg)))
            for tour in tours
            for index in tour.left
            for sign, axes in enumerate(keys[index])
        ]
        there_deg = np.array([sum(angles_deg, ()) for *_, angles_deg in steps])
        here_deg = np.array([sum(tour.stops[-1].angles_deg, ()) for tour, *_ in steps])
        totals_s = travel.seconds(there_deg - here_deg) + [tour.seconds for tour, *_ in steps]
        best: dict[object, _Tour] = {}
        for place in np.argsort(totals_s, kind="stable"):
            tour, index, sign, angles_deg = steps[place]
            left, stop = tour.left - {index}, Stop(variants[index, sign], angles_deg)
            best.setdefault((left, angles_deg), _Tour(totals_s[place], left, (*tour.stops, stop)))
            if len(best) == _TOURS_KEPT:
                break
        tours = list(best.values())
    return list(tours[0].stops[1:])

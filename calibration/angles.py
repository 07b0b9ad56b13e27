"""From a wanted Bloch axis to mount readings, for each list of elements.

As in `calibration.elements`, a vector is (z + ix, y) and an element at θ is its axis e^(2iθ).
"""

import cmath
import math
from collections.abc import Iterable

import numpy as np

from calibration import two_plates
from calibration.analyser import Analyser
from calibration.any_elements import all_readings, soonest_readings
from calibration.arrays import Floats
from calibration.elements import Angles, MountedOptics, Plate, retard
from calibration.two_plates import SAME_AXIS, Axes, Point, Task

_H: Point = (1 + 0j, 0.0)
_NO_LINEAR_PART = 1e-12


def plate_angles(analyser: Analyser, axis: Iterable[float], near: Angles | None = None) -> Angles:
    """Return the readings of an analyser's `mounts` at which it transmits a Bloch axis.

    Of all equivalent settings this is the soonest reached from `near` (by default zeros), by mounts that
    turn together and never cross from 360 to 0. An axis out of reach gives the nearest that is not.
    """
    if not analyser.mounts:
        return ()
    near = (0.0,) * len(analyser.order) if near is None else near
    target, qwp, hwp = _direction(axis), analyser.qwp, analyser.hwp
    if not analyser.has_short_form:
        return soonest_readings(analyser, target, _H, near)
    if analyser.polarizer:
        solutions = _with_polarizer(qwp, target, _axes_at(analyser, near))
    elif not (qwp and hwp and qwp.retardance_deg == 90 and hwp.retardance_deg == 180):
        solutions = _with_plates(analyser, target, _H, _axes_at(analyser, near))
    elif abs(target[0]) < _NO_LINEAR_PART:
        solutions = _circular_solutions(analyser.order[0] == "qwp", target[1], _axes_at(analyser, near))
    else:
        solutions = _ideal_solutions(analyser.order[0] == "qwp", target)
    return _soonest(analyser, solutions, near)


def every_way_to(analyser: Analyser, axes: Iterable[Iterable[float]], near: Angles) -> Floats:
    """Return rows of all the readings that select one of these axes, for an analyser with retarders."""
    return np.vstack([all_readings(analyser, _direction(axis), _H, near) for axis in axes])


def angles_between(
    plates: MountedOptics, start: Iterable[float], end: Iterable[float], near: Angles | None
) -> Angles:
    """Return the readings at which elements turn one direction to another, or as near to it as they can."""
    near = (0.0,) * len(plates.order) if near is None else near
    if plates.further:
        return soonest_readings(plates, _direction(start), _direction(end), near)
    solutions = _with_plates(plates, _direction(start), _direction(end), _axes_at(plates, near))
    return _soonest(plates, solutions, near)


def _direction(vector: Iterable[float]) -> Point:
    x, y, z = map(float, vector)
    length = math.hypot(x, y, z)
    if not 0 < length < math.inf:
        raise ValueError(f"the axis ({x}, {y}, {z}) has no direction")
    return complex(z, x) / length, y / length


def _axes_at(optics: MountedOptics, readings_deg: Angles) -> Axes:
    elements = optics.turning.values()
    return tuple(each.axis_at(reading) for each, reading in zip(elements, readings_deg, strict=True))


def _soonest(optics: MountedOptics, solutions: Iterable[Axes], near: Angles) -> Angles:
    best, least = near, math.inf
    for axes in solutions:
        readings, longest, total = [], 0.0, 0.0
        for element, axis, near_deg in zip(optics.turning.values(), axes, near, strict=True):
            readings.append(reading_deg := element.reading_deg(axis, near_deg))
            total += (travel := abs(reading_deg - near_deg))
            longest = travel if travel > longest else longest
        # The longest move sets the time, and the others only break ties.
        if (cost := longest + 1e-6 * total) < least:
            best, least = tuple(readings), cost
    return best


def _with_plates(optics: MountedOptics, start: Point, end: Point, now: Axes) -> list[Axes]:
    retardances_rad = [math.radians(plate.retardance_deg) for plate in optics.plates.values()]
    if len(retardances_rad) == 1:
        return _with_one_plate(retardances_rad[0], start, end, now[0])
    qwp_rad, hwp_rad = retardances_rad
    forwards = optics.order[0] == "hwp"
    task = Task(start, end, qwp_rad, hwp_rad) if forwards else Task(end, start, -qwp_rad, -hwp_rad)
    return two_plates.solutions(task, now[1])


def _with_one_plate(retardance_rad: float, start: Point, end: Point, now: complex) -> list[Axes]:
    """Return the axes n that bring the start nearest to the end.

    The overlap of the two is a constant plus Re(c1·n + c2·n²), which is stationary at a quartic's roots.
    """
    c1 = -1j * math.sin(retardance_rad) * (start[1] * end[0] - end[1] * start[0]).conjugate()
    c2 = (1 - math.cos(retardance_rad)) / 2 * (start[0] * end[0]).conjugate()
    quartic = np.array([2 * c2, c1, 0, -c1.conjugate(), -2 * c2.conjugate()])
    roots = np.roots(np.where(abs(quartic) < _NO_LINEAR_PART, 0, quartic)).tolist()
    misses = {}
    for axis in now, *(root / abs(root) for root in roots if root):
        linear, circular = retard(*start, axis, retardance_rad)
        misses[axis] = math.hypot(abs(linear - end[0]), circular - end[1])
    return [(axis,) for axis, miss in misses.items() if miss <= min(misses.values()) + SAME_AXIS]


def _with_polarizer(qwp: Plate | None, target: Point, now: Axes) -> list[Axes]:
    """Let any QWP make the target as linear as it can, and turn the polarizer to what comes out."""
    linear, circular = target
    if qwp is None:
        return [now if abs(linear) < _NO_LINEAR_PART else (linear,)]
    retardance_rad = math.radians(qwp.retardance_deg)
    if abs(linear) < _NO_LINEAR_PART:
        # Any angle of the QWP will do if the polarizer follows it, so each closes half of the gap.
        gap = cmath.phase(now[1] * retard(*target, now[0], retardance_rad)[0].conjugate())
        turns = 0.0, gap, gap / 2, (gap - math.copysign(math.tau, gap)) / 2
        qwp_axes = [now[0] * cmath.rect(1.0, turn) for turn in turns]
    else:
        sine = -circular / (math.tan(retardance_rad) * abs(linear))
        across = math.asin(max(-1.0, min(1.0, sine)))
        qwp_axes = [cmath.rect(1.0, cmath.phase(linear) - turn) for turn in (across, math.pi - across)]
    return [(axis, retard(*target, axis, retardance_rad)[0]) for axis in qwp_axes]


def _ideal_solutions(qwp_first: bool, target: Point) -> list[Axes]:
    """Return the four solutions for exact quarter and half waves."""
    linear, circular = target
    solutions: list[Axes] = []
    for size in abs(linear), -abs(linear):
        azimuth, ellipticity = linear / size, complex(size, -circular)
        hwp_axis = cmath.sqrt(azimuth * ellipticity)
        qwp_axis = azimuth if qwp_first else ellipticity
        solutions += (qwp_axis, hwp_axis), (qwp_axis, -hwp_axis)
    return solutions


def _circular_solutions(qwp_first: bool, circular: float, now: Axes) -> list[Axes]:
    """Return the nearest of the endless solutions for R or L, which ideal plates reach at any HWP angle."""
    qwp_axis, hwp_axis = now
    if not qwp_first:
        return [(-1j * circular, hwp_axis)]
    # The QWP must follow twice the HWP's angle, so each closes the gap by moving a third of it.
    gap = cmath.phase(qwp_axis / (1j * circular * hwp_axis**2))
    turns = 0.0, gap / 3, (gap - math.copysign(math.tau, gap)) / 3
    return [(1j * circular * axis**2, axis) for axis in (hwp_axis * cmath.rect(1.0, turn) for turn in turns)]

"""How two waveplates of any retardance turn one polarization into another.

Whichever plate comes first, the task has one form: the HWP turns a `start` vector to a midpoint, and
the QWP must turn that midpoint to an `end` vector. With the QWP first, the light runs backwards. As in
`calibration.elements`, a vector is (z + ix, y) and a plate at θ is its axis e^(2iθ).
"""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from calibration.elements import retard

Point = tuple[complex, float]
Axes = tuple[complex, ...]
"""The axes of some elements, in the order of their mounts."""

SAME_AXIS = 1e-6
"""Axes nearer than this, in radians, are equally good. A double root is found only to about 1e-8."""


class Task(NamedTuple):
    """What the plates must do, and their retardances: negative if the light runs backwards."""

    start: Point
    end: Point
    qwp_rad: float
    hwp_rad: float

    def miss(self, qwp_axis: complex, midpoint: Point) -> float:
        """Return how far from the end the QWP leaves this midpoint."""
        linear, circular = retard(*midpoint, qwp_axis, self.qwp_rad)
        return math.hypot(abs(linear - self.end[0]), circular - self.end[1])


def solutions(task: Task, hwp_now: complex) -> list[Axes]:
    """Return the (QWP, HWP) axes of every exact solution or, if there is none, of every nearest miss."""
    tries = []
    for hwp_axis in *_hwp_axes(task), hwp_now:
        midpoint = retard(*task.start, hwp_axis, task.hwp_rad)
        tries += [(task.miss(axis, midpoint), axis, hwp_axis) for axis in _qwp_axes(task, midpoint)]
    if min(miss for miss, _, _ in tries) > SAME_AXIS:
        tries = [_approach(task, qwp_axis, hwp_axis) for _, qwp_axis, hwp_axis in tries]
    good_enough = min(miss for miss, _, _ in tries) + SAME_AXIS
    return [(qwp_axis, hwp_axis) for miss, qwp_axis, hwp_axis in tries if miss <= good_enough]


def _hwp_axes(task: Task) -> list[complex]:
    """Return the HWP axes from whose midpoint the QWP can reach the end, or comes close.

    A plate of retardance δ can turn (W, w) to (E, e) if and only if
    (1 + cos δ)(1 − Re ĒW) = w² + e² + (1 − cos δ)·w·e. This is a quartic in the HWP's axis n.
    """
    (start, start_y), (end, end_y) = task.start, task.end
    cos, sin, cos_qwp = math.cos(task.hwp_rad), math.sin(task.hwp_rad), math.cos(task.qwp_rad)
    # The midpoint has w = w0 + 2 Re(w1·n), and the condition is c0 + 2 Re(c1·n + c2·n²) = 0.
    w0, w1 = cos * start_y, 0.5j * sin * start.conjugate()
    weight, cross = (1 + cos_qwp) * end.conjugate(), (1 - cos_qwp) * end_y
    c2 = weight * (1 - cos) / 4 * start.conjugate() + w1 * w1
    c1 = -0.5j * weight * sin * start_y + (2 * w0 + cross) * w1
    c0 = (weight * start).real * (1 + cos) / 2 - 1 - cos_qwp + w0 * (w0 + cross) + 2 * abs(w1) ** 2 + end_y**2
    if abs(c2) < 1e-12:
        c2 = 1e-12
    companion = np.eye(4, k=-1, dtype=complex)
    companion[0] = -c1 / c2, -c0 / c2, -c1.conjugate() / c2, -c2.conjugate() / c2
    return [cmath.rect(1.0, cmath.phase(root)) for root in np.linalg.eigvals(companion).tolist()]


def _qwp_axes(task: Task, midpoint: Point) -> Iterator[complex]:
    """Yield the QWP axes that may turn the midpoint to the end.

    Rodrigues' formula, end − midpoint = tan(δ/2)·axis × (end + midpoint), gives the axis from its
    linear or from its circular part. The better conditioned of the two is used.
    """
    (linear, circular), (end, end_y) = midpoint, task.end
    tangent = math.tan(task.qwp_rad / 2)
    if abs(end_y + circular) > 1e-2 * abs(end + linear):
        yield cmath.rect(1.0, cmath.phase(1j * (end - linear) * (end_y + circular) * tangent))
    else:
        sine = (end_y - circular) / (tangent * abs(end + linear) or 1e-300)
        across = math.asin(max(-1.0, min(1.0, sine)))
        for turn in across, math.pi - across:
            yield cmath.rect(1.0, cmath.phase(end + linear) - turn)


def _approach(task: Task, qwp_axis: complex, hwp_axis: complex) -> tuple[float, complex, complex]:
    """Turn both plates to the nearest local best by Newton's method. Return the miss and the axes."""
    for _ in range(40):
        # The overlap to maximise is (end, turned back by the QWP) · (start, turned by the HWP).
        back, back1, back2 = _path(task.end, qwp_axis, -task.qwp_rad)
        forth, forth1, forth2 = _path(task.start, hwp_axis, task.hwp_rad)
        slope_q, slope_h = _dot(back1, forth), _dot(back, forth1)
        qq, qh, hh = -_dot(back2, forth), -_dot(back1, forth1), -_dot(back, forth2)
        # Enough damping to go uphill, by at most half a radian.
        least_curvature = (qq + hh) / 2 - math.hypot((qq - hh) / 2, qh)
        damping = max(0.0, -least_curvature) + 1e-12
        while True:
            determinant = (qq + damping) * (hh + damping) - qh * qh
            step_q = ((hh + damping) * slope_q - qh * slope_h) / determinant
            step_h = ((qq + damping) * slope_h - qh * slope_q) / determinant
            step = math.hypot(step_q, step_h)
            if step <= 0.5:
                break
            damping += (damping + least_curvature) * 2 * step
        qwp_axis *= cmath.rect(1.0, step_q)
        hwp_axis *= cmath.rect(1.0, step_h)
        if step < 1e-4:
            break
    return task.miss(qwp_axis, retard(*task.start, hwp_axis, task.hwp_rad)), qwp_axis, hwp_axis


def _path(point: Point, plate_axis: complex, retardance_rad: float) -> tuple[Point, Point, Point]:
    """Return where a plate turns a point, and two derivatives by the phase of the plate's axis."""
    linear, circular = point
    cos, sin = math.cos(retardance_rad), math.sin(retardance_rad)
    once, twice = -1j * sin * circular * plate_axis, (1 - cos) / 2 * linear.conjugate() * plate_axis**2
    swing = sin * linear / plate_axis
    return (
        ((1 + cos) / 2 * linear + once + twice, cos * circular + swing.imag),
        (1j * (once + 2 * twice), -swing.real),
        (-once - 4 * twice, -swing.imag),
    )


def _dot(first: Point, second: Point) -> float:
    return (first[0] * second[0].conjugate()).real + first[1] * second[1]

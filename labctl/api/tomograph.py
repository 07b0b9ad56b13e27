"""The adaptive method alone, by ask and tell, for labs that have their own hardware code."""

import math

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import IDEAL_PORTS, setting_operators
from labctl.designs import make_design
from labctl.designs.protocol import Design
from labctl.inference.estimate import Estimate
from labctl.inference.observations import observe
from labctl.inference.tracker import Tracker

_LENGTH_TOLERANCE = 0.02  # allows components typed to two digits
_SMALLEST_BLOCK = 1e-6  # the best axis is the same for any smaller one, whose arithmetic can overflow


class Tomograph:
    """Chooses measurement axes, and estimates the state from the counts that it is told.

    It assumes a perfect analyser with a detector on both ports, for one photon or (``arms=2``) for each
    photon of a pair. `design` is a name such as "aif", "ahs", "xyz" or "urs", or a `Design` of your own.
    """

    def __init__(self, design: str | Design = "aif", *, seed: int | None = None, arms: int = 1) -> None:
        if arms not in (1, 2):
            raise InputError(f"arms must be 1 or 2, not {arms!r}.")
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.") from None
        self._arms = int(arms)
        self._design = make_design(design, rng)
        self._tracker = Tracker((IDEAL_PORTS,) * self._arms)

    def ask(self, photons: float = 1) -> Floats:
        """Return the unit Bloch axis on which to count the next photons; for pairs, one row per arm."""
        try:
            block = max(float(photons), _SMALLEST_BLOCK) if 0 < photons < math.inf else 0.0
        except (TypeError, ValueError):
            block = 0.0
        if not block:
            raise InputError(f"photons must be a positive number, not {photons!r}.")
        axes = np.asarray(self._design.choose(self._tracker, block), dtype=float)
        return axes.reshape(3) if self._arms == 1 else axes

    def tell(self, axis: ArrayLike, plus: float, minus: float) -> None:
        """Record the counts along and against a unit axis, which need not be the one asked for."""
        if self._arms != 1:
            raise InputError("This tomograph is for pairs: call tell_pair(axes, tt, tr, rt, rr).")
        self._tracker.add_ideal(*_unit(axis), _count("plus", plus), _count("minus", minus))
        self._tracker.settings += 1

    def tell_pair(self, axes: ArrayLike, tt: float, tr: float, rt: float, rr: float) -> None:
        """Record coincidences on one axis per arm; t is along the axis, r against it, first arm first."""
        if self._arms != 2:
            raise InputError("This tomograph is for one photon: make it with arms=2 to count pairs.")
        rows = np.asarray(axes, dtype=object)
        if rows.shape != (2, 3):
            raise InputError(f"axes must be two vectors (x, y, z), one for each arm, not {axes!r}.")
        operators = setting_operators([[_unit(axis) for axis in rows.tolist()]], self._tracker.ports)
        counts = [_count("tt", tt), _count("tr", tr), _count("rt", rt), _count("rr", rr)]
        self._tracker.add(observe([counts], operators))
        self._tracker.settings += 1

    def estimate(self, estimator: str = "mle") -> Estimate:
        """Return the "mle", "hedged" or "bayes" estimate from everything told so far."""
        return Estimate(self._tracker.observations, estimator)


def _unit(axis: ArrayLike) -> tuple[float, float, float]:
    try:
        x, y, z = np.asarray(axis).tolist()  # hypot refuses complex numbers, which a cast would cut short
        length = math.hypot(x, y, z)
    except (TypeError, ValueError):
        raise InputError(f"An axis must be three numbers (x, y, z), not {axis!r}.") from None
    if not abs(length - 1) <= _LENGTH_TOLERANCE:
        raise InputError(f"The axis ({x:g}, {y:g}, {z:g}) has length {length:.4g}. Scale it to length 1.")
    return x / length, y / length, z / length


def _count(name: str, count: float) -> float:
    try:
        if 0 <= count < math.inf:
            return float(count)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a count of zero or more, not {count!r}. Do not subtract a background.")

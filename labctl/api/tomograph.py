"""The adaptive method alone, by ask and tell, for labs that have their own hardware code."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from calibration.analyser import AxisAnalyser
from calibration.tolerances import Tolerances
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import IDEAL_PORTS, setting_operators
from labctl.base.states import StateLike
from labctl.designs import make_design, steers_for_infidelity
from labctl.designs.protocol import Design
from labctl.inference.estimate import Estimate
from labctl.inference.model import Arm, Model
from labctl.inference.observations import observe
from labctl.inference.priors import with_optics
from labctl.inference.tracker import Tracker

if TYPE_CHECKING:
    from labctl.analysis.result import Result
    from labctl.api.own_bench import CalibrationSource, OwnBench

_LENGTH_TOLERANCE = 0.02  # allows components typed to two digits
_SMALLEST_BLOCK = 1e-6  # the best axis is the same for any smaller one, whose arithmetic can overflow


class Tomograph:
    """Chooses measurement axes, and estimates the state from the counts that it is told.

    It serves one photon or, with ``arms=2``, pairs. Each arm has a QWP, a HWP and a splitter, which are
    perfect unless a `calibration` describes them. `detectors` is 2 with a detector on both of the splitter's
    ports, and 1 with one on the transmitted port. `design` is a name such as "aif", or your own `Design`.
    """

    def __init__(
        self,
        design: str | Design = "aif",
        *,
        seed: int | None = None,
        arms: int = 1,
        calibration: CalibrationSource | None = None,
        detectors: int = 2,
    ) -> None:
        if detectors not in (1, 2):
            raise InputError(f"detectors must be 1 or 2, not {detectors!r}.")
        if arms not in (1, 2):
            raise InputError(f"arms must be 1 or 2, not {arms!r}.")
        try:
            rng = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.") from None
        self._arms = int(arms)
        self._design = make_design(design, rng)
        self._steered = steers_for_infidelity(design)
        self._detectors, self._calibration = int(detectors), calibration
        self._ideal = calibration is None and detectors == 2
        self._own_bench: OwnBench | None = None
        self._told_axes: list[Sequence[float]] = []
        self._tracker = (
            Tracker((IDEAL_PORTS,) * self._arms) if self._ideal else self._bench.model.new_tracker()
        )

    @property
    def _bench(self) -> OwnBench:
        if self._own_bench is None:  # a perfect analyser needs it only for angles
            from labctl.api.own_bench import OwnBench

            self._own_bench = OwnBench(self._arms, self._detectors, self._calibration)
        return self._own_bench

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

    def angles_deg(self, axis: ArrayLike) -> dict[str, float]:
        """Return the mount readings that select an axis, as {"qwp": ..., "hwp": ...}.

        For pairs, give one axis per arm; the keys then start with "arm1." and "arm2.". Of all equivalent
        readings, these are the nearest to the last ones.
        """
        return self._bench.angles_deg(self._axes(axis))

    def tell(
        self,
        axis: ArrayLike,
        plus: float,
        minus: float | None = None,
        *,
        seconds: float | None = None,
        angles_deg: Mapping[str, float] | None = None,
    ) -> None:
        """Record the counts along and against a unit axis, which need not be the one asked for.

        With one detector there is no `minus`, and the gate's `seconds` are needed. `angles_deg` are the
        readings at which the mounts really stood, if they differ from those of the method `angles_deg`.
        """
        if self._arms != 1:
            raise InputError("This tomograph is for pairs: call tell_pair(axes, tt, tr, rt, rr).")
        if self._ideal and angles_deg is None:
            self._tracker.add_ideal(*(unit := _unit(axis)), _count("plus", plus), _count("minus", minus))
            self._told_axes.append(unit)
            self._tracker.settings += 1
        else:
            self._tell(self._axes(axis), {"plus": plus, "minus": minus}, seconds, angles_deg)

    def tell_pair(
        self,
        axes: ArrayLike,
        tt: float,
        tr: float | None = None,
        rt: float | None = None,
        rr: float | None = None,
        *,
        seconds: float | None = None,
        angles_deg: Mapping[str, float] | None = None,
    ) -> None:
        """Record coincidences on one axis per arm; t is along the axis, r against it, first arm first.

        With one detector on each arm, give `tt` and `seconds` alone.
        """
        if self._arms != 2:
            raise InputError("This tomograph is for one photon: make it with arms=2 to count pairs.")
        self._tell(self._axes(axes), {"tt": tt, "tr": tr, "rt": rt, "rr": rr}, seconds, angles_deg)

    def estimate(self, estimator: str = "mle") -> Estimate:
        """Return the "mle", "hedged" or "bayes" estimate from everything told so far."""
        if not self._ideal:
            self._bench.check_sees_everything()
        return self._estimate(estimator)

    def result(self, estimator: str = "mle", target: StateLike | None = None) -> Result:
        """Return what `labctl.run` would: the estimate, its figures of merit, a test of fit and warnings."""
        axes = np.reshape(self._told_axes, (-1, self._arms, 3))
        return self._bench.result(self._estimate(estimator), target, self._tracker.observations, axes)

    def _estimate(self, estimator: str) -> Estimate:
        if self._ideal:
            return Estimate(self._told(), estimator, steered=self._steered)
        return self._bench.estimate(estimator, steered=self._steered)

    def _told(self) -> Model:
        """Return the model of a perfect analyser, with the flaws that could explain a poor fit."""
        axes = np.reshape(self._told_axes, (-1, self._arms, 3))
        arms = [Arm(f"arm{arm + 1}", AxisAnalyser(), axes[:, arm], 2) for arm in range(self._arms)]
        model = Model(self._tracker.observations, arms, times_s=np.arange(len(axes), dtype=float))
        return with_optics(model, Tolerances(), exact=True)

    def _axes(self, axes: ArrayLike) -> list[tuple[float, float, float]]:
        if self._arms == 1:
            return [_unit(axes)]
        rows = np.asarray(axes, dtype=object)
        if rows.shape != (2, 3):
            raise InputError(f"axes must be two vectors (x, y, z), one for each arm, not {axes!r}.")
        return [_unit(axis) for axis in rows.tolist()]

    def _tell(
        self,
        axes: list[tuple[float, float, float]],
        by_port: Mapping[str, float | None],
        seconds: float | None,
        angles_deg: Mapping[str, float] | None,
    ) -> None:
        names = list(by_port)[: self._detectors**self._arms]
        if surplus := [name for name, count in by_port.items() if name not in names and count is not None]:
            raise InputError(
                f"With detectors=1 nothing counts {surplus[0]}. Leave it out, and give seconds=."
            )
        counts = [_count(name, by_port[name]) for name in names]
        selected = np.array(axes) if angles_deg is None else self._bench.axes_at(angles_deg)
        if self._ideal:
            self._tracker.add(observe([counts], setting_operators([selected], self._tracker.ports)))
        else:
            self._tracker.add(self._bench.add(axes, counts, seconds, angles_deg))
        self._told_axes += selected.tolist()
        self._tracker.settings += 1


def _unit(axis: ArrayLike) -> tuple[float, float, float]:
    try:
        x, y, z = np.asarray(axis).tolist()  # hypot refuses complex numbers, which a cast would cut short
        length = math.hypot(x, y, z)
    except (TypeError, ValueError):
        raise InputError(f"An axis must be three numbers (x, y, z), not {axis!r}.") from None
    if not abs(length - 1) <= _LENGTH_TOLERANCE:
        raise InputError(f"The axis ({x:g}, {y:g}, {z:g}) has length {length:.4g}. Scale it to length 1.")
    return x / length, y / length, z / length


def _count(name: str, count: float | None) -> float:
    try:
        if count is not None and 0 <= count < math.inf:
            return float(count)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a count of zero or more, not {count!r}. Do not subtract a background.")

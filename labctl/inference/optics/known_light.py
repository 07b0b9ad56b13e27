"""The model of a calibration's readings, and its fit with errors that cover any misfit.

The light may differ from gate to gate, so it is folded into the operators. What is left for the model's state
is nothing: it is known, and only the blocks are fitted.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibration.analyser import Analyser
from calibration.detectors import left_by_accidentals
from calibration.errors import CalibrationError
from calibration.readings import SweepReadings
from calibration.tolerances import Tolerances, cannot_be_negative
from calibration.uncertainty import FitQuality
from labctl.base.arrays import Floats
from labctl.inference.chi_square import chi_square_tail
from labctl.inference.fit import HEDGE
from labctl.inference.joint import Fit, Point, chi_square, fit
from labctl.inference.model import Arm, Block, Key, Model
from labctl.inference.observations import observe
from labctl.inference.priors import parameter_key, with_window

Values = Mapping[str, Any]
"""Parameters by name. Each is a number, or a column with a row for each of several variants."""
Shares = Callable[[Values], Floats]
"""Gives the (variants, gates, ports) shares of the light that are counted, if some parameters change."""

ANY_ANGLE_DEG, ANY_EFFICIENCY = 30.0, 10.0
"""Priors too wide to matter."""

_ARM = "calibrated"
_ANY_LOG_BRIGHTNESS = 10.0
_LEAST_EFFICIENCY = 1e-3
_MISFIT_P_VALUE = 1e-3
_MISFIT_SCALE = 1.5  # any real bench misfits a little at millions of photons, and the wider errors cover that
_MOST_ROUNDS, _SAME_VARIANCE, _SETTLED = 12, 0.03, 1e-3


@dataclass(frozen=True)
class _IlluminatedOptics:
    parameters: Mapping[str, float]
    shares: Shares
    controls = ()

    def operators(self, controls: Floats, changes: Values) -> Floats:
        return np.multiply.outer(self.shares(changes), [1.0, 0.0, 0.0, 0.0])


def key_of(parameter: str) -> Key:
    """Return the model's key for a parameter."""
    return parameter_key(_ARM, parameter)


def unknown(name: str, stds: Mapping[str, float]) -> Block:
    """Return a block of independent parameters, given the standard deviation of each one's prior."""
    return Block(name, dict(zip(map(key_of, stds), np.diag(list(stds.values())), strict=True)))


def model_of(
    readings: SweepReadings,
    shares: Shares,
    start: Mapping[str, float],
    blocks: Sequence[Block],
    detectors: Analyser | None = None,
) -> Model:
    """Return the model whose blocks change the parameters from `start`, the middles of their priors.

    The brightness is never assumed. With several detectors each gate has its own, so drift does no harm. With
    one, each sweep has its own. The dark rates and dead times are those of `detectors`.
    """
    exposure = readings.offered * np.ones(readings.ports)
    background = readings.accidentals(detectors.dark_hz if detectors else ())
    window = readings.sweeps[-1].window  # the sweeps share a counter, and so the error of its window
    gains, backgrounds = {}, {}
    if detectors and readings.counted:
        live = readings.live(detectors)
        exposure = exposure * live
        for name, port in zip(detectors.detector_names, np.eye(readings.ports), strict=False):
            gains[key_of(f"{name}_dead_time_ns")] = -1e-9 * port * readings.blinding / readings.seconds / live
            backgrounds[key_of(f"{name}_dark_hz")] = port * live * readings.seconds
        if readings.heralded:  # dark counts reach coincidences only as accidentals
            declared_ns = np.array(detectors.dead_time_ns[: readings.ports])
            usual_ns = np.where(declared_ns, declared_ns, Tolerances().dead_time_ns)
            for singles in readings.singles, readings.offered:
                exposure *= left_by_accidentals(singles, readings.seconds, usual_ns, window.effective_ns)
        else:
            background = live * readings.seconds * detectors.dark_hz[: readings.ports]
    sweeps = (readings.sweep_index[:, None] == np.unique(readings.sweep_index[readings.lit])).astype(float)
    if readings.ports == 1 and sweeps.shape[1] > 1:
        rough_levels = np.abs(readings.values[:, 0]) @ sweeps / (exposure[:, 0] @ sweeps)
        exposure = exposure * np.where(readings.lit, sweeps @ rough_levels, 1.0)[:, None]
        blocks = [*blocks, Block("brightness", gains=_ANY_LOG_BRIGHTNESS * sweeps[:, None, 1:])]
    arm = Arm(_ARM, _IlluminatedOptics(start, shares), np.empty(0), readings.ports)
    data = observe(
        readings.values,
        np.zeros((*exposure.shape, 4)),  # the arm's replace them
        exposure=exposure,
        background=background,
        variance=readings.variance(readings.values),
        steady_source=readings.ports == 1,
    )
    room = {
        key_of(name): value - _LEAST_EFFICIENCY if name.endswith("_ratio") else value
        for name, value in start.items()
        if cannot_be_negative(name)
    }
    model = Model(data, [arm], blocks, gains, backgrounds, room, known=np.zeros(3))
    model = with_window(model, window if readings.heralded else None)
    return model if model.keys else model.with_nominal_operators()


def continued(model: Model, earlier: Fit | None, **limits: Any) -> Fit:
    """Fit a model, starting each block from the amounts and size of an earlier one of the same name."""
    amounts = [np.zeros(block.amounts) for block in model.blocks]
    sizes = [block.usual_size for block in model.blocks]
    names = [block.name for block in earlier.model.blocks] if earlier else []
    for number, block in enumerate(model.blocks):
        if earlier and block.name in names:
            place = names.index(block.name)
            amounts[number], sizes[number] = earlier.point.amounts[place], earlier.sizes[place]
    return fit(model, Fit(Point(model, amounts, None), sizes), **limits)


def with_variance(model: Model, variance: Floats) -> Model:
    """Return the model whose readings have these variances."""
    return replace(model, data=model.data._replace(variance=variance))


def variance_of(block: Block, found: Fit) -> Floats:
    """Return the variance that a block's gains would add to each gate at size 1, over that of the noise."""
    counts = found.point.counts
    return np.asarray((counts.whitened(counts.signal[..., None] * block.gains) ** 2).sum(axis=(1, 2)))


@dataclass(frozen=True)
class Solution:
    """The fit of some readings, whose variances were multiplied by `widening`."""

    readings: SweepReadings
    fit: Fit
    widening: float = 1.0

    @cached_property
    def values(self) -> dict[str, float]:
        """The fitted parameters."""
        start, changes = self.fit.model.arms[0].optics.parameters, self.fit.point.evaluation.changes
        return {name: start[name] + change for (_, name), change in changes.items() if name in start}

    def covariance_of(self, names: Sequence[str]) -> tuple[tuple[float, ...], ...]:
        """Return the covariance of some parameters, whatever the others may be."""
        return tuple(map(tuple, self.fit.parameter_covariance(list(map(key_of, names))).tolist()))

    def std(self, name: str) -> float:
        """Return a parameter's standard error."""
        return math.sqrt(self.covariance_of([name])[0][0])

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom. A parameter that its prior holds costs the readings none."""
        readings, found = self.readings, self.fit
        measured = (1 - found.covariance.diagonal()[found.shared] * found.precision).sum()
        return float(readings.values.size - (readings.lit.sum() if readings.ports > 1 else 1) - measured)

    @cached_property
    def reduced_chi_square(self) -> float:
        """Chi-square over the degrees of freedom, given the widened errors and any scatter."""
        found = self.fit
        blocks = zip(found.model.blocks, found.point.amounts, found.sizes, strict=True)
        local = [chi_square(a, b.correlations) / size**2 for b, a, size in blocks if b.places is not None]
        return float(found.point.gram[-1, -1] + sum(local)) / self.dof

    @cached_property
    def scatter_variances(self) -> dict[str, Floats]:
        """For each local block, the variance that it adds to each gate, over that of the noise."""
        blocks = zip(self.fit.model.blocks, self.fit.sizes, strict=True)
        return {b.name: size**2 * variance_of(b, self.fit) for b, size in blocks if b.places is not None}

    @cached_property
    def quality(self) -> FitQuality:
        """How well it describes the readings."""
        point, readings = self.fit.point, self.readings
        misses = point.design[:, -1] + (point.local.design @ point.local.amounts if point.local else 0.0)
        misses = misses.reshape(readings.values.shape)
        if readings.errors_known:
            misses = misses * np.sqrt(point.model.data.variance / readings.variance(point.counts.expected))
        sigmas = np.linalg.norm(misses, axis=1) / np.sqrt(1 + sum(self.scatter_variances.values()))
        residuals = tuple(
            np.copysign(sigmas / math.sqrt(max(readings.ports - 1, 1)), misses[:, 0]).round(2).tolist()
        )
        if not readings.errors_known:
            return FitQuality(None, round(self.dof), 1.0, residuals)
        total = self.reduced_chi_square * self.dof if point.local else float(sigmas @ sigmas)
        return FitQuality(total, round(self.dof), math.sqrt(self.widening), residuals)

    def misfit(self, likely_causes: str) -> list[str]:
        """Return a warning if the readings scatter about the fit by more than their noise."""
        total, dof, scale = self.quality.chi_square, self.quality.dof, self.quality.error_scale
        if total is None or scale < _MISFIT_SCALE or chi_square_tail(dof, total) > _MISFIT_P_VALUE:
            return []
        return [
            f"The readings scatter {scale:.1f} times as much as their noise explains (χ² = {total:.0f} for "
            f"{dof} degrees of freedom), and the errors were widened to match. "
            f"Likely causes: {likely_causes}."
        ]


def solve(
    readings: SweepReadings, model: Model, start: Fit | None = None, *, heavy_tails: bool = False
) -> Solution:
    """Fit a model, weighing the readings by the variances that it predicts, until those settle.

    For counts this is the Poisson maximum likelihood, but stays smooth where a port is dark. The variances
    are widened to cover a misfit, unless local blocks do that. With `heavy_tails`, blocks' sizes are learnt.
    """
    peak, found = float(readings.values.max()), start
    widening, least = (1.0, 1.0) if readings.errors_known else (1e-4 * peak, 1e-12 * peak)
    variance = readings.variance(start.point.counts.expected if start else readings.values, widening)
    for rounds in range(_MOST_ROUNDS):
        weighted = with_variance(model, variance)
        found = continued(weighted, found, weight=HEDGE if heavy_tails else 0.0, settled=_SETTLED)
        solution = Solution(readings, found, widening)
        if solution.dof < 0.9:
            raise CalibrationError(
                f"There are too few settings for this fit: {len(readings.values)}. Measure at more angles."
            )
        # Weights and fit can chase each other where a port is nearly dark. Shorter steps end that.
        step = min(1.0, 4 / (rounds + 1))
        if not found.local:
            widening = max(widening * solution.reduced_chi_square**step, least)
        ratios = readings.variance(found.point.counts.expected, widening) / variance
        if np.abs(np.log(ratios)).max() < _SAME_VARIANCE:
            break
        variance = variance * ratios**step
    if not solution.fit.converged:
        raise CalibrationError("The fit did not converge. Check that the light stayed the same throughout.")
    return solution

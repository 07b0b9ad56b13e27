"""Extend the fit of a sweep with the flaws of a rough bench, as far as its residuals ask for them.

A flaw that repeats becomes parameters of the analyser, under a prior of the size that the data suggest.
One that does not repeat becomes scatter, which changes the weights of the fit.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from calibration.analyser import Analyser
from calibration.arrays import Floats
from calibration.elements import label
from calibration.evidence import Finding, select, weigh
from calibration.harmonics import Harmonic
from calibration.readings import Readings
from calibration.regression import Solution, Unknown, regress
from calibration.scatter import Kind, Scatter
from calibration.suspects import FLICKER_TIMES_S, Suspect, flicker, suspects

Inputs = Callable[[Mapping[str, float]], Floats]
"""Gives the (sweeps, 3) input states for the values of the unknowns."""

_ROUGH_ODDS = 25.0
"""The Bayes factor that some flaw must reach before any is considered. One clean sweep in 100 does."""
_CREEP_WARNING_ODDS = 40.0
_FEWEST_DOF = 12
_MOST_GATES = 1000  # the work grows with the cube of their number
_REPEATING = ("angle", "coupling", "backlash")
_STEP = 1e-6
_FAR_TOO_LARGE = {"landing": 0.12, "throughput": 0.02, "flicker": 0.05}
_OUTLIER_SIGMAS = 5.0


class Fitted(NamedTuple):
    """An analyser, and the fit that gave it."""

    analyser: Analyser
    solution: Solution
    scatter: Scatter | None = None
    warnings: tuple[str, ...] = ()


class _Found(NamedTuple):
    suspect: Suspect
    finding: Finding

    @property
    def columns(self) -> Floats:
        return self.finding.size * self.suspect.effect.shapes[self.finding.shape]


def fit_unknowns(
    readings: Readings,
    start: Analyser,
    unknowns: Mapping[str, Unknown],
    inputs: Inputs,
    whitening: Floats | None = None,
    near: Mapping[str, float] | None = None,
) -> Fitted:
    """Fit these unknowns of an analyser and of the inputs, and no others."""

    def predict(values: dict[str, float], variance: Floats) -> Floats:
        return readings.expected(start.with_parameters(values), inputs(values), variance)

    solution = regress(readings, unknowns, predict, whitening=whitening, start=near)
    return Fitted(start.with_parameters(solution.values), solution)


def fit_rough(readings: Readings, start: Analyser, unknowns: Mapping[str, Unknown], inputs: Inputs) -> Fitted:
    """Fit the unknowns of a smooth analyser, and then whatever else the residuals ask for."""
    fitted = fit_unknowns(readings, start, unknowns, inputs)
    quality = fitted.solution.fit
    if quality.chi_square is None or quality.dof < _FEWEST_DOF or len(readings.values) > _MOST_GATES:
        return fitted
    linear = _Linear(readings, start, unknowns, inputs, fitted)
    signs = (weigh(each.effect, linear.residuals) for each in linear.suspects if not each.fine)
    if max(signs).log_odds < math.log(_ROUGH_ODDS):
        return _with_heralds_flicker(fitted, readings)
    # Backwards from all that is ordinary, since each flaw hides the others until it is allowed for.
    kept = {
        index: weigh(each.effect, linear.residuals)._replace(size=each.effect.usual_size)
        for index, each in enumerate(linear.suspects)
        if each.ordinary
    }
    for again in False, True:  # the smooth fit is too far off near dark ports to give the final weights
        if again:
            linear = _Linear(readings, start, unknowns, inputs, fitted)
        kept = select([each.effect for each in linear.suspects], linear.residuals, kept)
        found = [_Found(linear.suspects[index], finding) for index, finding in sorted(kept.items())]
        analyser, terms = _with_terms(start, found, readings.ports)
        near = fitted.solution.values
        fitted = fit_unknowns(
            readings, analyser, {**unknowns, **terms}, inputs, linear.whitening(found), near
        )
    scatter = _scatter(start, found, linear)
    warnings = (*_creep_warnings(found), *_scatter_warnings(scatter, fitted.solution))
    return _with_heralds_flicker(fitted._replace(scatter=scatter, warnings=warnings), readings)


class _Linear:
    """A fit to first order, with one residual for each lit gate, in units of its shot noise.

    `residuals` and the `suspects` hold only what the smooth analyser's unknowns could not absorb.
    """

    def __init__(
        self, readings: Readings, start: Analyser, unknowns: Mapping[str, Unknown], inputs: Inputs, at: Fitted
    ) -> None:
        self._readings, lit, values = readings, readings.lit, at.solution.values
        variance = readings.variance(
            readings.expected(at.analyser, inputs(values), readings.variance(readings.values))
        )
        shares, dark = readings.shares_and_dark(at.analyser, inputs(values))
        light, std = readings.light(shares, variance, dark), np.sqrt(variance)
        signal = (shares * light / std)[lit]
        # With two ports, the part of a gate that its own brightness cannot absorb.
        contrast = signal[:, ::-1] * [1, -1] + 1e-150 if readings.ports == 2 else np.ones_like(signal)
        self._contrast = contrast / np.linalg.norm(contrast, axis=1, keepdims=True)

        def rows(change: Floats) -> Floats:
            return np.asarray(((change / std)[lit] * self._contrast).sum(axis=1))

        def moved(analyser: Analyser, changed: Mapping[str, float]) -> Floats:
            new_shares, new_dark = readings.shares_and_dark(
                analyser.with_parameters(changed), inputs(changed)
            )
            return rows((new_shares - shares) * light + new_dark - dark)

        def slope(name: str, scale: float) -> Floats:
            return moved(at.analyser, {**values, name: values[name] + _STEP * scale}) / _STEP

        sweeps = readings.sweep_index[lit]
        self._brightness = (sweeps[:, None] == np.unique(sweeps)) * signal[:, :1] * (readings.ports == 1)
        slopes = np.column_stack([slope(name, each.prior_std) for name, each in unknowns.items()])
        offsets = [(values[name] - each.prior) / each.prior_std for name, each in unknowns.items()]
        misses = rows(readings.values - readings.best_fit(shares, variance, dark))
        misses += slopes @ offsets - moved(start, values)
        directions, strengths, _ = np.linalg.svd(np.hstack([slopes, self._brightness]), full_matrices=False)
        free = np.eye(len(misses)) - directions * (1 - 1 / np.hypot(1, strengths)) @ directions.T

        turns = {name: -slope(f"{name}_zero_deg", 1.0) for name in start.mounts}
        self._whole = list(suspects(readings, turns, signal * self._contrast))
        self.residuals = free @ misses
        self.suspects = [
            each._replace(effect=each.effect._replace(shapes=[free @ shape for shape in each.effect.shapes]))
            for each in self._whole
        ]

    def scattering(self, found: list[_Found]) -> list[_Found]:
        """Return the flaws that do not repeat, with their whole effect on the residuals."""
        whole = {each[:3]: each for each in self._whole}
        return [_Found(whole[s[:3]], finding) for s, finding in found if s.kind not in _REPEATING]

    def whitening(self, found: list[_Found]) -> Floats:
        """Return the matrix that makes the misses of all readings independent, given that scatter."""
        columns = np.hstack([self._brightness, *(each.columns for each in self.scattering(found))])
        variances, directions = np.linalg.eigh(columns @ columns.T)
        gates, ports = self._readings.values.shape
        spread = np.zeros((gates, ports, len(variances)))
        spread[self._readings.lit] = self._contrast[..., None] * directions[:, None]
        flat = spread.reshape(gates * ports, -1)
        return np.asarray(np.eye(len(flat)) - flat * (1 - 1 / np.sqrt(1 + variances.clip(min=0))) @ flat.T)


def _with_terms(analyser: Analyser, found: list[_Found], ports: int) -> tuple[Analyser, dict[str, Unknown]]:
    """Give an analyser the terms that repeat, all zero, and return their priors too.

    Two detectors show only the ratio of their couplings. The prior then stands for what they share.
    """
    priors: dict[str, Unknown] = {}
    series = {
        "angle": ["angle_error_deg"],
        "coupling": ["transmitted_coupling", "reflected_coupling"][:ports],
    }
    for suspect, finding in found:
        known = analyser.parameters
        for name in suspect.mounts:
            for field in series.get(suspect.kind, ()):
                terms = (*getattr(analyser.elements[name], field), Harmonic(suspect.order))
                analyser = analyser.with_element(name, **{field: terms})
            if suspect.kind == "backlash":
                analyser = analyser.with_element(name, backlash_deg=0.0)
        priors |= {name: Unknown(0.0, finding.size) for name in analyser.parameters if name not in known}
    return analyser, priors


def _scatter(analyser: Analyser, found: list[_Found], linear: _Linear) -> Scatter | None:
    def size(kind: Kind, mount: str | None = None) -> float:
        own = [each for each in found if each.suspect.kind == kind and mount in (None, *each.suspect.mounts)]
        return math.hypot(*(each.finding.size for each in own))

    landing_deg = tuple(size("landing", name) for name in analyser.mounts)
    scatter = Scatter(landing_deg if any(landing_deg) else (), size("throughput"), size("flicker"))
    if scatter == Scatter():
        return None
    excess: dict[Kind, float] = {"landing": 0.0, "throughput": 0.0, "flicker": 0.0}
    for each in linear.scattering(found):
        if (kind := each.suspect.kind) in ("landing", "throughput", "flicker"):
            excess[kind] += float(np.median((each.columns**2).sum(axis=1)))
        if kind == "flicker":
            scatter = replace(scatter, flicker_time_s=float(FLICKER_TIMES_S[each.finding.shape]))
    return replace(scatter, limit=max(excess, key=excess.__getitem__) if sum(excess.values()) > 1 else None)


def _with_heralds_flicker(fitted: Fitted, readings: Readings) -> Fitted:
    """Measure the flicker in a lone detector's heralds. Its sweep is immune, but a run on pairs is not."""
    if readings.heralds is None or readings.ports == 2 or readings.times_s is None:
        return fitted
    lit = readings.lit
    heralds, seconds, sweeps = readings.heralds[lit, 0], readings.seconds[lit, 0], readings.sweep_index[lit]
    own = sweeps[:, None] == np.unique(sweeps)
    noise = np.sqrt(seconds * (own @ (heralds @ own / (seconds @ own))) + 1)
    levels = own * noise[:, None] / np.sqrt(noise**2 @ own)
    free = np.eye(len(noise)) - levels @ levels.T
    effect = flicker(readings, noise)
    found = weigh(effect._replace(shapes=[free @ shape for shape in effect.shapes]), free @ (heralds / noise))
    if found.log_odds < math.log(_ROUGH_ODDS):
        return fitted
    time_s = float(FLICKER_TIMES_S[found.shape])
    return fitted._replace(
        scatter=replace(fitted.scatter or Scatter(), flicker=found.size, flicker_time_s=time_s)
    )


def _creep_warnings(found: list[_Found]) -> list[str]:
    return [
        f"The {label(suspect.mounts[0])}'s zero, or the light's polarization, moved by about "
        f"{finding.size:.2f}° during the sweep. If that goes on, results are wrong by more than their error "
        "bars. Tighten the element in its mount, let the bench warm up, and calibrate again."
        for suspect, finding in found
        if suspect.kind == "creep" and finding.log_odds > math.log(_CREEP_WARNING_ODDS)
    ]


def _scatter_warnings(scatter: Scatter | None, solution: Solution) -> list[str]:
    """Warn of scatter that no bench in good order has, or that a few readings make up."""
    if scatter is None:
        return []
    findings = []
    if (landing_deg := max(scatter.landing_deg, default=0.0)) > _FAR_TOO_LARGE["landing"]:
        findings.append(f"mounts that land {landing_deg:.2g}° from where they report, or a state that drifts")
    if scatter.throughput > _FAR_TOO_LARGE["throughput"]:
        findings.append(f"light that changes by {scatter.throughput:.0%} from one setting to the next")
    if scatter.flicker > _FAR_TOO_LARGE["flicker"]:
        findings.append(f"light that drifts by {scatter.flicker:.0%}, or was blocked for a while")
    if max(map(abs, solution.fit.residuals)) > _OUTLIER_SIGMAS:
        findings.append("something that disturbed only a few of them")
    if not findings:
        return []
    return [
        "The readings scatter far more than their noise explains, and the errors were widened to match. "
        f"Likely causes: {'; '.join(findings)}."
    ]

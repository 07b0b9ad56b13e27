"""Try the ordinary faults, alone and together, and keep those that the counts support."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from labctl.base.arrays import Floats
from labctl.inference.causes.faults import Cause, Fault, calibration_errors, ordinary_faults
from labctl.inference.causes.fitting import Fit, Point, fit_faults, size_evidence
from labctl.inference.causes.pooling import Trials

_SURE = 0.85
"""A cause is named if it has this probability. Otherwise the likeliest are listed until they have it."""
_NEGLIGIBLE = 0.05
_MOST_FAULTS = 3
_BEST_PATTERNS = 2


@dataclass(frozen=True)
class Diagnosis:
    """The explanations of a poor fit that remain credible, the likeliest first."""

    trials: Trials
    fits: Sequence[Fit]
    weights: Floats
    """The probability of each fit, among these."""
    chances: dict[Cause, float]
    """The probability that each is the main cause. It has one entry if the counts settle the matter."""


def diagnose(trials: Trials, hedged: Floats, plate_errors: Sequence[Floats] = ()) -> Diagnosis:
    """Find what explains the poor fit of a hedged estimate.

    `plate_errors` has (trials, arms, 3, errors) turns for each way in which plates may have set the axes.
    """
    fits = sorted(_fits(trials, hedged, plate_errors), key=lambda fit: -fit.log_evidence)
    weights = np.exp([fit.log_evidence - fits[0].log_evidence for fit in fits])
    weights /= weights.sum()
    causes = np.array([by_importance(fit)[0][0].cause for fit in fits], dtype=object)
    totals = {cause: float(weights[causes == cause].sum()) for cause in dict.fromkeys(causes)}
    chances: dict[Cause, float] = {}
    for cause in sorted(totals, key=totals.__getitem__, reverse=True):
        if sum(chances.values()) < _SURE:
            chances[cause] = totals[cause]
    kept = np.flatnonzero([cause in chances for cause in causes])
    still_to_come = np.cumsum(weights[kept][::-1])[::-1]
    kept = kept[still_to_come > _NEGLIGIBLE]
    return Diagnosis(trials, [fits[index] for index in kept], weights[kept] / weights[kept].sum(), chances)


def by_importance(fit: Fit) -> list[tuple[Fault, Floats, float]]:
    """Return each fault with its amounts and its size, first the one that explains the most chi-square."""
    point = fit.point
    found = [each for each in zip(point.faults, point.amounts, fit.sizes, strict=True) if each[0].cause]
    if len(found) == 1:
        return found
    changes = np.column_stack([point.response(fault) @ amounts for fault, amounts, _ in found])
    visible = point.beyond_state([0.0] * len(fit.sizes), changes)[1]
    return [found[index] for index in np.argsort(-(visible**2).sum(axis=0))]


def _fits(trials: Trials, start: Floats, plate_errors: Sequence[Floats]) -> list[Fit]:
    """Fit each fault alone. Then add to the best fits whatever raises their evidence, as long as any does."""
    data = trials.data
    base = Fit(Point(data, (), (), start), (), (), -np.inf)
    if known := calibration_errors(trials):
        base = fit_faults(data, base, known)
    faults = ordinary_faults(trials, base.point.model.expected, plate_errors)
    fits: list[Fit] = []
    for _, fault in _promises(base, faults):
        fits.append(fit_faults(data, base, [fault], _best(fits)))

    newest, tried = fits, set()
    for _ in range(_MOST_FAULTS - 1):
        leaders, newest = _leaders(newest), []
        for leader in leaders:
            present = leader.point.faults
            unused = [each for each in faults if each.cause not in [fault.cause for fault in present]]
            for promise, fault in _promises(leader, unused)[:4]:
                together = frozenset((*present, fault))
                if promise > max(0.0, _best(fits) - leader.log_evidence - 5.0) and together not in tried:
                    tried.add(together)
                    fit = fit_faults(data, leader, [fault], _best(fits))
                    # A fault that the counts do not ask for would widen the error bars by its prior alone.
                    if fit.log_evidence > max(_evidence_of_parts(fits, together), leader.log_evidence):
                        fits, newest = [*fits, fit], [*newest, fit]

    # Each flaw of uncalibrated optics can mask the others, so that adding one at a time misses them.
    ports = [fault for fault in faults if fault.cause in (Cause.DETECTORS, Cause.LEAKAGE)]
    for plates in (fault for fault in faults if fault.shared_turns is not None and len(ports) == 2):
        if (together := frozenset((*base.point.faults, plates, *ports))) not in tried:
            fit = fit_faults(data, base, [plates, *ports], _best(fits))
            if fit.log_evidence > _evidence_of_parts(fits, together):
                fits.append(fit)
    return fits


def _best(fits: Iterable[Fit]) -> float:
    return max((fit.log_evidence for fit in fits), default=-np.inf)


def _evidence_of_parts(fits: Iterable[Fit], faults: frozenset[Fault]) -> float:
    return _best(fit for fit in fits if faults > set(fit.point.faults))


def _leaders(fits: Sequence[Fit]) -> list[Fit]:
    """Return the two best fits, and the one that leaves least unexplained with few amounts."""
    ranked = sorted(fits, key=lambda fit: -fit.log_evidence)
    named = [fit for fit in ranked if all(each.cause != Cause.UNEXPLAINED for each in fit.point.faults)]
    return ranked[:2] + [fit for fit in named[:2] if not any(fit is each for each in ranked[:2])]


def _promises(fit: Fit, faults: Sequence[Fault]) -> list[tuple[float, Fault]]:
    """Return by how much each further fault would raise the log evidence to first order, the best first."""
    responses = list(map(fit.point.response, faults))
    residuals, white, _ = fit.point.beyond_state(fit.sizes, np.hstack(responses))
    parts = np.split(white, np.cumsum([fault.patterns for fault in faults])[:-1], axis=1)
    found = [
        (float(np.log(each.chance) + logsumexp(size_evidence(each, residuals, response))), each)
        for fault, part in zip(faults, parts, strict=True)
        for each, response in _choices(fault, residuals, part)
    ]
    return sorted(found, key=lambda entry: -entry[0])


def _choices(fault: Fault, residuals: Floats, response: Floats) -> Iterator[tuple[Fault, Floats]]:
    """Yield the fault or, if just one of its patterns is at work, those that fit best."""
    if not fault.one_of or fault.gains is None:
        yield fault, response
        return
    explained = (residuals @ response) ** 2 / ((response**2).sum(axis=0) + 1.0)
    for index in np.argsort(-explained)[:_BEST_PATTERNS]:
        chance = fault.chance / fault.patterns
        yield (
            replace(fault, chance=chance, gains=fault.gains[..., [index]], one_of=False),
            response[:, [index]],
        )

"""Choose where a compensator's plates go next, and what to measure there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import setting_operators
from labctl.designs.urs import random_axes
from labctl.inference.compensation.aiming import best_rotated, climb, leaving, overlap
from labctl.inference.compensation.plates import Plates

_STARTS, _STARTS_PER_FIT, _STARTS_IN_A_HOLD = 10, 6, 24
_PROBES, _AXES = 24, 48
_TRAVEL_COST = 0.05  # of the tolerance, per radian
_FITS_AT_THE_GAP = 8


class Aim(NamedTuple):
    """The best readings that are known, in radians, and what they leave of the overlap with the target."""

    readings: Floats
    regret: float
    """How much more the plates would give if they were known."""
    gap: float
    """How much more still a rotation would give that the plates cannot make."""


def aim(
    plates: Plates, entering: Floats, target: Floats, here: Floats, tolerance: float, rng: np.random.Generator
) -> Aim:
    """Return the readings that do best on average over some fits."""
    readings, overlaps = climb(plates, entering, target, _around(here, _STARTS, rng))
    readings = _nearest_alike(readings, here)
    best = readings[np.argmax(overlaps - _TRAVEL_COST * tolerance * abs(readings - here).max(axis=1))]
    ideal = overlap(best_rotated(entering, target, sorted(set(plates.arm_of))), target)
    shortfalls = ideal - overlap(leaving(plates, entering, best), target)
    if shortfalls.mean() < tolerance / 10:
        return Aim(best, float(shortfalls.mean()), 0.0)
    some = slice(None, None, max(len(entering) // _FITS_AT_THE_GAP, 1))
    starts = np.tile(_around(best, _STARTS_PER_FIT, rng), (len(entering[some]), 1, 1))
    _, own = climb(plates.taken((some, None, None)), entering[some, None, None], target, starts)
    gaps = ideal[some] - own.max(axis=1)
    return Aim(
        best,
        max(float(shortfalls.mean() - gaps.mean()), float((shortfalls[some] - gaps).mean())),
        float(np.median(gaps)),
    )


def correction(
    plates: Plates,
    entering: Floats,
    target: Floats,
    here: Floats,
    ideal: float,
    tolerance: float,
    rng: np.random.Generator,
) -> tuple[Floats, float]:
    """Return better readings for known plates, with their overlap. They are far off only if that pays."""
    plates, entering = plates.taken(None), entering[None]
    (near,), (near_overlap,) = climb(plates, entering, target, here[None])
    if ideal - near_overlap > tolerance:
        readings, overlaps = climb(plates, entering, target, _around(here, _STARTS_IN_A_HOLD, rng))
        readings = _nearest_alike(readings, here)
        best = np.argmax(overlaps - _TRAVEL_COST * tolerance * abs(readings - here).max(axis=1))
        if overlaps[best] > near_overlap + tolerance:
            return readings[best], float(overlaps[best])
    return near, float(near_overlap)


def most_doubtful(
    plates: Plates, entering: Floats, here: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Return readings at which the fits disagree most, and their mean infidelity at any readings."""
    candidates = _around(here, _PROBES, rng)
    variances = leaving(plates, entering, candidates[:, None]).var(axis=1).sum(axis=1)
    return candidates[np.argmax(variances)], float(variances.mean() / (2 * np.sqrt(entering.shape[-1] + 1)))


def telling_axes(states: Floats, ports: Sequence[Floats], rng: np.random.Generator) -> Floats:
    """Return the setting whose counts differ most between some states."""
    candidates = random_axes(rng, _AXES, len(ports))
    for step_rad in (0.3, 0.1, 0.0):
        shares = setting_operators(candidates, ports)[..., 1:] @ states.T
        best: Floats = candidates[np.argmax(shares.var(axis=-1).sum(axis=-1))]
        candidates = best + step_rad * rng.standard_normal(candidates.shape)
        candidates /= np.linalg.norm(candidates, axis=-1, keepdims=True)
    return best


def _around(here: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Return these readings, and random ones over the half turn after which a plate repeats."""
    return np.vstack([here, here + rng.uniform(-np.pi / 2, np.pi / 2, (count - 1, len(here)))])


def _nearest_alike(readings: Floats, here: Floats) -> Floats:
    return np.asarray(here + (readings - here + np.pi / 2) % np.pi - np.pi / 2)

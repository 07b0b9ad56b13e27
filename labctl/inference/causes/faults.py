"""The ordinary faults of a bench, each as a pattern of gains on the counts, of turns or of leaks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.causes.pooling import Trials

_SAME_BASIS = 0.995  # the cosine of 6°
_MOST_BASES = 12
_SIZES = np.geomspace(3e-6, 3.0, 76)
_USUAL_PLATE_ERROR = 0.012  # radians on the sphere, as uncalibrated plates give


class Cause(StrEnum):
    """What a poor fit can be put down to."""

    THROUGHPUT = "throughput"
    DETECTORS = "detectors"
    LEAKAGE = "leakage"
    AXES = "axes"
    BRIGHTNESS_DRIFT = "brightness_drift"
    STATE_DRIFT = "state_drift"
    OUTLIER = "outlier"
    UNEXPLAINED = "unexplained"


@dataclass(frozen=True, eq=False)
class Fault:
    """Patterns whose amounts are independent normal numbers, with one standard deviation: the size."""

    cause: Cause | None
    """None for the calibration's errors, whose size is known to be 1."""
    chance: float
    """The prior weight. Catch-alls get little, so that an ordinary cause which fits as well is preferred."""
    usual_size: float
    """Up to this every order of magnitude is as likely; above it they become rare."""
    gains: Floats | None = None
    """(trials, ports, patterns): logarithms of factors on the light that reaches each port."""
    turns: Floats | None = None
    """(trials, arms, 3, patterns): turns of the analysers."""
    leaks: Floats | None = None
    """(trials, ports, 4 or 16, patterns): relative changes of the ports' operators. No amount is negative."""
    shared_turn: float = 0.0
    """The standard deviation of a further turn that all of an arm's settings share, in units of the size."""
    shared_turns: Floats | None = None
    """(arms, 3, patterns): the part of each pattern that all of an arm's settings share."""
    least_size: float = 1e-3
    """Below this, too, sizes become rare."""
    scales_background: bool = False
    one_of: bool = False
    """Whether just one of the patterns is at work."""

    @property
    def columns(self) -> Floats:
        """The gains, the turns or the leaks, whichever it has."""
        return next(each for each in (self.gains, self.turns, self.leaks) if each is not None)

    @property
    def patterns(self) -> int:
        """The number of amounts."""
        return int(self.columns.shape[-1])

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """The sizes that are tried, and the logarithm of the probability of each."""
        if self.cause is None:
            return np.ones(1), np.zeros(1)
        sizes = _SIZES[4 * self.usual_size > _SIZES] if self.gains is None else _SIZES
        density = 1 / (1 + (sizes / self.usual_size) ** 2) / (1 + (self.least_size / sizes) ** 2)
        return sizes, np.log(density / density.sum())


def calibration_errors(trials: Trials) -> list[Fault]:
    """Return what is uncertain whatever the fault is."""
    known = Fault(None, 1.0, 1.0, trials.calibration, scales_background=True)
    return [known] if known.patterns else []


def ordinary_faults(trials: Trials, expected: Floats, plate_errors: Sequence[Floats]) -> list[Fault]:
    """Return the faults that this bench can have, and the catch-alls for when none of them fits."""
    faults = (
        *port_faults(trials),
        *_throughput(trials),
        *_axes(trials, plate_errors),
        *_drift(trials),
        *_catch_alls(trials, expected),
    )
    return [fault for fault in faults if fault.patterns]


def port_faults(trials: Trials) -> list[Fault]:
    """Return the faults of the arms whose two ports are both counted: unequal detectors, and leakage."""
    second = on_second_detector(trials)
    arms = np.flatnonzero(second.any(axis=(0, 1)))
    if not arms.size:
        return []
    detectors = Fault(Cause.DETECTORS, 0.25, 0.3, second[..., arms] - 0.5)
    if trials.calibrated:  # a splitter does not change, as detectors may
        return [detectors]
    # Two detectors seldom match to a few percent, and a cube seldom leaks less than one. The two flaws partly
    # cancel in the counts, so priors that favoured smaller sizes would explain both away.
    detectors = replace(detectors, least_size=0.05)
    # A cube reflects some of the light that it should transmit, and hardly ever the reverse.
    other_port = np.ones((4,) * second.shape[2]) * [1, -1, -1, -1]
    leaks = [np.where(second[..., [arm]] > 0, np.moveaxis(other_port, -1, arm).ravel(), -1.0) for arm in arms]
    return [detectors, Fault(Cause.LEAKAGE, 0.2, 0.04, leaks=np.stack(leaks, axis=-1), least_size=0.015)]


def on_second_detector(trials: Trials) -> Floats:
    """Return (trials, ports, arms): 1 where an arm's photon is seen at its reflected port, else 0."""
    return np.asarray((trials.directions * trials.directions[:, :1]).sum(axis=-1) < -0.5, dtype=float)


def _throughput(trials: Trials) -> Iterator[Fault]:
    shape, second = trials.data.counts.shape, on_second_detector(trials)

    # A plate steers the beam, so each detector's coupling is a smooth function of the setting.
    steered = []
    for arm in range(second.shape[2]):
        directions, detector = trials.directions[:, :, arm].reshape(-1, 3), second[..., arm].ravel()
        steered.append(_patterns(_nearness(directions @ directions.T) * (detector == detector[:, None])))
    yield Fault(Cause.THROUGHPUT, 0.06, 0.04, np.hstack(steered).reshape(*shape, -1))

    if not trials.data.steady_source:  # each trial has its own brightness, which hides the rest
        return
    cosines = [np.abs(axes @ axes.T) for axes in _arms_axes(trials)]
    alike = [_nearness(each**2) ** 3 for each in cosines]
    yield Fault(Cause.THROUGHPUT, 0.15, 0.5, _on_all_ports(np.hstack(list(map(_patterns, alike))), trials))
    if len(alike) == 2:
        yield Fault(Cause.THROUGHPUT, 0.05, 0.5, _on_all_ports(_patterns(alike[0] * alike[1]), trials))
    bases = np.hstack([np.unique(each > _SAME_BASIS, axis=1) for each in cosines])
    if bases.shape[1] <= _MOST_BASES:
        yield Fault(Cause.THROUGHPUT, 0.1, 0.5, _on_all_ports(bases.astype(float), trials), one_of=True)
    if shape[1] > 1:  # as when the rows were counted for unequal times
        yield Fault(Cause.THROUGHPUT, 0.1, 0.5, _on_all_ports(np.eye(shape[0]), trials))


def _axes(trials: Trials, plate_errors: Sequence[Floats]) -> Iterator[Fault]:
    """Yield errors of the plates, any other errors that return with the setting, and errors of each move.

    A turn that all of an arm's settings share changes the state and not the fit, so it is kept apart.
    Errors that opposite axes share hardly show either. A plate's zero and a QWP's retardance give only such
    errors, so they may well be the larger part.
    """
    least = 1e-3 if trials.calibrated else _USUAL_PLATE_ERROR
    for turns in plate_errors:
        sideways = np.sqrt((turns**2).sum(axis=(2, 3)).mean() / 2)  # so that sizes mean the same as below
        shared, chance = _shared(turns / sideways, trials), 0.2 / len(plate_errors)
        yield Fault(
            Cause.AXES, chance, 0.04, turns=turns / sideways - shared, shared_turns=shared, least_size=least
        )
    axes = _arms_axes(trials)
    for chance, hidden, least_size in ((0.15, 1.0, 1e-3), (0.08, 4.0, least / 4)):
        repeating = []
        for each in axes:
            near, opposite = _nearness(each @ each.T), _nearness(-each @ each.T)
            repeating.append(_centred(_patterns((near - opposite + hidden**2 * (near + opposite)) / 2)))
        turns = _about_any_axis(repeating)
        yield Fault(
            Cause.AXES, chance, 0.05 / hidden, turns=turns, shared_turn=hidden / 2, least_size=least_size
        )
    order, landing = np.argsort(trials.progress, kind="stable"), []
    for each in axes:
        moved = np.linalg.norm(np.diff(each[order], axis=0, prepend=0), axis=1) > 1e-4
        visits = np.cumsum(moved)[np.argsort(order)]
        landing.append(_centred((visits[:, None] == np.unique(visits)).astype(float)))
    yield Fault(Cause.AXES, 0.04, 0.02, turns=_about_any_axis(landing), shared_turn=0.4)


def _drift(trials: Trials) -> Iterator[Fault]:
    """Yield a steady change, a slow swing and a random walk, of the state and of the brightness."""
    when = trials.progress[:, None]
    steady = _centred(when)
    swing = _centred(_patterns(np.exp(-0.5 * ((when - when.T) / 0.2) ** 2)))
    walk = _centred(_patterns(np.minimum(when, when.T)))
    arms = trials.directions.shape[2]
    credence = 1.0 if trials.timed else 0.3  # a table's rows may not be in the order of time
    yield Fault(Cause.STATE_DRIFT, 0.1 * credence, 0.2, turns=_about_any_axis([steady] * arms))
    yield Fault(Cause.STATE_DRIFT, 0.015 * credence, 0.04, turns=_about_any_axis([walk] * arms))
    if trials.data.steady_source:
        for patterns, usual_size in ((steady, 0.3), (swing, 0.1), (walk, 0.1)):
            yield Fault(Cause.BRIGHTNESS_DRIFT, 0.04, usual_size, _on_all_ports(patterns, trials))


def _catch_alls(trials: Trials, expected: Floats) -> Iterator[Fault]:
    """Yield one wrong count, and scatter in proportion to the counts or to their noise."""
    data = trials.data
    each = np.eye(data.counts.size).reshape(*data.counts.shape, -1)[..., data.exposure.ravel() > 0]
    if not trials.pooled:
        yield Fault(Cause.OUTLIER, 0.03, 1.0, each, scales_background=True, one_of=True)
    yield Fault(Cause.UNEXPLAINED, 0.04, 0.05, each, scales_background=True)
    level = np.maximum(np.abs(data.counts), expected) + 1e-300
    noise = np.minimum(np.sqrt(np.where(data.variance > 0, data.variance, level)) / level, 1.0)
    patterns = each * (noise / np.median(noise[data.exposure > 0]))[..., None]
    yield Fault(Cause.UNEXPLAINED, 0.02, 0.05, patterns, scales_background=True)


def _arms_axes(trials: Trials) -> list[Floats]:
    return list(trials.directions[:, 0].swapaxes(0, 1))


def _nearness(cosines: Floats) -> Floats:
    """Return the correlation of errors at two axes: 0.83 if they are 20° apart, and 0.05 if 90°."""
    return np.exp(3.0 * (cosines - 1.0))


def _patterns(covariance: Floats) -> Floats:
    """Return columns whose sum, with standard normal amounts, has this covariance."""
    variances, vectors = np.linalg.eigh(covariance)
    kept = variances > 1e-5 * variances[-1]
    return np.asarray(vectors[:, kept] * np.sqrt(variances[kept]))


def _centred(patterns: Floats) -> Floats:
    return np.asarray(patterns - patterns.mean(axis=0))


def _shared(turns: Floats, trials: Trials) -> Floats:
    """Return for each arm the one turn that moves its axes most nearly as these turns do."""
    axes = trials.directions[:, 0]
    across = np.eye(3) - axes[..., None] * axes[..., None, :]
    return np.asarray(np.linalg.pinv(across.sum(axis=0)) @ (across @ turns).sum(axis=0))


def _about_any_axis(arms_patterns: Sequence[Floats]) -> Floats:
    """Make three patterns of turns, about x, y and z, from each of an arm's (trials, patterns)."""
    arms = len(arms_patterns)
    units = np.eye(3 * arms).reshape(arms, 3, arms, 3)
    turns = [np.einsum("tk,jai->taikj", each, units[arm]) for arm, each in enumerate(arms_patterns)]
    return np.concatenate([each.reshape(len(each), arms, 3, -1) for each in turns], axis=-1)


def _on_all_ports(patterns: Floats, trials: Trials) -> Floats:
    return np.repeat(patterns[:, None], trials.data.counts.shape[1], axis=1)

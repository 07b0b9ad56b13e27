"""A state estimate with its uncertainty."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Complexes, Floats
from labctl.base.errors import InputError
from labctl.base.pauli import arms_of, bloch_from_rho, rho_from_bloch
from labctl.base.states import StateLike, parse_state, photons_in_words
from labctl.inference import quantities
from labctl.inference.barrier import barrier_terms
from labctl.inference.completeness import incompleteness, is_complete
from labctl.inference.errors import COUNTING, Errors, Part, Samples
from labctl.inference.fit import HEDGE, fit_hedged, remove_hedge
from labctl.inference.intervals import Quantity, fidelity_within, summarise
from labctl.inference.joint import FAINT_HEDGE, Fit, Point, fit, symmetric_inverse
from labctl.inference.likelihood import photons_seen
from labctl.inference.linearised import Linearised
from labctl.inference.losses import expected_infidelity
from labctl.inference.merits import Merit, fidelity_to
from labctl.inference.model import Block, Model
from labctl.inference.observations import Observations
from labctl.inference.projected_gradient import climb
from labctl.inference.rank import doubtful_weights, rank_bias
from labctl.inference.subspace import MeasuredSubspace, full_space
from labctl.inference.unbiased import UnbiasedErrors

ESTIMATORS = ("mle", "hedged", "bayes")
UNSEEN = "unseen_components"
"""The block for what flawed plates let through of components that the bench cannot measure."""
_STEERING_BIAS = {2: 0.5, 3: 0.25, 4: 0.08}
"""The white noise that a steered state seems to gain, over the infidelity that its designer expects,
by its photons. From simulations."""
_EVERY = 16  # of the drawn states, for a mean that need not be precise
_CREDIBLE = 9.0  # in chi-square
_SETTLED_FOR_MANY = 0.3  # in chi-square; a step takes seconds for six photons
_UNLUCKY = 2.0  # times the expected infidelity of many photons, which scatters little


def check_estimator(name: str) -> str:
    """Return the name of an estimator, if there is one of that name."""
    if name not in ESTIMATORS:
        raise InputError(f"Unknown estimator {name!r}. Choose one of {', '.join(ESTIMATORS)}.")
    return name


def check_possible(photons: int, estimator: str, subspace: MeasuredSubspace) -> None:
    """Refuse what is offered only for one photon or two."""
    if photons > 2 and estimator == "bayes":
        raise InputError("The estimator bayes is for one photon or two. Choose mle or hedged.")
    if photons > 2 and not subspace.whole:
        raise InputError(
            f"{subspace.blind_spot} Tomography of three or more photons needs arms that see all of them."
        )


class Estimate:
    """The state that best explains a model's counts. Uncertainties are worked out when first asked for.

    Bare observations are taken to be exactly as described. Raises `InputError` if the settings do not
    determine the state. `steered` means that they were chosen to minimise the infidelity of a running
    estimate. A `start` is an earlier fit of the model, or of its first trials.

    If `subspace` is not whole, the unseen components of `bloch` are mere placeholders, and so is all that
    depends on them. Only `labctl.inference.seen.SeenPart` may then be shown to a user.
    """

    subject = "state"
    """What messages call that which is estimated."""
    draws: int | None = None
    """How many `samples` there are, if not the usual number."""
    _noise_factor = 1.0

    def __init__(
        self,
        model: Model | Observations,
        estimator: str = "mle",
        subspace: MeasuredSubspace | None = None,
        *,
        steered: bool = False,
        start: Fit | None = None,
    ) -> None:
        self.model = model if isinstance(model, Model) else Model(model)
        data = self.model.data
        self.estimator, self.steered = check_estimator(estimator), steered
        self.subspace = subspace or full_space(self.model.photons)
        check_possible(self.model.photons, estimator, self.subspace)
        if not is_complete(data, subspace):
            raise incompleteness(data, subspace)
        if self.model.many and not self.model.blocks:
            self._likeliest, converged = np.zeros(data.operators.shape[2] - 1), True
        elif self.model.many:  # its amounts are left as the hedged fit has them
            self.fit = fit(self.model, start, settled=_SETTLED_FOR_MANY)
            data, self._likeliest, converged = (
                self.fit.point.counts.data,
                self.hedged.copy(),
                self.fit.converged,
            )
        elif self.model.blocks:
            self.fit = fit(self.model, start)
            if not self.subspace.whole and (unseen := _unseen_block(self.fit, self.subspace)):
                self.model = self.model.with_blocks(unseen)
                self.fit = fit(self.model, self.fit)
            self.likeliest_fit = fit(self.model, self.fit, weight=FAINT_HEDGE)
            self.hedged, point = self.fit.point.bloch, self.likeliest_fit.point
            data, self._likeliest, converged = point.counts.data, point.hedged.copy(), self.fit.converged
        else:
            self.hedged = np.empty(data.operators.shape[2] - 1)
            converged = fit_hedged(data, self.hedged, self.model.pinned)
            self._likeliest = self.hedged.copy()
        self.observations = data
        """As they are with the likeliest amounts. A very long run's trials are pooled."""
        if self.model.many:
            converged &= climb(data, self._likeliest, 0.0)
        else:
            converged &= remove_hedge(data, self._likeliest, self.model.pinned)
        self.converged = converged
        """Whether the fit met its optimality conditions."""

    def of(self, model: Model, start: Fit | None = None) -> Self:
        """Return the same kind of estimate for another model."""
        return type(self)(model, self.estimator, self.subspace, steered=self.steered, start=start)

    def with_noise_times(self, factor: float) -> Self:
        """Return the estimate of many photons whose counts scatter that much more than shot noise."""
        noisier = copy.copy(self)
        noisier._noise_factor = factor
        for outdated in ("_unbiased", "covariance", "infidelity_budget"):
            vars(noisier).pop(outdated, None)
        return noisier

    @cached_property
    def fit(self) -> Fit:
        """The hedged fit, where no expected count is zero and all derivatives exist."""
        return Fit(Point(self.model, (), None if self.model.many else self.hedged), ())

    @cached_property
    def hedged(self) -> Floats:
        """The state of the hedged fit."""
        return self.fit.point.bloch

    @cached_property
    def likeliest_fit(self) -> Fit:
        """The fit that gave the likeliest amounts."""
        return self.fit

    @cached_property
    def likeliest(self) -> Linearised:
        """The counts to expect at the maximum of the likelihood, against which the fit is tested."""
        return Linearised(self.observations, self._likeliest)

    def for_each_trial(self, trials: Observations) -> Linearised:
        """Return `likeliest` for the trials as they were before any pooling."""
        if (pools := self.model.pools) is None:
            return self.likeliest
        fitted, nominal = self.observations, self.model.data

        def shared_out(name: str) -> Floats:
            return np.asarray(
                getattr(trials, name) * (getattr(fitted, name) / getattr(nominal, name).clip(1e-300))[pools]
            )

        parts: dict[str, Any] = {name: shared_out(name) for name in ("exposure", "background")}
        return Linearised(trials._replace(operators=fitted.operators[pools], **parts), self._likeliest)

    @cached_property
    def bloch(self) -> Floats:
        """(x, y, z) = (D−A, R−L, H−V); for more photons, the expectation values 1X, 1Y, ..., ZZ and so on."""
        if self.estimator == "bayes":
            return _least_infidelity(self.samples)
        return self._likeliest if self.estimator == "mle" else self.hedged

    @property
    def rho(self) -> Complexes:
        """The density matrix, in the basis H, V or HH, HV, VH, VV, and so on."""
        return rho_from_bloch(self.bloch)

    @property
    def purity(self) -> float:
        """Tr ρ²."""
        return float(quantities.purity(self.bloch))

    @property
    def concurrence(self) -> float:
        """Wootters' concurrence of a pair: 0 without entanglement, and 1 for a Bell state."""
        if (photons := self.model.photons) != 2:
            raise InputError(
                f"Concurrence measures the entanglement of a pair, and this is {photons_in_words(photons)}."
            )
        return float(quantities.concurrence(self.bloch))

    @property
    def photons(self) -> float:
        """The photons or pairs counted."""
        return photons_seen(self.observations)

    @property
    def trials(self) -> int:
        """The number of trials."""
        pools = self.model.pools
        return len(self.observations.counts if pools is None else pools)

    @cached_property
    def errors(self) -> Errors:
        """The uncertainty, and its sources."""
        return Errors(self.fit)

    @cached_property
    def _unbiased(self) -> UnbiasedErrors:
        """What takes the place of `errors` for three or more photons."""
        return UnbiasedErrors(self.fit, self._noise_factor)

    @cached_property
    def covariance(self) -> Floats:
        """The mean square error of `bloch`, from all sources together."""
        if not (self.model.blocks or self.model.many):
            return self.errors.bloch_covariance
        # The optics can leave so much open that only being physical bounds the state.
        deviations = self.samples - self.bloch
        return np.asarray(deviations.T @ deviations / len(deviations))

    @property
    def bloch_std(self) -> Floats:
        """The standard error of each component of `bloch`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def expected_infidelity(self) -> float:
        """The mean infidelity to expect between the estimate and the true state."""
        return min(sum(self.infidelity_budget.values()), 1.0)

    @cached_property
    def infidelity_budget(self) -> dict[str, float]:
        """The `expected_infidelity` by its sources: counting, and the names of the blocks."""
        if self.model.many:
            hedge = HEDGE if self.estimator == "hedged" else 0.0
            return self._unbiased.infidelity_budget(self.likeliest, hedge, self._steering_noise)
        return self.errors.infidelity_budget(self.subspace)

    @property
    def calibration_infidelity(self) -> float:
        """The part of that which comes from what is not known of the bench. More photons hardly lower it."""
        shared = dict.fromkeys(self.model.blocks[number].name for number in self.model.columns)
        return sum(self.infidelity_budget[name] for name in shared)

    @property
    def scatter_infidelity(self) -> float:
        """The part that comes from what differs between visits of a setting. More settings lower it."""
        local = dict.fromkeys(block.name for block in self.model.blocks if block.places is not None)
        return sum(self.infidelity_budget[name] for name in local)

    @property
    def infidelity_if_purer(self) -> float:
        """The infidelity of the likeliest state to a purer one that the counts allow, or else 0.

        Over a background, noise can make a pure state look mixed, and a mixed one expects less infidelity.
        """
        weights, vectors = np.linalg.eigh(rho_from_bloch(self._likeliest))
        for vanishing in range(len(weights) - 1, 0, -1):
            kept = vectors[:, vanishing:] * np.sqrt(weights[vanishing:].clip(min=0))
            purer = bloch_from_rho(kept @ kept.conj().T / weights[vanishing:].sum())
            if Linearised(self.observations, purer).deviance() < self.likeliest.deviance() + _CREDIBLE:
                return float(weights[:vanishing].sum())
        return 0.0

    @cached_property
    def _drawn(self) -> Samples:
        return self.errors.draw(np.random.default_rng(0), self.draws)

    @property
    def samples(self) -> Floats:
        """Bloch vectors drawn from the posterior, repeatably. Those of many photons need not be physical."""
        return self._unbiased.samples if self.model.many else self._drawn.bloch

    def quantity(self, function: Callable[[Floats], ArrayLike]) -> Quantity:
        """Evaluate a function of the Bloch vector, with its error and interval."""
        if np.ndim(function(self.bloch.copy())):
            raise InputError("The function must return one number for a Bloch vector.")
        # One state at a time: given them all, s[0] or norm(s) would quietly mean something else.
        return self.merit(Merit(lambda bloch: np.apply_along_axis(function, -1, bloch.copy())))

    def fidelity(self, target: StateLike) -> Quantity:
        """Return the fidelity to a state given by name, Bloch vector or density matrix."""
        return self.merit(fidelity_to(parse_state(target, arms_of(self.bloch))))

    def merit(self, merit: Merit) -> Quantity:
        """Evaluate a figure of merit, allowing for the ends of its range and for its bias."""
        value = float(merit.function(self.bloch))
        if merit.by_angle:
            return fidelity_within(value, min(_UNLUCKY * self.expected_infidelity, 1.0))
        if self.model.many:
            return self._unbiased.quantity(merit, value, self._steering_bias(merit))
        values = merit.function(self.samples)
        if merit.curved:
            bias = merit.curvature_bias(self._drawn.unturned, values)
        else:
            bias = max(self._steering_bias(merit), rank_bias(self._doubtful_weights, values), key=abs)
        if not self.model.blocks:
            return summarise(value, values, merit.lowest, merit.highest, bias)
        # Every one-sided flaw may be absent at once, though the prior makes that unlikely.
        without_them = sum(variance for part, variance in self._variances(merit) if not part.one_sided)
        bias += self._turning_bias(merit)
        return summarise(value, values, merit.lowest, merit.highest, bias, math.sqrt(without_them))

    def error_budget(self, merit: Merit) -> dict[str, float]:
        """Return each source's share of the variance of a figure."""
        budget = defaultdict[str, float](float)
        if self.model.many:
            budget |= self.infidelity_budget if merit.by_angle else self._unbiased.variances(merit)
        else:
            for part, variance in self._variances(merit):
                budget[part.source] += variance
            if self.model.blocks:
                budget[self.errors.source_of_turns] += 3 * self._turning_bias(merit) ** 2
        total = sum(budget.values())
        return {source: variance / total for source, variance in budget.items()} if total else {COUNTING: 1.0}

    def _variances(self, merit: Merit) -> list[tuple[Part, float]]:
        size, step = len(self.hedged), min(np.linalg.eigvalsh(rho_from_bloch(self.hedged))[0] / 10, 1e-4)
        values = merit.function(self.hedged + step * np.vstack([np.eye(size), -np.eye(size)]))
        gradient = (values[:size] - values[size:]) / (2 * step)
        return self.errors.losses(np.outer(gradient, gradient))

    def _turning_bias(self, merit: Merit) -> float:
        """An unknown turn can only lower the fidelity to a state that was made exactly."""
        turned, unturned = (each[::_EVERY] for each in self._drawn)
        change = merit.function(turned) - merit.function(unturned)
        return float(change.mean()) if abs(change.mean()) > 3 * change.std() / len(change) ** 0.5 else 0.0

    @cached_property
    def _doubtful_weights(self) -> Floats | None:
        return doubtful_weights(self.samples)

    @cached_property
    def _steering_noise(self) -> float:
        """A design returns to where a pair seems darkest, so counts that were low by chance get corrected.

        Those that were high get corrected less, and the pair seems to have this much more white noise.
        """
        if not self.steered or len(self.bloch) == 3:
            return 0.0
        share = _STEERING_BIAS[self.model.photons]
        if not self.model.many:
            return share * min(self.infidelity_budget[COUNTING], 1.0)
        own = slice(self.fit.shared.start)
        infidelity = expected_infidelity(self.hedged, self.fit.information[own, own])
        mixedness = 1 - np.linalg.eigvalsh(rho_from_bloch(self.hedged))[-1]
        # It fades once the counts resolve the small eigenvalues.
        return float(share * infidelity * min(4 * infidelity / mixedness, 1.0))

    def _steering_bias(self, merit: Merit) -> float:
        return float(merit.function(self.bloch * (1 - self._steering_noise)) - merit.function(self.bloch))

    def __repr__(self) -> str:
        return (
            f"Estimate(bloch={np.round(self.bloch, 4).tolist()}, photons={self.photons:g}, "
            f"expected_infidelity={self.expected_infidelity:.2g})"
        )


def _unseen_block(found: Fit, subspace: MeasuredSubspace) -> Block | None:
    """Return a block for the products of the optics' errors and the unseen components, if it lacks one.

    An error in a lone HWP's retardance does no harm at y = 0, but does at any y that the state may have.
    A linearised fit misses that, since both factors are near 0.
    """
    point, unseen = found.point, np.flatnonzero(~subspace.seen)
    if not found.model.columns or any(block.name == UNSEEN for block in found.model.blocks):
        return None
    ranges = symmetric_inverse(barrier_terms(point.bloch)[1][np.ix_(unseen, unseen)])
    counts, columns = point.counts, []
    here = point.evaluation.slopes(counts)
    for step in np.linalg.cholesky(ranges).T @ np.eye(len(point.bloch))[unseen]:
        there = point.evaluation.slopes(Linearised(counts.data, point.bloch + step, counts.brightness))
        columns += [(there[number] - here[number]) * found.sizes[number] for number in found.model.columns]
    gains = (
        np.concatenate(columns, axis=-1)
        / np.maximum(counts.expected, 1e-3 * counts.expected.max())[..., None]
    )
    patterns, strengths, _ = np.linalg.svd(gains.reshape(counts.signal.size, -1), full_matrices=False)
    kept = strengths > max(0.01 * strengths[0], 1e-6)
    gains = (patterns * strengths)[:, kept].reshape(*counts.signal.shape, kept.sum())
    return Block(UNSEEN, gains=gains) if kept.any() else None


def _least_infidelity(samples: Floats) -> Floats:
    """Return the Bayes estimate: for one photon the state of highest mean fidelity, for pairs the mean."""
    mean: Floats = samples.mean(axis=0)
    if len(mean) != 3:
        return mean
    height = np.sqrt((1 - (samples**2).sum(axis=1)).clip(min=0)).mean()
    return np.asarray(mean / np.sqrt(mean @ mean + height**2))

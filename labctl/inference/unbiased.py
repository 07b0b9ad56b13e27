"""The uncertainty of a state of three or more photons.

So many of such a state's eigenvalues are within the noise of 0 that the likeliest state is biased, often by
more than its scatter (Schwemmer et al., Phys. Rev. Lett. 114, 080403), and a posterior is ruled by its prior.
One Newton step from the hedged fit, with ρ free to be unphysical, removes the bias: that is linear inversion
with the best weights. Its errors are Gaussian, and intervals come from draws around it.

Being physical is still what tells flawed optics from a different state, so the bench's unknowns are drawn
given that. As in `labctl.inference.errors`, they are drawn in a frame that turns with the analysers.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy  # which loads scipy.linalg only when that is used

from labctl.base.arrays import Floats
from labctl.base.pauli import bloch_from_rho, rho_from_bloch
from labctl.inference.barrier import confinement
from labctl.inference.errors import COUNTING, moves_of_state
from labctl.inference.intervals import Quantity, summarise
from labctl.inference.joint import Fit, symmetric_inverse, within_bounds
from labctl.inference.linearised import Linearised
from labctl.inference.losses import infidelity
from labctl.inference.merits import Merit
from labctl.inference.projected_gradient import climb
from labctl.inference.turning import turned_states, velocities

# The weight on log det ρ that bounds the bench's unknowns. Labs make nearly pure states on purpose, and in
# simulations a larger weight kept their intervals from reaching them.
_FAINT_CONFINEMENT = 0.005
_LEAST_INFORMATION = 1e-3  # a setting that counted nothing but background gives none
# Splitters of one make leak alike, so their leaks add up to more than independent ones would. This share of
# what the counts leave hidden of such flaws counts as a bias.
_ALIKE = 1 / 3
_DRAWS = 1000
_DRAWS_FOR_A_MEAN, _DRAWS_FOR_INFIDELITY = 200, 64
_REFITTED_COMPONENTS = 1024  # 16 states of three photons, 4 of four, and one of more
# Steered settings suit the estimate better than the true state, which simulating them hides. That adds this
# share of the steering's white noise, in simulations of three photons.
_STEERING_LOSS = 0.5
_SETTLED = 0.01  # of log L


class UnbiasedErrors:
    """The uncertainty around a hedged fit of many photons."""

    def __init__(self, fit: Fit, noise_factor: float = 1.0) -> None:
        self._noise_factor = noise_factor
        self._fit, information, own = fit, fit.information, slice(fit.shared.start)
        self._turns = np.zeros((3 * fit.model.photons, len(fit.precision)))
        if fit.model.columns:
            self._turns = fit.point.evaluation.common_turns
        self._turning = np.insert(velocities(fit.point.bloch) @ self._turns, 0, 0.0, axis=0)
        """How the brightness and the state follow each amount, if they only turn with the analysers."""
        self._coupling = information[own, fit.shared] + information[own, own] @ self._turning
        self._free = self._factor(0.0)
        self.centre: Floats = fit.point.bloch + _solved(self._free, fit.score[own])[1:]
        """The Bloch vector without bias. It is seldom physical."""

    def _factor(self, weight: float) -> Floats:
        """Return the Cholesky factor of the information about the brightness and the state."""
        own = slice(self._fit.shared.start)
        stiffness = self._fit.information[own, own].copy()
        stiffness[np.diag_indices_from(stiffness)] += _LEAST_INFORMATION
        stiffness[1:, 1:] += weight * self._fit.point.barrier[1]
        return np.asarray(scipy.linalg.cholesky(stiffness.T, overwrite_a=True, check_finite=False))

    def _amount_errors(self, factor: Floats) -> tuple[Floats, Floats]:
        """Return the mean and covariance of the amounts' errors, without the pull of the hedge on them."""
        fit, own, following = self._fit, slice(len(factor)), _solved(factor, self._coupling)
        information = fit.information[fit.shared, fit.shared] + self._turning.T @ self._coupling
        information += fit.information[fit.shared, own] @ self._turning - self._coupling.T @ following
        score = fit.score[fit.shared] + fit.score[own] @ (self._turning - following)
        covariance = symmetric_inverse(information)
        step = within_bounds(covariance @ score, covariance, *fit.bounds)  # no leak may turn negative
        return step + covariance @ (fit.precision * fit.prior_mean), covariance

    @cached_property
    def _loose_amounts(self) -> tuple[Floats, Floats]:
        return self._amount_errors(self._factor(_FAINT_CONFINEMENT))

    @cached_property
    def _amounts(self) -> Floats:
        """Draws of the errors of the amounts."""
        return _drawn(*self._loose_amounts, _DRAWS)

    @cached_property
    def _without_further_flaws(self) -> Floats:
        """Fewer `samples`, in which no one-sided flaw is larger or smaller than it was fitted."""
        even, few = self._fit.prior_mean == 0, _DRAWS_FOR_A_MEAN
        covariance = symmetric_inverse(symmetric_inverse(self._loose_amounts[1])[np.ix_(even, even)])
        amounts = np.zeros((few, len(even)))
        amounts[:, even] = _drawn(0.0, covariance, few)
        return self._turned(self.centre + self._noise[:few] + amounts @ self._response, amounts)

    @cached_property
    def _noise(self) -> Floats:
        """Draws of the error of the `centre`, if the shared amounts were as fitted."""
        return self._noise_factor * _scattered(self._free, _DRAWS)

    @cached_property
    def _response(self) -> Floats:
        return -_solved(self._free, self._coupling)[1:].T

    @cached_property
    def _unturned(self) -> Floats:
        return np.asarray(self.centre + self._noise + self._amounts @ self._response)

    @cached_property
    def samples(self) -> Floats:
        """Bloch vectors that scatter around the `centre` as the true one may. Few are physical."""
        samples = self._turned(self._unturned, self._amounts)
        for _, turns in moves_of_state(self._fit):
            samples = turned_states(samples, np.resize(turns, (_DRAWS, *turns.shape[1:])))
        return samples

    def _turned(self, bloch: Floats, amounts: Floats) -> Floats:
        turns = (amounts @ self._turns.T).reshape(len(amounts), -1, 3)
        return turned_states(bloch, turns) if turns.any() else bloch

    def quantity(self, merit: Merit, value: float, bias: float = 0.0) -> Quantity:
        """Return a figure that has this value at the estimate, with errors that allow for a `bias`."""
        function, few, excess = merit.function, slice(_DRAWS_FOR_A_MEAN), 0.0
        if merit.curved:  # the noise is in the centre once, and in the draws again
            excess = 2 * float(function(self.centre + self._noise).mean() - function(self.centre))
        values = merit.within_range(function(self.samples) - excess)
        if self._turns.any():  # an unknown turn can only lower the fidelity to a state that was made exactly
            bias += float((function(self.samples[few]) - function(self._unturned[few])).mean())
        if self._fit.prior_mean.any():
            hidden = self._loose_amounts[1] @ (self._fit.precision * self._fit.prior_mean) @ self._response
            bias -= _ALIKE * float(function(self.centre + hidden) - function(self.centre))
        found = summarise(value, values, merit.lowest, merit.highest, bias, least_std=0.0)
        if self._fit.prior_mean.any():  # every one-sided flaw may be absent at once, though that is unlikely
            found = found.covering(merit.within_range(function(self._without_further_flaws) - excess))
        if merit.if_purer and (purer := merit.if_purer(self.samples[few])).size:
            # Noise moves a figure away from a kink in only one direction, so these get twice their spread.
            found = found.covering(
                merit.within_range(purer.mean() + 2 * purer.std() * _normal(_DRAWS, 1, seed=3))
            )
        return found

    def variances(self, merit: Merit) -> dict[str, float]:
        """Return the mean square error of a figure, by its sources."""
        at_centre, budget = merit.function(self.centre), defaultdict[str, float](float)
        budget[COUNTING] = float(merit.function(self.centre + self._noise[:_DRAWS_FOR_A_MEAN]).var())
        for name, changes in self._local_errors(self._free):
            budget[name] += (variance := float(merit.function(self.centre + changes).var()))
            budget[COUNTING] = max(budget[COUNTING] - variance, 0.0)
        for name, amounts in self._by_block(self._amounts[:_DRAWS_FOR_A_MEAN]):
            moved = self._turned(self.centre + amounts @ self._response, amounts)
            budget[name] += float(((merit.function(moved) - at_centre) ** 2).mean())
        for name, changes in self._drifts():
            budget[name] += float(((merit.function(self.centre + changes) - at_centre) ** 2).mean())
        return dict(budget)

    def infidelity_budget(self, likeliest: Linearised, hedge: float, white_noise: float) -> dict[str, float]:
        """Return the mean infidelity to expect, by its sources: counting, and the names of the blocks.

        Near a pure state it is not quadratic in the errors, so the measurement and its fit are simulated.
        The fit has that `hedge`, and steering makes the state seem to have more `white_noise`.
        """
        seeming, budget = self._plausible_state(likeliest), defaultdict[str, float](float)
        estimates = self._refitted(Linearised(likeliest.data, seeming), hedge)
        truth = _physical(seeming[None] / (1 - white_noise))[0] * (1 - 1e-11)
        refitted = float(infidelity(estimates, truth).mean())
        budget[COUNTING] = refitted + _STEERING_LOSS * white_noise

        def loss(states: Floats, others: Floats = truth) -> float:
            return float(infidelity(_physical(states), others).mean())

        if self._fit.model.columns:
            draws = self._amounts[:_DRAWS_FOR_INFIDELITY]
            states = self._turned(truth + draws @ self._response, draws)
            added = loss(states, np.resize(estimates, states.shape)) - refitted
            for name, amounts in self._by_block(draws):
                budget[name] += loss(self._turned(truth + amounts @ self._response, amounts))
            # Losses that are not quadratic do not add up, so the blocks share what they add together.
            alone = {name: each for name, each in budget.items() if name != COUNTING}
            budget |= {
                name: max(added, 0.0) * each / (sum(alone.values()) or 1.0) for name, each in alone.items()
            }
        if self._fit.local:
            for name, changes in self._local_errors(self._factor(confinement(truth))):
                budget[name] += loss(truth + changes[:_DRAWS_FOR_INFIDELITY])
        for name, turns in moves_of_state(self._fit):
            budget[name] += loss(turned_states(np.tile(truth, (len(turns), 1)), turns))
        return dict(budget)

    def _plausible_state(self, likeliest: Linearised) -> Floats:
        """Return the likeliest state with unbiased eigenvalues, the small ones equal if the counts allow.

        Noise spreads the small eigenvalues, so the likeliest state itself would stand for no true one.
        """
        vectors, least = np.linalg.eigh(rho_from_bloch(likeliest.bloch))[1], likeliest.deviance()
        unbiased = (vectors.conj().T @ rho_from_bloch(self.centre) @ vectors).diagonal().real
        for equal in range(len(vectors) - 1, 0, -1):
            weights = np.append(np.full(equal, unbiased[:equal].mean()), unbiased[equal:]).clip(min=1e-12)
            bloch = bloch_from_rho((vectors * weights / weights.sum()) @ vectors.conj().T)
            by_chance = equal**2 + 3 * 2**0.5 * equal  # three standard deviations above the mean chi-square
            if Linearised(likeliest.data, bloch).deviance() - least < by_chance * self._noise_factor**2:
                break
        return bloch

    def _refitted(self, truth: Linearised, hedge: float) -> Floats:
        """Return the estimates from simulated counts. The more components, the less their loss scatters."""
        rng, factor, data = np.random.default_rng(0), self._noise_factor, truth.data
        estimates = np.tile(0.999 * truth.bloch, (max(_REFITTED_COMPONENTS // len(truth.bloch), 1), 1))
        for bloch in estimates:
            counts = factor**2 * rng.poisson(truth.expected.clip(min=0) / factor**2)
            readings = rng.normal(truth.expected, factor * np.sqrt(data.variance))
            climb(data._replace(counts=np.where(data.variance > 0, readings, counts)), bloch, hedge, _SETTLED)
        return estimates

    def _by_block(self, draws: Floats) -> Iterator[tuple[str, Floats]]:
        for number, columns in self._fit.model.columns.items():
            amounts = np.zeros_like(draws)
            amounts[:, columns] = draws[:, columns]
            yield self._fit.model.blocks[number].name, amounts

    def _drifts(self) -> Iterator[tuple[str, Floats]]:
        for name, turns in moves_of_state(self._fit):
            yield name, turned_states(np.tile(self.centre, (len(turns), 1)), turns) - self.centre

    def _local_errors(self, factor: Floats) -> Iterator[tuple[str, Floats]]:
        """Yield draws of what each local block adds to the counting noise."""
        fit, own = self._fit, slice(len(factor))
        for number, prior in fit.local.priors.items() if fit.local else ():
            pulls = _drawn(0.0, prior[own, own], _DRAWS_FOR_A_MEAN)
            yield fit.model.blocks[number].name, _solved(factor, pulls.T)[1:].T


def _physical(bloch: Floats) -> Floats:
    """Return rows of Bloch vectors without their negative eigenvalues."""
    weights, vectors = np.linalg.eigh(rho_from_bloch(bloch))
    weights = weights.clip(min=0)
    return bloch_from_rho(
        (vectors * (weights / weights.sum(axis=1, keepdims=True))[:, None]) @ vectors.conj().swapaxes(1, 2)
    )


def _normal(draws: int, size: int, seed: int) -> Floats:
    """Return repeatable normal numbers. Rows come in opposite pairs, so the mean is 0."""
    half = np.random.default_rng(seed).standard_normal((draws // 2, 1, size))
    return np.concatenate([half, -half], axis=1).reshape(draws, size)


def _scattered(factor: Floats, draws: int) -> Floats:
    """Return draws of the state's error, given the Cholesky factor of the information."""
    normal = _normal(draws, len(factor), seed=0)
    return np.asarray(scipy.linalg.solve_triangular(factor, normal.T, check_finite=False)[1:].T)


def _solved(factor: Floats, columns: Floats) -> Floats:
    return np.asarray(scipy.linalg.cho_solve((factor, False), columns, check_finite=False))


def _drawn(mean: Floats | float, covariance: Floats, draws: int) -> Floats:
    """Return normal draws with a covariance that may be singular."""
    variances, directions = np.linalg.eigh(covariance)
    normal = _normal(draws, len(variances), seed=1)
    return np.asarray(mean + (normal * np.sqrt(variances.clip(min=0))) @ directions.T)

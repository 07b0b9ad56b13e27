"""Fit the state together with some faults, and weigh the evidence for them.

Gauss-Newton steps find the most probable amounts, with the hedged state refitted at each. Around that point
the model is linear and Gaussian, so the state, the brightness and the amounts integrate out in closed form
(Laplace's approximation). The hedge serves as the state's prior, and so counts that only an unphysical
state would fit are evidence of a fault too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from labctl.base.arrays import Floats
from labctl.base.pauli import rho_from_bloch
from labctl.inference.barrier import barrier_derivatives
from labctl.inference.causes.faults import Fault
from labctl.inference.fit import HEDGE, refit_hedged
from labctl.inference.linearised import Linearised
from labctl.inference.observations import Observations
from labctl.inference.turning import turned, turning_response

_STEPS = 25
_LOG_BRIGHTNESS_STD = 10.0  # as good as unknown
_LARGEST_GAIN_STEP, _LARGEST_TURN_STEP = 1.5, 0.4


class Point:
    """The model with given amounts of some faults. Arrays have a row for each count, over its noise."""

    def __init__(
        self, data: Observations, faults: Sequence[Fault], amounts: Sequence[Floats], start: Floats
    ) -> None:
        self.faults, self.amounts, self.bloch = tuple(faults), tuple(amounts), start.copy()
        for fault, each in zip(faults, amounts, strict=True):
            data = _with_fault(data, fault, each)
        refit_hedged(data, self.bloch)
        self.model = Linearised(data, self.bloch)
        self._used = (self.model.signal > 0) & (self.model.variance > 0)
        self._noise = np.sqrt(self.model.variance[self._used])
        self.deviance = self.model.deviance()
        self._hedge = -2 * HEDGE * float(np.linalg.slogdet(rho_from_bloch(self.bloch))[1])

    def cost(self, sizes: Sequence[float]) -> float:
        """Return −2 × the logarithm of the likelihood times the priors."""
        amounts = sum(each @ each / size**2 for each, size in zip(self.amounts, sizes, strict=True))
        return self.deviance + self._hedge + float(amounts)

    @property
    def log_prior_ratio(self) -> float:
        """Compare the prior that weighs the evidence with the hedge, for which pure states are a miracle.

        Labs make nearly pure states on purpose, so each smaller eigenvalue has a density of λ^(−¾).
        """
        smaller = np.linalg.eigvalsh(rho_from_bloch(self.bloch))[:-1].clip(min=1e-300)
        volumes = 2 * np.arange(len(smaller))  # the powers of each in the volume of the state space
        return float(-(volumes + HEDGE + 0.75) @ np.log(smaller))

    def response(self, fault: Fault) -> Floats:
        """Return the change of the counts per unit of each of a fault's amounts."""
        model = self.model
        if fault.gains is not None:
            return self._rows(
                fault.gains * (model.expected if fault.scales_background else model.signal)[..., None]
            )
        light = model.brightness[:, None] * model.data.exposure
        if fault.leaks is not None:
            terms = light[..., None] * model.data.operators * np.append(1.0, self.bloch)
            return self._rows(np.einsum("tpk,tpka->tpa", terms, fault.leaks))
        by_turn = light[..., None, None] * turning_response(model.data.operators, self.bloch)
        turns = fault.columns.reshape(len(light), -1, fault.patterns)
        return self._rows(by_turn.reshape(*light.shape, -1) @ turns)

    @cached_property
    def responses(self) -> list[Floats]:
        """The response to each fault."""
        return list(map(self.response, self.faults))

    @cached_property
    def gradients(self) -> Floats:
        """The response to the state."""
        return self._rows(self.model.gradients())

    @cached_property
    def residuals(self) -> Floats:
        """What the counts would leave unexplained without the faults, to first order."""
        left = self._rows((self.model.data.counts - self.model.expected)[..., None])[:, 0]
        return left + sum(each @ amounts for each, amounts in zip(self.responses, self.amounts, strict=True))

    def spreads(self, sizes: Sequence[float]) -> list[Floats]:
        """Return the changes of the counts by one standard deviation of the brightness and of each amount."""
        signal = self.model.signal
        groups = np.ones((len(signal), 1)) if self.model.data.steady_source else np.eye(len(signal))
        brightness = self._rows(_LOG_BRIGHTNESS_STD * signal[..., None] * groups[:, None])
        return [brightness, *(size * each for size, each in zip(sizes, self.responses, strict=True))]

    def beyond_state(self, sizes: Sequence[float], response: Floats) -> tuple[Floats, Floats, float]:
        """Whiten the residuals and a response against the state and faults of these sizes.

        The third value is the Occam factor of all these, as −2 × its logarithm.
        """
        spread, offset, log_stiffness = self._state_prior
        root = covariance_root([spread, *self.spreads(sizes)])
        white = whitened(root, np.column_stack([self.residuals - offset, response]))
        return white[:, 0], white[:, 1:], log_stiffness + 2 * float(np.log(np.abs(root.diagonal())).sum())

    @cached_property
    def _state_prior(self) -> tuple[Floats, Floats, float]:
        """The hedge as a Gaussian: its spread and its centre in the counts, and its log det precision."""
        size = len(self.bloch)
        slope, curvature = np.empty(size), np.zeros((size, size))
        barrier_derivatives(self.bloch, slope, curvature)
        stiffness, directions = np.linalg.eigh(HEDGE * curvature)
        stiffness = np.maximum(stiffness, HEDGE)  # only rounding gives less
        scaled = directions / np.sqrt(stiffness)
        spread = self.gradients @ scaled
        return spread, spread @ (HEDGE * slope @ scaled), float(np.log(stiffness).sum())

    def _rows(self, changes: Floats) -> Floats:
        return np.asarray(changes[self._used] / self._noise[:, None])


@dataclass(frozen=True)
class Fit:
    """Some faults, fitted."""

    point: Point
    sizes: tuple[float, ...]
    """The most probable size of each fault."""
    size_chances: tuple[Floats, ...]
    """For each fault, the posterior probability of each size of its prior."""
    log_evidence: float
    """Includes the faults' prior weights."""


def covariance_root(spreads: Sequence[Floats]) -> Floats:
    """Return the triangular root of the noise's covariance plus these. Squaring them would lose the noise."""
    columns = np.hstack([*(each for each in spreads if each.any()), np.eye(len(spreads[0]))])
    return np.asarray(np.linalg.qr(columns.T, mode="r"))


def whitened(root: Floats, columns: Floats) -> Floats:
    """Return the columns in coordinates where the covariance with that root is the identity."""
    return np.asarray(solve_triangular(root, columns, trans="T", check_finite=False))


def size_evidence(fault: Fault, residuals: Floats, response: Floats) -> Floats:
    """Return the log of prior × Bayes factor for each size of a fault, given whitened arrays."""
    sizes, log_prior = fault.prior
    if response.shape[1] > len(response):
        strengths, directions = np.linalg.eigh(response @ response.T)
        pulls = strengths * (residuals @ directions) ** 2
    else:
        strengths, directions = np.linalg.eigh(response.T @ response)
        pulls = (residuals @ response @ directions) ** 2
    variances = sizes[:, None] ** 2
    growth = 1 + variances * np.maximum(strengths, 0.0)
    return np.asarray(log_prior + 0.5 * (variances * pulls / growth - np.log(growth)).sum(axis=1))


def fit_faults(data: Observations, start: Fit, added: Sequence[Fault], rival: float = -np.inf) -> Fit:
    """Add faults to a fit. One that has no hope of coming near the `rival` log evidence is left rough."""
    faults = (*start.point.faults, *added)
    amounts = (*start.point.amounts, *(np.zeros(fault.patterns) for fault in added))
    point, sizes = Point(data, faults, amounts, start.point.bloch), [*start.sizes, *(0.0 for _ in added)]
    log_chance = sum(np.log(fault.chance) for fault in faults)
    for _ in range(_STEPS):
        chances = _update_sizes(point, sizes)
        residuals, response, occam = point.beyond_state(sizes, np.hstack(point.responses))
        pulls = np.split(residuals @ response, np.cumsum([fault.patterns for fault in faults])[:-1])
        steps = [size**2 * pull - now for size, pull, now in zip(sizes, pulls, point.amounts, strict=True)]
        better = _line_search(data, point, steps, sizes)
        gain, point = point.cost(sizes) - better.cost(sizes), better
        # The evidence at the best sizes, and the share of each size's posterior that lies elsewhere.
        over_sizes = sum(
            fault.prior[1][each.argmax()] - np.log(each.max())
            for fault, each in zip(faults, chances, strict=True)
        )
        log_evidence = float(
            log_chance + over_sizes + point.log_prior_ratio - (point.cost(sizes) + occam) / 2
        )
        if gain < 0.2 or log_evidence + 3 * gain + 10 < rival:
            break
    return Fit(point, tuple(sizes), tuple(chances), log_evidence)


def _update_sizes(point: Point, sizes: list[float]) -> list[Floats]:
    """Set each fault's size to its most probable value given the others, and return their posteriors."""
    chances = [np.ones(1)] * len(sizes)
    for index, fault in reversed(list(enumerate(point.faults))):
        if fault.cause is not None:
            sizes[index] = 0.0
            evidence = size_evidence(fault, *point.beyond_state(sizes, point.responses[index])[:2])
            odds = np.exp(evidence - evidence.max())
            chances[index] = odds / odds.sum()
        sizes[index] = float(fault.prior[0][chances[index].argmax()])
    return chances


def _line_search(data: Observations, point: Point, steps: Sequence[Floats], sizes: Sequence[float]) -> Point:
    reach = max(
        np.abs(fault.columns @ step).max()
        / (_LARGEST_TURN_STEP if fault.gains is None else _LARGEST_GAIN_STEP)
        for fault, step in zip(point.faults, steps, strict=True)
    )
    for length in np.array([1.0, 0.4, 0.1, 0.02]) / max(reach, 1.0):
        amounts = [
            np.maximum(now + length * step, -np.inf if fault.leaks is None else 0.0)
            for fault, now, step in zip(point.faults, point.amounts, steps, strict=True)
        ]
        if (tried := Point(data, point.faults, amounts, point.bloch)).cost(sizes) < point.cost(sizes) + 0.01:
            return tried
    return point


def _with_fault(data: Observations, fault: Fault, amounts: Floats) -> Observations:
    if not amounts.any():
        return data
    if fault.leaks is not None:
        return data._replace(operators=data.operators * np.prod(1 + fault.leaks * amounts, axis=-1))
    if fault.gains is None:
        return data._replace(operators=turned(data.operators, fault.columns @ amounts))
    factors = np.exp(fault.gains @ amounts)
    background = data.background * factors if fault.scales_background else data.background
    return data._replace(exposure=data.exposure * factors, background=background)

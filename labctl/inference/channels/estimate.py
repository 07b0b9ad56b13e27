"""A channel's estimate: whether it loses light, its error bars, and the test of its fit."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Literal

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import bloch_from_rho, rho_from_bloch
from labctl.inference.barrier import confined_covariance
from labctl.inference.channels.fit import free_components, hedged_fit, likeliest_fit
from labctl.inference.channels.forms import LOSS, kraus_weights
from labctl.inference.channels.rates import rate_evidence
from labctl.inference.chi_square import chi_square_tail
from labctl.inference.diagnostics import Test, counts_test, free_parameters
from labctl.inference.intervals import Quantity
from labctl.inference.likelihood import add_information, prior_information
from labctl.inference.linearised import Linearised
from labctl.inference.losses import infidelity, infidelity_metric
from labctl.inference.observations import Observations

LossModel = Literal["auto", "none", "fit"]
"""Whether polarization-dependent loss is fitted if the data show it, never, or always."""

SIGNIFICANT = 1e-3
"""The p-value below which loss counts as found, and a fit as poor."""

_SIGMAS_95 = 1.96
_DRAWS = 400
_KNOWN = 1e15  # the information about a component that is held at 0
_LARGEST_STD = 0.3


class ChannelEstimate:
    """The completely positive channel that best explains observations of its Choi state.

    `settings` numbers each trial's setting. `perturbed` holds the observations again for each one-sigma error
    of the calibration. An `earlier` estimate from some of the same trials only saves time.
    """

    def __init__(
        self,
        data: Observations,
        settings: Floats,
        loss: LossModel = "auto",
        perturbed: Iterable[Observations] = (),
        earlier: "ChannelEstimate | None" = None,
    ) -> None:
        self.data, self._perturbed = data, list(perturbed)
        self._rates = rate_evidence(data, settings)
        self._lossless: Floats = hedged_fit(data, None, earlier._lossless if earlier else None)
        self._lossless_model = Linearised(data, self._lossless)
        self.lossy = loss == "fit" or (loss == "auto" and self.loss_test.p_value < SIGNIFICANT)
        """Whether polarization-dependent loss was fitted. If not, the estimate preserves the trace."""
        self.hedged: Floats = self._lossless
        """An estimate just off the edge of the physical channels, at which information is worked out."""
        self.model = self._lossless_model
        if self.lossy:
            self.hedged = hedged_fit(data, self._rates, earlier.hedged if earlier else self._lossless)
            self.model = Linearised(data, self.hedged)

    @cached_property
    def choi(self) -> Floats:
        """The most likely Choi state."""
        return likeliest_fit(self.data, self._rates if self.lossy else None, self.hedged)

    @cached_property
    def determined(self) -> bool:
        """Whether the trials say something about every component."""
        free = free_components(self.lossy)
        return bool(np.linalg.eigvalsh(self._gram[np.ix_(free, free)])[0] > _LARGEST_STD**-2)

    @property
    def loss_test(self) -> Test:
        """The score test of whether the transmission depends on the input state."""
        loss, information = self._loss_evidence
        statistic = float(loss @ information @ loss)
        return Test(statistic, 3, float(chi_square_tail(3, statistic)))

    @property
    def largest_hidden_diattenuation(self) -> float:
        """About the most that the data allow at 95 %, if they show none."""
        loss, information = self._loss_evidence
        std = 1 / math.sqrt(np.linalg.eigvalsh(information)[0])
        return min(float(np.linalg.norm(loss)) + _SIGMAS_95 * std, 1.0)

    @cached_property
    def likeliest_model(self) -> Linearised:
        """The counts that the estimate predicts."""
        return Linearised(self.data, self.choi)

    @cached_property
    def fit(self) -> Test:
        """The test of whether one channel explains all counts."""
        size = len(free := free_components(self.lossy))
        with_calibration = [*free, *range(15, len(self._gram) - 1)]
        explained = _explained(self._gram, with_calibration) - _explained(self._gram, free)
        at_the_edge = 0.02 * float(kraus_weights(self.hedged)[-1])
        moved = max(free_parameters(self.choi, at_the_edge) - (15 - size), 3)
        return counts_test(self.likeliest_model, size, moved, -explained)

    @cached_property
    def error_scale(self) -> float:
        """The factor by which a poor fit widens the errors of counting; 1 for a good fit."""
        if self.fit.p_value >= SIGNIFICANT or not self.fit.dof:
            return 1.0
        return math.sqrt(max(self.likeliest_model.deviance() / self.fit.dof, 1.0))

    @cached_property
    def samples(self) -> Floats:
        """Choi states around the estimate, with just its covariance. Near the edge some are unphysical."""
        free = free_components(self.lossy)
        covariance = self._calibration_shifts @ self._calibration_shifts.T
        covariance[np.ix_(free, free)] += self.error_scale**2 * np.linalg.inv(self._gram[np.ix_(free, free)])
        return np.asarray(self.choi + _draws(covariance, free, _DRAWS))

    def std(self, function: Callable[[Floats], Floats]) -> Floats:
        """Return the standard error of each element of a real function of the Choi state."""
        return np.asarray(np.sqrt(((function(self.samples) - function(self.choi)) ** 2).mean(axis=0)))

    def quantity(self, function: Callable[[Floats], Floats], lowest: float, highest: float) -> Quantity:
        """Return a figure with its interval, which reaches further on the side that noise pushes it from."""
        value, values = float(function(self.choi)), function(self.samples)
        bias, spread = float(values.mean()) - value, float(values.std())
        low, high = value - _SIGMAS_95 * spread - max(bias, 0), value + _SIGMAS_95 * spread - min(bias, 0)
        value, low, high = np.clip([value, low, high], lowest, highest).tolist()
        return Quantity(value, math.hypot(spread, bias), low, high)

    @cached_property
    def confined_covariance(self) -> Floats:
        """The covariance of (log brightness, *choi) from counting, given that the channel is physical."""
        information = prior_information(15)
        add_information(self.data, self.hedged, self.model.brightness, information)
        information[np.ix_(LOSS + 1, LOSS + 1)] += (
            self._rates.information if self.lossy else _KNOWN * np.eye(3)
        )
        return confined_covariance(self.hedged, information)

    @cached_property
    def counting_infidelity(self) -> float:
        """The infidelity to the true Choi state that counting statistics lead one to expect."""
        return min(float(np.vdot(infidelity_metric(self.hedged), self.confined_covariance[1:, 1:])), 1.0)

    @cached_property
    def calibration_infidelity(self) -> float:
        """The same for the errors of the calibration, which no number of photons lowers."""
        if not self._perturbed:
            return 0.0
        shifts = self._calibration_shifts
        shifted = self.hedged + _draws(shifts @ shifts.T, free_components(self.lossy), 64)
        weights, vectors = np.linalg.eigh(rho_from_bloch(shifted))
        weights = weights.clip(min=0) / weights.clip(min=0).sum(axis=1, keepdims=True)
        physical = bloch_from_rho((vectors * weights[:, None]) @ vectors.conj().swapaxes(1, 2))
        return float(infidelity(physical, self.hedged).mean())

    @property
    def expected_infidelity(self) -> float:
        """The infidelity to the true Choi state that is to be expected, from all causes."""
        return min(self.error_scale**2 * self.counting_infidelity + self.calibration_infidelity, 1.0)

    @cached_property
    def _gram(self) -> Floats:
        """Overlaps of the components, the calibration's errors and the residuals, with rates and priors."""
        gram = self._overlaps(self.model) if self.lossy else self._lossless_overlaps
        return self._completed(gram, self.hedged)

    @cached_property
    def _lossless_overlaps(self) -> Floats:
        return self._overlaps(self._lossless_model)

    def _overlaps(self, model: Linearised) -> Floats:
        return model.overlaps(model.changes(self._perturbed), (self.data.counts - model.expected)[..., None])

    def _completed(self, overlaps: Floats, choi: Floats) -> Floats:
        gram = overlaps + np.diag([1.0] * (len(overlaps) - 1) + [0.0])
        gram[np.ix_(LOSS, LOSS)] += self._rates.information
        gram[LOSS, -1] += self._rates.slope(choi)
        gram[-1, LOSS] = gram[LOSS, -1]
        return gram

    @cached_property
    def _calibration_shifts(self) -> Floats:
        """A column for each error of the calibration: how far it moves the estimate."""
        free, shifts = free_components(self.lossy), np.zeros((15, len(self._perturbed)))
        shifts[free] = np.linalg.solve(self._gram[np.ix_(free, free)], self._gram[free, 15:-1])
        return shifts

    @cached_property
    def _loss_evidence(self) -> tuple[Floats, Floats]:
        """The `LOSS` components to first order, and their information, whatever all else may be."""
        overlaps, counts = self._lossless_overlaps, self.data.counts
        everything = list(range(len(overlaps) - 1))
        # A misfit that loss does not explain, as from uncalibrated plates, must not pass for loss.
        left = overlaps[-1, -1] - _explained(overlaps + np.eye(len(overlaps)), everything)
        freedom = counts.size - (1 if self.data.steady_source else len(counts)) - 15
        gram = self._completed(overlaps / max(left / max(freedom, 1), 1.0), self._lossless)
        covariance = np.linalg.inv(gram[:-1, :-1])
        return covariance[LOSS] @ gram[:-1, -1], np.linalg.inv(covariance[np.ix_(LOSS, LOSS)])


def _explained(gram: Floats, columns: list[int]) -> float:
    """Return the chi-square of the residuals, in the last column, that these columns take away."""
    return float(gram[columns, -1] @ np.linalg.solve(gram[np.ix_(columns, columns)], gram[columns, -1]))


def _draws(covariance: Floats, free: list[int], count: int) -> Floats:
    """Return Gaussian offsets whose mean is exactly 0, and whose covariance is exactly this."""
    white = np.linalg.qr(np.random.default_rng(0).standard_normal((count // 2, len(free))))[0]
    variances, directions = np.linalg.eigh(covariance[np.ix_(free, free)])
    offsets = np.zeros((count // 2, 15))
    offsets[:, free] = white @ (directions * np.sqrt(variances.clip(min=0) * (count // 2))) @ directions.T
    return np.concatenate([offsets, -offsets])

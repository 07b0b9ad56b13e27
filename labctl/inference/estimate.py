"""A state estimate with its uncertainty."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from labctl.base.arrays import Complexes, Floats
from labctl.base.errors import InputError
from labctl.base.pauli import rho_from_bloch
from labctl.base.states import StateLike, parse_state
from labctl.inference import quantities
from labctl.inference.barrier import barrier_derivatives
from labctl.inference.completeness import incompleteness, is_complete
from labctl.inference.fit import fit_hedged, remove_hedge
from labctl.inference.intervals import Quantity, summarise
from labctl.inference.likelihood import add_information, photons_seen, prior_information
from labctl.inference.linalg import invert
from labctl.inference.linearised import Linearised
from labctl.inference.losses import expected_infidelity, infidelity, infidelity_metric
from labctl.inference.merits import Merit, fidelity_to
from labctl.inference.observations import Observations
from labctl.inference.posterior import draw_posterior
from labctl.inference.rank import doubtful_weights, rank_bias
from labctl.inference.scatter import Disturbance
from labctl.inference.sight import Sight, full_sight

ESTIMATORS = ("mle", "hedged", "bayes")
_STEERING_BIAS = 0.5
"""The white noise that a steered pair seems to gain, over its expected infidelity. From simulations."""


def check_estimator(name: str) -> str:
    """Return the name of an estimator, if there is one of that name."""
    if name not in ESTIMATORS:
        raise InputError(f"Unknown estimator {name!r}. Choose one of {', '.join(ESTIMATORS)}.")
    return name


class Estimate:
    """The state that best explains some observations. Uncertainties are worked out when first asked for.

    `perturbed` gives the same observations under calibrations that are one standard deviation off, one
    for each independent direction. Raises `InputError` if the settings do not determine the state.
    With `scatter`, the attribute `observations` holds them as corrected for its likeliest amounts.
    `steered` means that the settings were chosen to minimise the infidelity of a running estimate.

    If `sight` is not whole, the unseen components of `bloch` are mere placeholders, and so is all that
    depends on them. Only `labctl.inference.seen.SeenPart` may then be shown to a user.
    """

    def __init__(
        self,
        observations: Observations,
        estimator: str = "mle",
        perturbed: Iterable[Observations] = (),
        sight: Sight | None = None,
        scatter: Sequence[Disturbance] = (),
        *,
        steered: bool = False,
    ) -> None:
        self._steered = steered
        self.estimator = check_estimator(estimator)
        self.sight = sight or full_sight(1 if observations.operators.shape[2] == 4 else 2)
        if not is_complete(observations, sight):
            raise incompleteness(observations, sight)
        self.observations = observations
        self._perturbed = perturbed
        self._hedged = np.empty(observations.operators.shape[2] - 1)
        self.converged = fit_hedged(observations, self._hedged)
        """Whether the fit met its optimality conditions."""
        self.scatter: Sequence[Disturbance] = ()
        """The disturbances that were large enough to allow for."""
        if scatter:
            self._allow_for(scatter)
        self._likeliest = self._hedged.copy()
        self.converged &= remove_hedge(self.observations, self._likeliest)

    def _allow_for(self, scatter: Sequence[Disturbance]) -> None:
        from labctl.inference.scattered import fit_scatter  # sparse matrices are slow to import

        if (model := fit_scatter(self.hedged_model, scatter)) is None:
            return
        self._hedged = model.bloch
        self.hedged_model = Linearised(self.observations, model.bloch)  # what `perturbed` differs from
        model = self.hedged_model = model.rescaled(self.calibration_changes)
        self.observations, self.scatter = model.data, model.disturbances
        self._hedged, self.converged = model.bloch, model.converged
        vars(self).pop("_information", None)

    @cached_property
    def bloch(self) -> Floats:
        """(x, y, z) = (D−A, R−L, H−V); for a pair, the 15 expectation values 1X, 1Y, ..., ZZ."""
        if self.estimator == "bayes":
            return _least_infidelity(self._posterior)
        return self._likeliest if self.estimator == "mle" else self._hedged

    @property
    def rho(self) -> Complexes:
        """The density matrix, in the basis H, V or HH, HV, VH, VV."""
        return rho_from_bloch(self.bloch)

    @property
    def purity(self) -> float:
        """Tr ρ²."""
        return float(quantities.purity(self.bloch))

    @property
    def concurrence(self) -> float:
        """Wootters' concurrence of a pair: 0 without entanglement, and 1 for a Bell state."""
        if len(self.bloch) == 3:
            raise InputError("Concurrence measures the entanglement of a pair, and this is one photon.")
        return float(quantities.concurrence(self.bloch))

    @property
    def photons(self) -> float:
        """The photons or pairs counted."""
        return photons_seen(self.observations)

    @property
    def trials(self) -> int:
        """The number of trials."""
        return len(self.observations.counts)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of `bloch`, from counting statistics, scatter and the calibration together."""
        return self._counting_covariance + self._shifts @ self._shifts.T

    @property
    def bloch_std(self) -> Floats:
        """The standard error of each component of `bloch`."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def expected_infidelity(self) -> float:
        """The mean infidelity to expect between the estimate and the true state."""
        return min(self._counting_infidelity + self.scatter_infidelity + self.calibration_infidelity, 1.0)

    @property
    def _counting_infidelity(self) -> float:
        return expected_infidelity(self._hedged, self._information, self.sight)

    @cached_property
    def calibration_infidelity(self) -> float:
        """The calibration's part of `expected_infidelity`, which more photons do not lower."""
        return self._infidelity_of(self._calibration_shifts)

    @cached_property
    def scatter_infidelity(self) -> float:
        """The scatter's part of `expected_infidelity`, which more settings lower."""
        return self._infidelity_of(self._scatter_shifts)

    def _infidelity_of(self, shifts: Floats) -> float:
        if not shifts.size:
            return 0.0
        if not self.sight.whole:
            return float(np.vdot(self.sight.loss(infidelity_metric(self._hedged)), shifts @ shifts.T))
        # Averaged over draws, since near a pure state infidelity is far from quadratic in the shifts.
        shifted = quantities.nearest_physical(self._hedged + _draws(shifts, 400))
        return float(infidelity(shifted, self._hedged).mean())

    @cached_property
    def samples(self) -> Floats:
        """Bloch vectors drawn from the posterior, blurred by scatter and the calibration. Repeatable."""
        if not self._shifts.size:
            return self._posterior
        return quantities.nearest_physical(self._posterior + _draws(self._shifts, len(self._posterior)))

    def quantity(self, function: Callable[[Floats], ArrayLike]) -> Quantity:
        """Evaluate a function of the Bloch vector, with its error and interval."""
        if np.ndim(function(self.bloch.copy())):
            raise InputError("The function must return one number for a Bloch vector.")
        # One state at a time: given them all, s[0] or norm(s) would quietly mean something else.
        return self.merit(Merit(lambda bloch: np.apply_along_axis(function, -1, bloch.copy())))

    def fidelity(self, target: StateLike) -> Quantity:
        """Return the fidelity to a state given by name, Bloch vector or density matrix."""
        return self.merit(fidelity_to(parse_state(target, arms=1 if len(self.bloch) == 3 else 2)))

    def merit(self, merit: Merit) -> Quantity:
        """Evaluate a figure of merit, allowing for the ends of its range and for its bias."""
        values = merit.function(self.samples)
        if merit.curved:
            bias = merit.curvature_bias(self.samples, values)
        else:
            bias = max(self._steering_bias(merit), self._rank_bias(merit), key=abs)
        return summarise(float(merit.function(self.bloch)), values, merit.lowest, merit.highest, bias)

    def _rank_bias(self, merit: Merit) -> float:
        weights = self._doubtful_weights
        return 0.0 if weights is None else rank_bias(weights, merit.function(self._posterior))

    @cached_property
    def _doubtful_weights(self) -> Floats | None:
        return doubtful_weights(self._posterior)

    def _steering_bias(self, merit: Merit) -> float:
        """A design returns to where a pair seems darkest, so counts that were low by chance get corrected.

        Those that were high get corrected less, and the pair seems more mixed than it is.
        """
        if not self._steered or len(self.bloch) == 3:
            return 0.0
        noisier = self.bloch * (1 - _STEERING_BIAS * min(self._counting_infidelity, 1.0))
        return float(merit.function(noisier) - merit.function(self.bloch))

    @cached_property
    def hedged_model(self) -> Linearised:
        """The model at the hedged estimate, where no expected count is zero and all derivatives exist."""
        return Linearised(self.observations, self._hedged)

    @cached_property
    def likeliest_model(self) -> Linearised:
        """The model at the maximum of the likelihood, against which the fit is tested."""
        model = Linearised(self.observations, self._likeliest)
        if self.scatter:
            model.penalty = self.hedged_model.penalty
        return model

    @cached_property
    def calibration_changes(self) -> Floats:
        """How each one-sigma error of the calibration moves the expected counts: (trials, ports, errors)."""
        return self.hedged_model.changes(self._perturbed, None if self.sight.whole else self._unseen_steps())

    def _unseen_steps(self) -> Floats:
        """Return in rows how far the unseen components may lie from their placeholders, at one sigma.

        An error in a lone HWP's retardance does no harm at y = 0, but does at any y that the state may have.
        """
        size, unseen = len(self._hedged), ~self.sight.seen
        confined, barrier = self._information.copy(), np.zeros((size, size))
        barrier_derivatives(self._hedged, np.empty(size), barrier)
        confined[1:, 1:] += barrier - np.eye(size)  # being physical takes the place of the vague prior
        variances, directions = np.linalg.eigh(invert(confined)[1:, 1:][np.ix_(unseen, unseen)])
        return np.asarray((directions * np.sqrt(variances.clip(min=0))).T @ np.eye(size)[unseen])

    @cached_property
    def _information(self) -> Floats:
        information = prior_information(len(self._hedged))
        add_information(self.observations, self._hedged, self.hedged_model.brightness, information)
        return information

    @cached_property
    def _counting_covariance(self) -> Floats:
        return invert(self._information)[1:, 1:]

    @cached_property
    def _calibration_shifts(self) -> Floats:
        """How far each one-sigma error of the calibration moves the estimate, in columns."""
        if not self.calibration_changes.size:
            return np.empty((len(self._hedged), 0))
        size = len(self._hedged)
        overlap = self.hedged_model.overlaps(self.calibration_changes)[:size, size:]
        return (self._counting_covariance + self._scatter_shifts @ self._scatter_shifts.T) @ overlap

    @cached_property
    def _scatter_shifts(self) -> Floats:
        """Columns whose squares add up to the covariance that the scatter adds."""
        size = len(self._hedged)
        if not self.scatter:
            return np.empty((size, 0))
        models = self.hedged_model, Linearised(self.observations, self._hedged)
        wide, narrow = (np.linalg.inv(each.overlaps() + np.eye(size)) for each in models)
        variances, directions = np.linalg.eigh(wide - narrow)
        return np.asarray(directions * np.sqrt(variances.clip(min=0)))

    @cached_property
    def _shifts(self) -> Floats:
        return np.hstack([self._calibration_shifts, self._scatter_shifts])

    @cached_property
    def _posterior(self) -> Floats:
        return draw_posterior(self.hedged_model, np.random.default_rng(0))

    def __repr__(self) -> str:
        return (
            f"Estimate(bloch={np.round(self.bloch, 4).tolist()}, photons={self.photons:g}, "
            f"expected_infidelity={self.expected_infidelity:.2g})"
        )


def _draws(shifts: Floats, draws: int) -> Floats:
    """Return random sums of the columns, in opposite pairs."""
    normal = np.random.default_rng(1).standard_normal((draws // 2, shifts.shape[1]))
    normal /= np.sqrt((normal**2).mean(axis=0))
    return np.vstack([normal, -normal]) @ shifts.T


def _least_infidelity(samples: Floats) -> Floats:
    """Return the Bayes estimate: for one photon the state of highest mean fidelity, for pairs the mean."""
    mean: Floats = samples.mean(axis=0)
    if len(mean) != 3:
        return mean
    height = np.sqrt(1 - (samples**2).sum(axis=1)).mean()
    return np.asarray(mean / np.sqrt(mean @ mean + height**2))

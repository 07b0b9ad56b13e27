"""Fit a state together with the amounts of its scatter, and integrate those out."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from labctl.base.arrays import Floats
from labctl.base.pauli import rho_from_bloch
from labctl.inference.barrier import barrier_derivatives
from labctl.inference.fit import HEDGE, refit_hedged
from labctl.inference.linearised import Linearised, in_parts
from labctl.inference.observations import Observations
from labctl.inference.scatter import Disturbance, disturbed, split

_NEGLIGIBLE = 2e-3  # of the variance of shot noise
_STEPS = 20
_SETTLED = 0.01  # in chi-square
_LOG_SCALE_STD = 0.4
"""How well a calibration knows the variance of the scatter, as it will be on the day of a run."""
_LOG_SCALES = np.array([-1.0, 0.0, 1.0, 2.0, 3.0])


class Scattered(Linearised):
    """The model of `raw` observations, once they are corrected for these amounts of their disturbances.

    Overlaps, regressions and the deviance allow for what the amounts can absorb. Their prior variance is
    multiplied by ``exp(log_scale)``.
    """

    def __init__(
        self,
        raw: Observations,
        bloch: Floats,
        disturbances: Sequence[Disturbance],
        amounts: Floats,
        log_scale: float = 0.0,
    ) -> None:
        data, bloch = disturbed(raw, disturbances, split(disturbances, amounts)), bloch.copy()
        self.converged = refit_hedged(data, bloch)
        super().__init__(data, bloch)
        self.raw, self.disturbances, self.amounts, self.log_scale = raw, disturbances, amounts, log_scale
        self._prior = _prior_precision(disturbances)
        responses = np.stack([each.response(self) for each in disturbances], axis=-1)
        starts = np.cumsum([0, *(each.size for each in disturbances)])[:-1]
        places = np.column_stack([each.places for each in disturbances]) + starts
        self._absorbed = (responses * amounts[places][:, None]).sum(axis=-1)
        white = self.whitened(slice(None), responses)[..., 1:]
        columns = np.broadcast_to(places[:, None], white.shape).ravel()
        rows = np.arange(0, white.size + 1, len(disturbances))
        self._design = sparse.csr_array((white.ravel(), columns, rows), (len(rows) - 1, len(amounts)))
        self._information = (self._design.T @ self._design).tocsc()
        self._factors = splu(self._information + self._prior * math.exp(-log_scale))
        self.penalty = float(amounts @ (self._prior @ amounts)) * math.exp(-log_scale)
        self.penalty += (log_scale / _LOG_SCALE_STD) ** 2

    @property
    def residuals(self) -> Floats:
        """The excess of the counts over the model without any scatter."""
        return np.asarray(super().residuals + self._absorbed)

    def gram(self, *changes: Floats) -> Floats:
        """Return the Gram matrix, less what the amounts absorb."""
        gram, cross = self._products(*changes)
        return np.asarray(gram - cross.T @ self._factors.solve(cross))

    def settled(self) -> "Scattered":
        """Return the model at the amounts that fit best, found by Newton's method."""
        model = self
        for _ in range(_STEPS):
            step, before = model._newton_step(), model._cost()
            for length in 1.0, 0.5, 0.2, 0.05:
                tried = model._with(model.amounts + length * step, model.log_scale)
                if tried._cost() <= before:
                    model = tried
                    break
            if before - model._cost() < _SETTLED:
                break
        return model

    def rescaled(self, calibration: Floats) -> "Scattered":
        """Let the residuals correct the scatter's size, given the changes by the calibration's errors."""
        gram, cross = self._products(calibration, self.residuals[..., None])
        gram[:-1, :-1] += np.eye(len(gram) - 1)
        costs = (_LOG_SCALES / _LOG_SCALE_STD) ** 2 + len(self.amounts) * _LOG_SCALES
        for index, log_scale in enumerate(_LOG_SCALES):
            factors = splu(self._information + self._prior * math.exp(-log_scale))
            rest = gram - cross.T @ factors.solve(cross)
            costs[index] += np.log(np.abs(factors.U.diagonal())).sum() + np.linalg.slogdet(rest[:-1, :-1])[1]
            costs[index] += rest[-1, -1] - rest[-1, :-1] @ np.linalg.solve(rest[:-1, :-1], rest[-1, :-1])
        fine = np.linspace(_LOG_SCALES[0], _LOG_SCALES[-1], 81)
        curve = np.polynomial.Polynomial.fit(_LOG_SCALES, costs, len(costs) - 1)
        log_scale = float(fine[curve(fine).argmin()])
        return self._with(self.amounts, log_scale).settled() if abs(log_scale) > 0.1 else self

    def _with(self, amounts: Floats, log_scale: float) -> "Scattered":
        return Scattered(self.raw, self.bloch, self.disturbances, amounts, log_scale)

    def _cost(self) -> float:
        """Return −2 log of what the hedged estimate maximises."""
        return self.deviance() - 2 * HEDGE * float(np.linalg.slogdet(rho_from_bloch(self.bloch))[1])

    def _newton_step(self) -> Floats:
        """Return the change of the amounts, allowing for how the brightness and the state will follow."""
        size = len(self.bloch)
        gram, cross = self._products(self.residuals[..., None])
        solved = self._factors.solve(cross)
        gram -= cross.T @ solved
        slope, curvature = np.empty(size), np.zeros((size, size))
        barrier_derivatives(self.bloch, slope, curvature)
        gram[1:-1, 1:-1] += HEDGE * (curvature + np.tril(curvature, -1).T)
        gram[1:-1, -1] += HEDGE * slope
        free = slice(0 if self.data.steady_source and gram[0, 0] > 0 else 1, -1)
        following = np.linalg.solve(gram[free, free], gram[free, -1])
        return np.asarray(solved[:, -1] - solved[:, free] @ following - self.amounts)

    def _products(self, *changes: Floats) -> tuple[Floats, Floats]:
        """Return the plain Gram matrix, and the overlaps of its columns with each amount."""
        size, ports = 1 + len(self.bloch) + sum(change.shape[-1] for change in changes), self.signal.shape[1]
        gram, cross = np.zeros((size, size)), np.zeros((len(self.amounts), size))
        parts = in_parts(len(self.signal))
        for part in parts:
            white = self.whitened(part, self.gradients(part), *(change[part] for change in changes))
            white = white.reshape(-1, size)
            design = self._design[part.start * ports : part.stop * ports] if len(parts) > 1 else self._design
            gram += white.T @ white
            cross += design.T @ white
        return gram, cross


def fit_scatter(hedged: Linearised, disturbances: Sequence[Disturbance]) -> Scattered | None:
    """Refit a hedged estimate with those disturbances that matter. Return None if none does."""

    def matters(each: Disturbance) -> bool:
        white = hedged.whitened(slice(None), each.response(hedged)[..., None])[..., 1]
        strengths = np.bincount(each.places, (white**2).sum(axis=1))
        return bool((strengths.max() if each.correlations is None else strengths.sum()) > _NEGLIGIBLE)

    if not (kept := list(filter(matters, disturbances))):
        return None
    return Scattered(hedged.data, hedged.bloch, kept, np.zeros(sum(each.size for each in kept))).settled()


def _prior_precision(disturbances: Sequence[Disturbance]) -> sparse.csc_array:
    """Return the inverse covariance of all amounts: tridiagonal, since each depends only on the last."""
    links = [
        np.append(np.zeros(each.size - 1) if each.correlations is None else each.correlations, 0.0)
        for each in disturbances
    ]
    correlations = np.concatenate(links)
    beside = -correlations / (1 - correlations**2)
    extra = -correlations * beside
    diagonals = [beside[:-1], 1 + extra + np.roll(extra, 1), beside[:-1]]
    return sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(len(beside),) * 2, format="csc")

"""Eliminate the amounts of local blocks, such as one for each landing of a mount, by sparse algebra."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from labctl.base.arrays import Floats
from labctl.inference.model import Block

_EXACT_TRACE_UP_TO, _PROBES = 150, 8


class LocalAmounts:
    """The local amounts of a `Point`, given each block's whitened slopes by its number."""

    def __init__(
        self, blocks: Sequence[Block], slopes: Mapping[int, Floats], amounts: Sequence[Floats], design: Floats
    ) -> None:
        self.columns: dict[int, slice] = {}
        places, links, end = [], [], 0
        for number, slope in slopes.items():
            block = blocks[number]
            assert block.places is not None
            places.append(np.broadcast_to(end + block.places.reshape(len(slope), 1, -1), slope.shape))
            links.append(
                np.zeros(block.amounts) if block.correlations is None else np.append(block.correlations, 0.0)
            )
            self.columns[number], end = slice(end, end + block.amounts), end + block.amounts
        white, columns = (np.concatenate(each, axis=-1) for each in (list(slopes.values()), places))
        rows = np.arange(0, white.size + 1, white.shape[-1])
        self.design = sparse.csr_array((white.ravel(), columns.ravel(), rows), (len(rows) - 1, end))
        self.information = (self.design.T @ self.design).tocsc()
        self.overlaps = self.design.T @ design
        self.amounts = np.concatenate([amounts[number] for number in slopes])
        self.correlations = np.concatenate(links)
        """Between each amount and the next."""

    def at(self, sizes: Sequence[float]) -> "LocalSystem":
        """Return their equations, given the size of every block."""
        return LocalSystem(self, sizes)


class LocalSystem:
    """What local amounts absorb of the other unknowns' effects, under the priors of given sizes."""

    def __init__(self, local: LocalAmounts, sizes: Sequence[float]) -> None:
        self._local, self._sizes, correlations = local, sizes, local.correlations
        scale = np.concatenate([np.full(c.stop - c.start, sizes[n] ** -2) for n, c in local.columns.items()])
        beside = -correlations / (1 - correlations**2)
        extra = -correlations * beside
        diagonals = [(scale * beside)[:-1], scale * (1 + extra + np.roll(extra, 1)), (scale * beside)[:-1]]
        self._prior = sparse.diags_array(diagonals, offsets=[-1, 0, 1], shape=(len(scale),) * 2, format="csc")
        self._log_prior = np.log(scale / (1 - correlations**2)).sum()
        self._factors = splu(local.information + self._prior)
        self._overlaps = local.overlaps.copy()
        self._overlaps[:, -1] -= self._prior @ local.amounts
        self._following = self._factors.solve(self._overlaps)
        self.absorbed: Floats = self._overlaps.T @ self._following
        """What to take from the point's `gram`."""

    def steps(self, step: Floats) -> tuple[dict[int, Floats], float]:
        """Return each block's step if the other unknowns take this one, and the gain of theirs alone."""
        own = self._following @ np.append(-step, 1.0)
        return {number: own[at] for number, at in self._local.columns.items()}, float(self.absorbed[-1, -1])

    def following(self, direction: Floats) -> Floats:
        """Return the change of the whitened counts as the amounts follow moves of the other unknowns."""
        return np.asarray(-(self._local.design @ (self._following[:, :-1] @ direction)))

    @cached_property
    def priors(self) -> dict[int, Floats]:
        """For each block, the part of the information about the other unknowns that its prior gives."""
        following = self._following[:, :-1]
        weighted = self._prior @ following
        return {number: following[at].T @ weighted[at] for number, at in self._local.columns.items()}

    @property
    def log_occam(self) -> float:
        """Twice the logarithm of the factor by which the counts shrink the amounts' range."""
        return float(np.log(np.abs(self._factors.U.diagonal())).sum() - self._log_prior)

    def findings(self, step: Floats, covariance: Floats) -> dict[int, tuple[float, float]]:
        """Return for each block the sum of its squared amounts after a step, and how many were measured."""
        amounts = self._local.amounts + self._following @ np.append(-step, 1.0)
        squares = amounts * (self._prior @ amounts)
        if len(amounts) <= _EXACT_TRACE_UP_TO:
            probes = np.eye(len(amounts))
        else:  # Hutchinson's estimate of a trace
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(amounts), _PROBES)) / _PROBES**0.5
        measured = (probes * self._factors.solve(self._local.information @ probes)).sum(axis=1)
        return {
            number: (
                float(squares[at].sum()) * self._sizes[number] ** 2,
                float(measured[at].sum() - np.vdot(self.priors[number], covariance)),
            )
            for number, at in self._local.columns.items()
        }

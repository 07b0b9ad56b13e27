"""Choose the axes and the dwell that keep the mean infidelity of a drifting state lowest.

A gate is worth the infidelity that it removes, times how long the drift takes to bring that back. So the
purity, which lasts, gets a long look now and then, and the direction gets many short ones.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.pauli import setting_operators
from labctl.designs.urs import random_axes
from labctl.inference.following.geometry import hedged
from labctl.inference.following.kalman import FilterBank
from labctl.inference.following.residuals import light_offered, whitened
from labctl.inference.losses import infidelity_metric
from labctl.inference.observations import Observations
from labctl.inference.quantities import correlations

_DWELLS_S = np.geomspace(0.02, 300.0, 30)
_CANDIDATES = 24
_REFINING_RAD = (0.3, 0.1)
_NEARLY_AS_GOOD = 0.7
_FEWEST_PHOTONS = 30.0


def complete_settings(ports: Sequence[Floats], frames: Floats | None = None) -> Floats:
    """Return the fewest (settings, arms, 3) axes that determine a state, one arm changing at a time.

    Each arm measures along the rows of its frame: by default z, x and y.
    """
    frames = np.array([np.eye(3)[[2, 0, 1]]] * len(ports)) if frames is None else frames
    lists = [[*frame, -frame[0]][: 3 + (len(own) == 1)] for frame, own in zip(frames, ports, strict=True)]
    if len(lists) == 1:
        return np.array(lists[0])[:, None]
    there_and_back = zip(lists[0], itertools.cycle([lists[1], lists[1][::-1]]))
    return np.array([(first, second) for first, seconds in there_and_back for second in seconds])


class CountRates(NamedTuple):
    """What a second of counting is like, whatever the axes."""

    ports: Sequence[Floats]
    one_second: Observations
    """A recent gate, scaled to one second."""
    brightness: float

    def expected(self, axes: Floats, seconds: Floats | float, bloch: Floats) -> Observations:
        """Return the mean counts at (settings, arms, 3) axes. `seconds` may be a column."""
        _, _, exposure, background, variance, steady_source = self.one_second
        operators = setting_operators(axes, self.ports)
        gates = Observations(
            exposure, operators, exposure * seconds, background * seconds, variance * seconds, steady_source
        )
        return gates._replace(counts=self.brightness * light_offered(gates, bloch) + gates.background)


class Choice(NamedTuple):
    """Where to count and for how long, and what each second of that is worth."""

    axes: Floats
    dwell_s: float
    worth: float


class Prospects:
    """What gates would be worth now. Nothing is taken to last longer than `horizon_s`."""

    def __init__(self, bank: FilterBank, light: CountRates, horizon_s: float) -> None:
        self._light, self._covariance, self._scatter = light, bank.covariance, bank.scatter
        covariance = bank.covariance[:-1, :-1]
        self._bloch = hedged(bank.bloch + bank.sag(), covariance)
        # Along these errors, each of unit variance, the drift makes the filter forget at these rates.
        root = np.linalg.cholesky(covariance + 1e-16 * np.eye(len(covariance)))
        inverse = np.linalg.inv(root)
        rates, directions = np.linalg.eigh(inverse @ bank.diffusion() @ inverse.T)
        errors, rates = root @ directions, np.maximum(rates, 0.0)
        lasting = (
            errors.T @ infidelity_metric(self._bloch) @ errors / (rates[:, None] + rates + 1 / horizon_s)
        )
        links = directions.T @ inverse @ bank.covariance[:-1]
        self._value = links.T @ lasting @ links
        self._errors = errors[:, np.argsort(np.diag(lasting))[::-1]]

    def worth(self, axes: Floats, seconds: Floats | float) -> Floats:
        """Return the infidelity, integrated over time, that a gate at each setting would remove."""
        gates = self._light.expected(axes, seconds, self._bloch)
        _, slopes = whitened(gates, self._bloch, self._light.brightness, None)
        across = slopes.swapaxes(1, 2)
        spread = (
            slopes @ self._covariance @ across + self._scatter * slopes @ across + np.eye(slopes.shape[1])
        )
        return np.asarray(np.trace(np.linalg.solve(spread, slopes @ self._value @ across), axis1=1, axis2=2))

    def count_rates_hz(self, axes: Floats) -> Floats:
        """Return the signal that each setting would count in a second."""
        gates = self._light.expected(axes, 1.0, self._bloch)
        return np.asarray((gates.counts - gates.background).sum(axis=1))

    def best_axes(
        self, dwell_s: float, rng: np.random.Generator, familiar: Sequence[Floats], least_rate_hz: float
    ) -> Floats:
        """Search for the best setting, among those that count at least so fast.

        A `familiar` one that is nearly as good wins. The optics' flaws differ from setting to setting, so
        at ever new ones they would look like a drift.
        """

        def scores(settings: Floats) -> Floats:
            bright = self.count_rates_hz(settings) >= least_rate_hz if least_rate_hz else True
            return np.asarray(self.worth(settings, dwell_s) * bright)

        candidates = self._candidates(rng)
        for step_rad in _REFINING_RAD:
            best = candidates[np.argmax(scores(candidates))]
            candidates = _unit(best + step_rad * rng.standard_normal((_CANDIDATES, *best.shape)))
            candidates[0] = best
        candidates = np.array([*candidates, *familiar])
        favour = np.where(np.arange(len(candidates)) < _CANDIDATES, _NEARLY_AS_GOOD, 1.0)
        return np.asarray(candidates[np.argmax(scores(candidates) * favour)])

    def best_dwell(self, axes: Floats, overhead_s: float, rate_hz: float, fixed_s: float | None) -> Choice:
        """Return the dwell that gains most per second, once the overhead of getting there is paid."""
        shortest_s = min(_FEWEST_PHOTONS / rate_hz, _DWELLS_S[-1])
        dwells_s = np.array([fixed_s]) if fixed_s else _DWELLS_S[shortest_s <= _DWELLS_S]
        worth = self.worth(axes[None], dwells_s[:, None]) / (dwells_s + overhead_s)
        return Choice(axes, float(dwells_s[np.argmax(worth)]), float(worth.max()))

    def _candidates(self, rng: np.random.Generator) -> Floats:
        """Return random axes, and those that the state and its worst errors suggest."""
        bloch = self._bloch
        if len(bloch) == 3:
            own = np.vstack([bloch, self._errors.T])
            return _unit(np.vstack([own, -own, random_axes(rng, _CANDIDATES)]))[:, None]
        firsts, _, seconds = np.linalg.svd(correlations(np.vstack([bloch, self._errors.T[:4]])))
        own = np.stack([firsts.swapaxes(1, 2), seconds], axis=2).reshape(-1, 2, 3)
        first = random_axes(rng, _CANDIDATES)
        correlated = np.stack([first, first @ correlations(bloch)], axis=1)
        return _unit(np.concatenate([own, own * [[1], [-1]], correlated, random_axes(rng, _CANDIDATES, 2)]))


def _unit(axes: Floats) -> Floats:
    axes = axes + 1e-12  # a vector of no length must still give an axis
    return np.asarray(axes / np.sqrt((axes**2).sum(axis=-1, keepdims=True)))

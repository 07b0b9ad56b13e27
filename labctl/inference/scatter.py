"""Scatter: random disturbances of the trials beyond shot noise, such as landing errors and flicker.

Each is a set of unknown amounts with a Gaussian prior. They are fitted together with the state and then
integrated out by Laplace's method, so that the counts keep their Poisson likelihood.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.inference.linearised import Linearised
from labctl.inference.observations import Observations
from labctl.inference.turning import turned, turning_response

_MOST_ALTERNATIVES = 200


class Disturbance(NamedTuple):
    """A series of random amounts, each of variance 1, that turn an analyser or change the light."""

    kind: str
    """Its name in a calibration: landing, throughput or flicker."""
    places: NDArray[np.intp]
    """For each trial, which amount it has. This starts at 0, and rises in steps of 0 or 1."""
    turns: Floats | None = None
    """(trials, arms, 3): the rotation vectors of the analysers' axes, for an amount of 1."""
    gains: Floats | None = None
    """(trials, ports): the relative change of the light, for an amount of 1."""
    correlations: Floats | None = None
    """Between each amount and the next, if they are not independent."""

    @property
    def size(self) -> int:
        """How many amounts there are."""
        return int(self.places[-1]) + 1

    def response(self, model: Linearised) -> Floats:
        """Return how an amount of 1 changes the (trials, ports) expected counts."""
        if self.turns is None:
            return np.asarray(model.signal * self.gains)
        shares = np.einsum("tpak,tak->tp", turning_response(model.data.operators, model.bloch), self.turns)
        return np.asarray(model.brightness[:, None] * model.data.exposure * shares)

    def correlated(self, independent: Floats) -> Floats:
        """Turn independent amounts into amounts with the right correlations."""
        if self.correlations is None:
            return independent
        amounts: Floats = independent * np.append(1.0, np.sqrt(1 - self.correlations**2))
        for step, correlation in enumerate(self.correlations.tolist()):
            amounts[step + 1] += correlation * amounts[step]
        return amounts


def split(disturbances: Sequence[Disturbance], amounts: Floats) -> list[Floats]:
    """Divide one array of all amounts among the disturbances."""
    return np.split(amounts, np.cumsum([each.size for each in disturbances])[:-1])


def disturbed(
    data: Observations, disturbances: Sequence[Disturbance], amounts: Sequence[Floats]
) -> Observations:
    """Return the observations with the operators and exposures that these amounts would give them."""
    turns, log_gains = [], np.zeros_like(data.exposure)
    for each, own in zip(disturbances, amounts, strict=True):
        if each.gains is not None:
            log_gains += own[each.places, None] * each.gains
        if each.turns is not None:
            turns.append(own[each.places, None, None] * each.turns)
    operators = turned(data.operators, np.sum(turns, axis=0)) if turns else data.operators
    return data._replace(operators=operators, exposure=data.exposure * np.exp(log_gains))


def alternatives(data: Observations, disturbances: Sequence[Disturbance]) -> Iterator[Observations]:
    """Yield disturbed observations, such that the squared changes of any result add up to its variance.

    There is one for each amount. If those are many, 200 random mixtures give the error to 5 %.
    """
    size, rng = sum(each.size for each in disturbances), np.random.default_rng(0)
    for number in range(min(size, _MOST_ALTERNATIVES)):
        if size <= _MOST_ALTERNATIVES:
            independent = np.eye(1, size, number)[0]
        else:
            independent = rng.choice([-1.0, 1.0], size) / np.sqrt(_MOST_ALTERNATIVES)
        parts = zip(disturbances, split(disturbances, independent), strict=True)
        yield disturbed(data, disturbances, [each.correlated(own) for each, own in parts])

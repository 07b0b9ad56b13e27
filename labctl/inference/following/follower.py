"""From gates to the latest state: a first fit, then the filter, and a new first fit after each jump."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.following.drifts import HALF_A_STEP, drifts_of
from labctl.inference.following.geometry import hedged
from labctl.inference.following.kalman import FilterBank
from labctl.inference.following.residuals import fit_at_rest, selected, stacked
from labctl.inference.losses import infidelity_metric
from labctl.inference.merits import Merit
from labctl.inference.observations import Observations
from labctl.inference.quantities import nearest_physical

_LARGEST_FIRST_ERROR = 0.3
_MOST_OPENINGS = 8
_OPENING_DRIFT = 0.02  # of each component, which the first fit takes to be at rest
_DOUBT_AFTER_A_JUMP = 0.1


class Moment(NamedTuple):
    """The estimate at one time on the bench. Its covariance includes the calibration's uncertainty."""

    time_s: float
    bloch: Floats
    covariance: Floats
    expected_infidelity: float

    @property
    def bloch_std(self) -> Floats:
        """The standard error of each component."""
        return np.sqrt(np.diag(self.covariance))

    def figures(self, merits: Mapping[str, Merit]) -> dict[str, tuple[float, float]]:
        """Return each figure of merit and its standard error, from a step each way along each error."""
        variances, directions = np.linalg.eigh(self.covariance)
        steps = (directions * np.sqrt(np.maximum(variances, 0.0))).T
        states = nearest_physical(self.bloch + np.vstack([0 * steps[0], steps, -steps]))
        figures = {}
        for name, merit in merits.items():
            values = merit.function(states)
            changes = (
                abs(values[1:] - values[0]).reshape(2, -1).max(axis=0)
            )  # a bound can stop one of the two
            figures[name] = float(values[0]), math.sqrt(changes @ changes)
        return figures


class Follower:
    """Follows the light through any number of gates.

    While `bank` is None it is opening: the gates must then go round a list of `opening_settings`
    settings that determine a state, of which `opening_index` is the next.
    """

    def __init__(self, arms: int, lone_detector: bool, opening_settings: int) -> None:
        self.bank: FilterBank | None = None
        self.time_s = self.opened_s = 0.0
        """The time that the estimate is for, and the time at which the filter began."""
        self.jumps, self.jump_s = 0, 0.0
        """How many jumps it has seen, and when it noticed the latest."""
        self.constants: tuple[Floats, Floats] = np.zeros(0), np.zeros((0, 0))
        """The constants that the next filter begins with."""
        self._drifts = drifts_of(arms, lone_detector)
        self._weights = self._drifts.prior
        self._opening_settings = opening_settings
        self._opening: deque[Observations] = deque(maxlen=_MOST_OPENINGS * opening_settings)
        self.opening_index = 0

    @property
    def walk_deg_per_root_s(self) -> Floats:
        """The speed of the random walk about each axis: its median, and the ends of its 95 % interval.

        For pairs it is that of both photons together.
        """
        speeds = np.degrees(np.sqrt(self._drifts.walk.sum(axis=1) / 3))
        order = np.argsort(speeds)
        shares = np.cumsum((self.bank.weights if self.bank else self._weights)[order])
        median, low, high = speeds[order][np.searchsorted(shares, (0.5, 0.025, 0.975))]
        return np.array([median, low / HALF_A_STEP, high * HALF_A_STEP])

    @property
    def turn_deg_s(self) -> float:
        """The speed of any smooth turn of the sphere. For pairs, the sum of both photons' speeds."""
        spins = self.bank.spin_rad_s if self.bank else np.zeros(3)
        return math.degrees(np.linalg.norm(spins.reshape(-1, 3), axis=1).sum())

    @property
    def blank(self) -> bool:
        """Whether the next gate is the first of an opening."""
        return self.bank is None and not self._opening

    @property
    def scatter(self) -> float:
        """The standard deviation of each component between gates that neither drift nor counting explains."""
        return float(self.bank.weights @ np.sqrt(self._drifts.scatter)) if self.bank else 0.0

    def reopen(self) -> None:
        """Forget the state, but not how it drifts."""
        if self.bank:
            self._weights = (1 - _DOUBT_AFTER_A_JUMP) * self.bank.weights
            self._weights += _DOUBT_AFTER_A_JUMP * self._drifts.prior
            self.constants = self.bank.constants
        self.bank, self.opening_index = None, 0
        self._opening.clear()

    def add(self, gate: Observations, seconds: float, end_s: float) -> None:
        """Take in a gate that closed at `end_s`. Any further rows are its perturbed versions."""
        if self.bank is None:
            self._open(gate, end_s)
        elif not self.bank.update(gate, max(end_s - seconds - self.time_s, 0.0), seconds):
            self.jumps, self.jump_s = self.jumps + 1, end_s
            self.reopen()
        self.time_s = end_s

    def moment(self) -> Moment | None:
        """Return the latest estimate, or None while there is none."""
        if (bank := self.bank) is None:
            return None
        shifts, sag = bank.calibration_shifts, bank.sag()
        linear = bank.covariance[:-1, :-1] + shifts.T @ shifts
        metric = infidelity_metric(hedged(bank.bloch, linear))
        expected_infidelity = min(float(np.vdot(metric, linear)), 1.0)
        covariance = linear + 2 * np.outer(sag, sag)
        return Moment(self.time_s, nearest_physical(bank.bloch), covariance, expected_infidelity)

    def _open(self, gate: Observations, end_s: float) -> None:
        self._opening.append(gate)
        self.opening_index = (self.opening_index + 1) % self._opening_settings
        if self.opening_index:
            return
        data = stacked(self._opening)
        versions = [selected(data, slice(row, None, len(gate.counts))) for row in range(len(gate.counts))]
        mean, covariance, shifts = fit_at_rest(*versions)
        if np.diag(covariance)[:-1].max() > _LARGEST_FIRST_ERROR**2:
            return
        covariance += _OPENING_DRIFT**2 * np.eye(len(mean))
        self.bank = FilterBank(self._drifts, self._weights, mean, covariance, shifts, self.constants)
        self.opened_s = end_s
        self._opening.clear()

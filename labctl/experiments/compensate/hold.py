"""The hold: follow the state with a filter, and move the elements when that surely gains enough."""

from abc import ABC, abstractmethod

import numpy as np

from labctl.base.arrays import Floats
from labctl.designs.compensation import correction, dithered, unwinding
from labctl.experiments.compensate.result import Shortfall
from labctl.experiments.compensate.stages import StageContext
from labctl.experiments.track.steering import SHORTEST_GATE_S, Steering
from labctl.inference.compensation.aiming import best_rotated, entering_for, leaving, overlap
from labctl.inference.compensation.elements import PADDLE, Elements, joined
from labctl.inference.compensation.ensemble import whitened
from labctl.inference.following.drifts import drifts_of
from labctl.inference.following.kalman import FilterBank
from labctl.inference.linearised import Linearised
from labctl.inference.turning import rotated, rotation_matrices, velocities
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Step

# As shares of the tolerance:
_WORTH_A_MOVE, _WORTH_A_DITHER, _DITHER_COST, _DRIFT_IN_A_GATE = 0.25, 0.03, 0.25, 0.04
_SURE_GAIN = 4.0  # times the gain that noise alone would promise
_DITHER_SIGMAS, _WIDEST_DITHER_RAD = 1.2, 0.25
_MOVE_ERROR, _VOLTAGE_MOVE_ERROR, _LANDING_ERROR_RAD = 0.02, 0.1, 0.002  # the first two per unit of reading
_LOOSENING = 0.02  # of a constant's spread, per root of its element's travel
_GATES_TO_JUDGE_A_MOVE, _MOST_BAD_MOVES = 4, 3
_GATE_PHOTONS = 4.0, 50.0  # the fewest and the most, times the tolerance
_LONGEST_BRIGHT_GATE_S = 1.25
_SMALL_JUMP_RAD = 0.2
_SHAPE_STD = 0.01


class Hold(ABC):
    """Steers the elements by a filter's estimate, and goes on learning them."""

    def __init__(self, job: StageContext, elements: Elements, readings: Floats) -> None:
        self._job, self.elements, self._readings = job, elements, readings
        self._wanted = job.compensator.values(readings)
        self._gates_since_move, self._bad_moves, self._moves = _GATES_TO_JUDGE_A_MOVE, 0, 0
        self._best_overlap = 0.0
        self._by_voltage = elements.kinds > PADDLE

    @property
    @abstractmethod
    def bank(self) -> FilterBank | None:
        """The filter, unless the state is being found."""

    @property
    @abstractmethod
    def _bloch(self) -> Floats | None:
        """The state that reaches the analysers."""

    @abstractmethod
    def _measurement(self, moving_anyway: bool) -> Step:
        """Choose the analysers' setting and the gate."""

    @abstractmethod
    def _filter(self, gate: Gate) -> bool:
        """Take in a gate. Returns False if the state has jumped."""

    @property
    def lost(self) -> bool:
        """Whether move after move has gone wrong, so that the elements must be learnt again."""
        return self._bad_moves >= _MOST_BAD_MOVES

    def shortfall_at(self, readings: Floats) -> Shortfall | None:
        """Return that of the seen part of the state at some readings, by the filter."""
        if (bloch := self._bloch) is None:
            return None
        bloch = leaving(self.elements, entering_for(self.elements, bloch, self._readings), readings)
        return self._with_limit(float(self._job.goal.shortfall(bloch)))

    @property
    def expected(self) -> Shortfall | None:
        """The same where the elements stand."""
        if (bloch := self._bloch) is None:
            return None
        return self._with_limit(self._best_overlap - float(overlap(bloch, self._job.goal.seen_part)))

    def _with_limit(self, value: float) -> Shortfall:
        value = max(value, 0.0)
        return Shortfall(value, (value**0.5 + (3 * self._noise()) ** 0.5) ** 2)

    def next_step(self) -> Step:
        """Correct on the way to the next setting."""
        readings = self.better_readings(going_on=True)
        if readings is not None:
            self._wanted, self._moves = self._job.compensator.values(readings), self._moves + 1
            self._gates_since_move %= _GATES_TO_JUDGE_A_MOVE
            self._follow_elements(self._job.compensator.standing(self._wanted), _LANDING_ERROR_RAD)
        step = self._measurement(moving_anyway=readings is not None)
        return step._replace(readings={**(step.readings or {}), **self._wanted}) if step.moves else step

    def learn(self, gate: Gate) -> None:
        """Take in a gate, with the readings at which the elements really landed."""
        self._follow_elements(self._job.compensator.readings(gate.trial), 0.0)
        judged = self._gates_since_move < _GATES_TO_JUDGE_A_MOVE
        self._gates_since_move += judged
        if not self._filter(gate) and judged:
            self._bad_moves, self._gates_since_move = self._bad_moves + 1, _GATES_TO_JUDGE_A_MOVE
        elif judged and self._gates_since_move == _GATES_TO_JUDGE_A_MOVE:
            self._bad_moves = 0
        if self.bank:
            self.elements = self.elements._replace(constants=self.bank.constants[0].copy())

    def better_readings(self, going_on: bool = False) -> Floats | None:
        """Return where the elements should go, or None if they do best to stay.

        If the hold is `going_on`, they also keep room for later, and dither where a turn's sign is hidden.
        """
        job, goal, bloch = self._job, self._job.goal, self._bloch
        if bloch is None:
            return None
        tolerance, noise, ideal = job.options.tolerance, self._noise(), float(goal.best_overlap(bloch))
        self._best_overlap = ideal
        least_gain = max(_WORTH_A_MOVE * tolerance, _SURE_GAIN * noise)
        target, start = goal.seen_part, None
        if len(goal.hidden_turns):
            least_gain = least_gain if going_on else 0.0
            if going_on and noise > _WORTH_A_DITHER * tolerance:
                target, least_gain = dithered(goal, self._dither_rad(), self._moves), -np.inf
        if going_on and noise < tolerance:
            start = unwinding(self.elements, goal, self._readings)
        now = float(overlap(bloch, target))
        if start is None and ideal - now < least_gain:
            return None
        entering = entering_for(self.elements, bloch, self._readings)
        readings, then = correction(
            self.elements,
            entering,
            target,
            self._readings if start is None else start,
            ideal,
            tolerance,
            job.setup.rng,
        )
        return readings if start is not None or then - now > least_gain else None

    def _turn_covariance(self) -> Floats:
        assert self.bank
        to_turn, state = self._job.goal.to_turn, slice(1, len(self._job.goal.target) + 1)
        return np.asarray(to_turn @ self.bank.covariance[state, state] @ to_turn.T)

    def _noise(self) -> float:
        """Return the shortfall that the errors of the estimate would leave."""
        return float(np.vdot(self._job.goal.cost, self._turn_covariance()))

    def _dither_rad(self) -> Floats:
        """Return turns that cost a share of the tolerance, or larger ones while the estimate is poor."""
        turns, budget = self._job.goal.hidden_turns, _DITHER_COST * self._job.options.tolerance
        costs = (turns @ self._job.goal.cost * turns).sum(axis=1)
        variances = (turns @ self._turn_covariance() * turns).sum(axis=1)
        squares = np.maximum(budget / len(turns) / costs, _DITHER_SIGMAS**2 * variances)
        return np.asarray(np.minimum(np.sqrt(squares), _WIDEST_DITHER_RAD))

    def _follow_elements(self, readings: Floats, landing_error_rad: float) -> None:
        elements, travel = self.elements, readings - self._readings
        travel = np.where(elements.limited, travel, np.sin(travel))  # half a turn changes nothing
        if (bank := self.bank) and abs(travel).max() > 1e-9:
            move = elements.turn(readings).since(elements.turn(self._readings))
            errors = (np.where(self._by_voltage, _VOLTAGE_MOVE_ERROR, _MOVE_ERROR) * travel) ** 2
            errors += landing_error_rad**2 * ~self._by_voltage
            variances = np.bincount(elements.arm_of, errors, elements.arms).repeat(3).astype(float)
            loosening = (abs(travel) * elements.limited)[elements.owners] * _LOOSENING**2
            bank.turn(
                move.rotations,
                joined(move.by_constant),
                variances,
                loosening * np.minimum(elements.spreads, 1.0) ** 2,
            )
        self.elements, self._readings = elements.moved_to(readings), readings


class TrackedHold(Hold):
    """Where analysers that turn see the whole state, it is followed as `track` follows it."""

    def __init__(
        self, job: StageContext, elements: Elements, readings: Floats, covariance: Floats, steering: Steering
    ) -> None:
        super().__init__(job, elements, readings)
        self._steering, own = steering, slice(-len(elements.constants), None)
        steering.follower.reopen()
        steering.follower.constants = elements.constants, covariance[own, own]

    @property
    def bank(self) -> FilterBank | None:
        """The follower's filter."""
        return self._steering.follower.bank

    @property
    def _bloch(self) -> Floats | None:
        return self._steering.moment.bloch if self.bank and self._steering.moment else None

    def _measurement(self, moving_anyway: bool) -> Step:
        return self._steering.next_step(moving_anyway)

    def _filter(self, gate: Gate) -> bool:
        jumps = self._steering.follower.jumps
        self._steering.learn(gate)
        return self._steering.follower.jumps == jumps


class CountedHold(Hold):
    """On other benches there is little to choose, so a few filters take in the counts as they come.

    They go on from the search's `mean` and `covariance`. They only steer: the result has its own fits.
    """

    def __init__(
        self, job: StageContext, elements: Elements, readings: Floats, mean: Floats, covariance: Floats
    ) -> None:
        super().__init__(job, elements, readings)
        goal, count = job.goal, len(mean) - len(elements.constants)
        self._state = state = slice(1, len(goal.target) + 1)
        # What cannot be seen is taken to be the target's, turned as the rest is.
        slopes, rigid = -velocities(goal.target) @ goal.to_turn, np.eye(len(mean))
        turned = rotated(goal.target, list(rotation_matrices(-(goal.to_turn @ mean[state]).reshape(-1, 3))))
        length = (
            best_rotated(mean[state], goal.seen_part, goal.arms)
            @ goal.seen_part
            / (goal.target @ goal.seen_part)
        )
        mean[state] = np.where(goal.seen, mean[state], length * turned)
        rigid[state, state] = np.where(goal.seen[:, None], rigid[state, state], slopes)
        covariance = rigid @ covariance @ rigid.T
        covariance[state, state] += np.diag(_SHAPE_STD**2 * goal.seen)
        drifts = drifts_of(elements.arms, job.setup.model.lone_detector, few=True)
        light, constants = (
            (mean[:count], covariance[:count, :count]),
            (mean[count:], covariance[count:, count:]),
        )
        self._bank = FilterBank(drifts, drifts.onset, *light, constants, goal.seen)
        self._no_axis_turns = np.zeros((3 * elements.arms, count - state.stop))
        self._time_s, self._gates = job.setup.elapsed_s(), 0
        self.jump_s = 0.0

    @property
    def bank(self) -> FilterBank:
        """Its own filter."""
        return self._bank

    @property
    def _bloch(self) -> Floats:
        return self._bank.bloch

    def _measurement(self, moving_anyway: bool) -> Step:
        """Count until the drift has cost a little, or briefly while the estimate is poor."""
        job, goal, tolerance = self._job, self._job.goal, self._job.options.tolerance
        fewest_s, most_s = (photons / tolerance / job.light.rate_hz for photons in _GATE_PHOTONS)
        loss_per_s = float(np.vdot(goal.cost, goal.to_turn @ self._bank.diffusion() @ goal.to_turn.T))
        seconds = min(most_s, _DRIFT_IN_A_GATE * tolerance / loss_per_s, _LONGEST_BRIGHT_GATE_S)
        seconds = max(
            seconds * min(_WORTH_A_MOVE * tolerance / self._noise(), 1.0), fewest_s, job.budget.move_s
        )
        seconds = job.options.dwell or min(max(seconds, SHORTEST_GATE_S), LONGEST_GATE_S)
        if len(job.settings) > 1:
            return Step(seconds, job.settings[self._gates % len(job.settings)])
        return Step(seconds, readings={} if moving_anyway else None)

    def _filter(self, gate: Gate) -> bool:
        bank, data, seconds = self._bank, gate.observations, gate.trial["seconds"]
        bank.predict(max(gate.trial["time_s"] - seconds - self._time_s, 0.0), seconds)
        self._time_s, self._gates = gate.trial["time_s"], self._gates + 1
        gains = np.exp(bank.mean[0] + self._job.efficiencies @ bank.mean[self._state.stop :])
        # Weights from the counts themselves would make it slow to believe that the errors have risen.
        expected = Linearised(
            data._replace(exposure=data.exposure * gains),
            bank.bloch,
            np.ones(1) if data.steady_source else None,
        ).expected
        poisson = np.maximum(expected, data.counts / 2) + 1.0
        data = data._replace(variance=np.where(data.variance > 0, data.variance, poisson))
        (residuals,), (slopes,) = whitened(data, bank.bloch, gains, self._job.efficiencies)
        if bank.update(residuals, slopes, self._no_axis_turns, seconds):
            return True
        self.jump_s, arms = self._time_s, self.elements.arms
        no_levers = np.zeros((3 * arms, len(self.elements.constants)))
        bank.turn(np.tile(np.eye(3), (arms, 1, 1)), no_levers, np.full(3 * arms, _SMALL_JUMP_RAD**2))
        if not bank.update(residuals, slopes, self._no_axis_turns, seconds):
            self._bad_moves = _MOST_BAD_MOVES
        return False

"""The stages of a compensation: a survey of the state, the search for the angles, and the hold."""

import math
from dataclasses import dataclass, field

import numpy as np

from labctl.base.arrays import Floats
from labctl.designs.compensation import Aim, aim, correction, most_doubtful, telling_axes
from labctl.designs.following import complete_settings
from labctl.experiments.budget import Budget
from labctl.experiments.compensate.compensator import Compensator
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.track.steering import SHORTEST_GATE_S, RecentLight, Steering
from labctl.inference.compensation.aiming import best_rotated, entering_for, leaving, overlap
from labctl.inference.compensation.guesses import Guesses
from labctl.inference.compensation.plates import Plates, joined
from labctl.inference.following.geometry import turning_slopes
from labctl.inference.following.residuals import fit_at_rest, signal_photons, stacked
from labctl.inference.quantities import correlations
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Setup, Step

# Photons at each setting, times the tolerance.
SEARCH_PHOTONS, CHECK_PHOTONS = 3.0, 12.0

_MOST_SURVEY_ROUNDS = 4
_GUESSES_CONSULTED = 24
_EXPLORING_REGRET = 0.1
_KNOWN_PLATES = 2e-3  # the infidelity between the guesses, at any angles, that a hold can begin with
_FEWEST_STEPS_PER_PLATE, _STEPS_PER_PLATE = 3, 12
# As shares of the tolerance:
_GOOD_ENOUGH, _WORTH_A_MOVE = 0.25, 0.25
_SURE_GAIN = 4.0  # times the gain that noise alone would promise
_MOVE_ERROR, _LANDING_ERROR_RAD = 0.02, 0.002
_GATES_TO_JUDGE_A_MOVE, _MOST_BAD_MOVES = 4, 3


def fewest_steps(compensator: Compensator) -> int:
    """Return about how many settings a search needs if all goes well."""
    return _FEWEST_STEPS_PER_PLATE * (len(compensator.roles) + 1)


@dataclass
class StageContext:
    """What all stages share."""

    setup: Setup
    options: CompensateOptions
    target: Floats
    compensator: Compensator
    budget: Budget
    light: RecentLight = field(default_factory=RecentLight)

    @property
    def here(self) -> Floats:
        """Where the plates were last sent."""
        return self.compensator.standing(self.setup.angles_deg)

    def gate_s(self, photons_times_tolerance: float) -> float:
        """Return how long to count at one setting."""
        photons = photons_times_tolerance / self.options.tolerance
        light, budget = self.light, self.budget
        seconds = photons / light.rate_hz if light.started else light.seconds_for(photons, budget.move_s)
        wanted_s = min(self.options.dwell or max(seconds, SHORTEST_GATE_S), LONGEST_GATE_S)
        if not self.options.seconds:
            return wanted_s
        surveyed, steps = len(complete_settings(self.setup.model.ports)), fewest_steps(self.compensator)
        counting_s = self.options.seconds - budget.moves_s(unplanned=2 * surveyed + steps)
        share = photons_times_tolerance / (SEARCH_PHOTONS * (surveyed + steps) + CHECK_PHOTONS * surveyed)
        return max(
            min(wanted_s, share * counting_s), min(budget.least_dwell_s, self.options.dwell or math.inf)
        )

    def survey_s(self, photons_times_tolerance: float) -> float:
        """Return how long one round of a survey takes, with its moves."""
        settings = len(complete_settings(self.setup.model.ports))
        return settings * self.gate_s(photons_times_tolerance) + self.budget.moves_s(unplanned=settings)

    def shortfall(self, bloch: Floats) -> float:
        """Return how much the best rotation would add to a state's overlap with the target."""
        ideal = best_rotated(bloch, self.target, self.compensator.arms)
        return float(overlap(ideal, self.target) - overlap(bloch, self.target))


class Survey:
    """Tomography with the plates at rest. A check uses the target's own axes, where noise is least."""

    def __init__(self, job: StageContext, angles_deg: dict[str, float], is_check: bool) -> None:
        self._job, self._angles_deg, self.is_check = job, angles_deg, is_check
        self._photons = CHECK_PHOTONS if is_check else SEARCH_PHOTONS
        self._settings = complete_settings(job.setup.model.ports, _frames(job.target) if is_check else None)
        self.gates: list[Gate] = []

    @property
    def done(self) -> bool:
        """Whether it has been round its settings, often enough for faint light."""
        rounds, rest = divmod(len(self.gates), len(self._settings))
        if rest or not rounds:
            return False
        job = self._job
        # Another round must leave time for a check, and a first look for a search too.
        later_s = job.survey_s(self._photons)
        if not self.is_check:
            later_s += job.survey_s(CHECK_PHOTONS) + job.budget.moves_s(
                unplanned=fewest_steps(job.compensator)
            )
        if not job.budget.time_left_s(later_s):
            return True
        photons = sum(signal_photons(gate.observations) for gate in self.gates) / len(self._settings)
        return photons > self._photons / self._job.options.tolerance / 3 or rounds >= _MOST_SURVEY_ROUNDS

    def next_step(self) -> Step:
        """Go to the next setting."""
        axes = self._settings[len(self.gates) % len(self._settings)]
        return Step(self._job.gate_s(self._photons), axes, self._angles_deg)

    def learn(self, gate: Gate) -> None:
        """Keep a gate."""
        self.gates.append(gate)

    def seen(self) -> tuple[Floats, Floats]:
        """Return (*bloch, log brightness) and its covariance."""
        return fit_at_rest(stacked([gate.observations for gate in self.gates]))[:2]


def _frames(target: Floats) -> Floats:
    if len(target) == 3:
        return np.asarray(np.linalg.svd(target[None])[2][None])
    first, _, second = np.linalg.svd(correlations(target))
    return np.array([first.T, second])


class AngleSearch:
    """Moves the plates to where the counts teach most, until it knows where they belong."""

    def __init__(self, job: StageContext, look: Survey) -> None:
        self._job, trial, seen = job, look.gates[-1].trial, look.seen()
        self._began_s = float(np.mean([gate.trial["time_s"] for gate in look.gates]))
        slack = 0.2 * job.options.tolerance**0.5
        self.guesses = Guesses(
            job.compensator.nominal, job.compensator.readings(trial), seen, slack, job.setup.rng
        )
        self._steps = 0
        self._decide()

    def learn(self, gate: Gate) -> None:
        """Take in a gate, and decide on the next."""
        self._steps += 1
        self._take([gate])

    def go_on_after(self, check: Survey) -> None:
        """Take in a check that has found the state too far from the target."""
        self._steps = 0
        self._take(check.gates)

    def next_step(self) -> Step:
        """Measure where the guesses disagree."""
        job = self._job
        axes = telling_axes(leaving(*self._sample, self._next), job.setup.model.ports, job.setup.rng)
        return Step(
            job.gate_s(SEARCH_PHOTONS), axes, job.compensator.angles_deg(self._next, job.options.hold)
        )

    def _take(self, gates: list[Gate]) -> None:
        for trial, data, _ in gates:
            self.guesses.add(data, self._job.compensator.readings(trial), trial["time_s"] - self._began_s)
        self.guesses.refit()
        self._decide()

    def _decide(self) -> None:
        job, rng, here = self._job, self._job.setup.rng, self._job.here
        self._sample = self.guesses.sample(_GUESSES_CONSULTED)
        self.aim: Aim = aim(*self._sample, job.target, here, job.options.tolerance, rng)
        probe, doubt = most_doubtful(*self._sample, here, rng)
        patience = _STEPS_PER_PLATE * (len(here) + 1)
        unknown = job.options.hold and doubt > _KNOWN_PLATES and self._steps < patience / 2
        self._next = probe if unknown or self.aim.regret > _EXPLORING_REGRET else self.aim.readings
        found = self.aim.regret < _GOOD_ENOUGH * job.options.tolerance and not unknown
        self.done = found or self._steps >= patience


class Hold:
    """Tracks the state, moves the plates when that surely gains enough, and goes on learning them."""

    def __init__(
        self, job: StageContext, steering: Steering, plates: Plates, covariance: Floats, readings: Floats
    ) -> None:
        self._job, self.steering, self.plates = job, steering, plates
        self._readings = readings
        self._wanted_deg = job.compensator.angles_deg(readings)
        self._gates_since_move, self._bad_moves = _GATES_TO_JUDGE_A_MOVE, 0
        steering.follower.constants = plates.constants, covariance

    @property
    def lost(self) -> bool:
        """Whether move after move has gone wrong, so that the plates must be learnt again."""
        return self._bad_moves >= _MOST_BAD_MOVES

    def next_step(self) -> Step:
        """Track, and correct on the way to the next setting."""
        readings = self.better_readings()
        if readings is not None:
            self._wanted_deg, self._gates_since_move = self._job.compensator.angles_deg(readings), 0
            self._follow_plates(readings, _LANDING_ERROR_RAD)
        step = self.steering.next_step(moving_anyway=readings is not None)
        return step._replace(angles_deg=self._wanted_deg) if step.moves else step

    def learn(self, gate: Gate) -> None:
        """Take in a gate, with the angles at which the plates really landed."""
        follower, jumps = self.steering.follower, self.steering.follower.jumps
        self._follow_plates(self._job.compensator.readings(gate.trial), 0.0)
        self.steering.learn(gate)
        self._gates_since_move += 1
        if follower.jumps > jumps and self._gates_since_move <= _GATES_TO_JUDGE_A_MOVE:
            self._bad_moves, self._gates_since_move = self._bad_moves + 1, _GATES_TO_JUDGE_A_MOVE
        elif self._gates_since_move == _GATES_TO_JUDGE_A_MOVE:
            self._bad_moves = 0
        if follower.bank:
            self.plates = self.plates._replace(constants=follower.bank.constants[0].copy())

    def better_readings(self) -> Floats | None:
        """Return where the plates should go, or None if they do best to stay."""
        job, bank = self._job, self.steering.follower.bank
        if bank is None:
            return None
        slopes = turning_slopes(bank.bloch)
        turnable = slopes @ np.linalg.solve(slopes.T @ slopes + 0.01 * np.eye(slopes.shape[1]), slopes.T)
        noise = np.vdot(turnable, bank.covariance[:-1, :-1]) / (2 * np.sqrt(len(slopes) + 1))
        least_gain = max(_WORTH_A_MOVE * job.options.tolerance, _SURE_GAIN * float(noise))
        if (shortfall := job.shortfall(bank.bloch)) < least_gain:
            return None
        now = float(overlap(bank.bloch, job.target))
        entering = entering_for(self.plates, bank.bloch, self._readings)
        readings, then = correction(
            self.plates,
            entering,
            job.target,
            self._readings,
            now + shortfall,
            job.options.tolerance,
            job.setup.rng,
        )
        return readings if then - now > least_gain else None

    def _follow_plates(self, readings: Floats, landing_error_rad: float) -> None:
        travel = np.sin(readings - self._readings)  # half a turn changes nothing
        if (bank := self.steering.follower.bank) and abs(travel).max() > 1e-9:
            move = self.plates.turn(readings).since(self.plates.turn(self._readings))
            errors = (_MOVE_ERROR * travel) ** 2 + landing_error_rad**2
            variances = np.bincount(self.plates.arm_of, errors, self.plates.arms).repeat(3).astype(float)
            bank.turn(move.rotations, joined(move.by_constant), variances)
        self._readings = readings

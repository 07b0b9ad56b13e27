"""One turn of a sweep: the arms whose mounts move together, while any other arm heralds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from calibration.arrays import Floats
from calibration.elements import Angles
from calibration.file import ArmCalibration
from calibration.plan import rough_survey
from calibration.tour import MoveSeconds
from labctl.analysis.optics.refitting import fit_arm, naming_the_arm
from labctl.bench.instruments import controls_by_role, role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.bench.travel import SLOW_TURN_S, TravelTime
from labctl.experiments.budget import Budget
from labctl.experiments.calibration_sweep.dwell import DEFAULT_PHOTONS
from labctl.experiments.calibration_sweep.gates import SweepRecord, arms_by_turn
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.lab.experiment import Setup
from labctl.records.journal import Trial

Leg = list[dict[str, float]]
"""Settings in their order, each as mount readings by role."""

_PASSES_AGAINST_DRIFT = 4


class Mounts:
    """What the turns share: where the last gate left the mounts, when it ended, and how quick they are."""

    def __init__(self, model: BenchModel, simulated: bool) -> None:
        self.analysers = [arm.analyser for arm in model.bench.arm]
        """As declared, until they are fitted."""
        self.roles = [[role(arm, name) for name in each.mounts] for arm, each in enumerate(self.analysers)]
        self.standing_deg = {name: 0.0 for roles in self.roles for name in roles}
        self.elapsed_s = 0.0
        self.ranges = {
            name: (control.low, control.high) for name, control in controls_by_role(model.bench).items()
        }
        self._travel = TravelTime(model.bench, list(self.standing_deg), simulated)
        self.slow = TravelTime(model.bench, list(self.standing_deg)).longest_turn_s > SLOW_TURN_S
        """Whether the length of a move matters, going by the drivers."""

    def learn(self, readings: dict[str, float], trial: Trial) -> None:
        """Take note of a trial at these readings. The first move began at unknown ones."""
        if self.elapsed_s:
            turns_deg = [readings.get(name, before) - before for name, before in self.standing_deg.items()]
            self._travel.learn(turns_deg, trial["move_s"])
        self.standing_deg.update(readings)
        self.elapsed_s = trial["time_s"]

    def along_s(self, leg: Leg) -> float:
        """Return the time that the moves of a leg will take."""
        return self._travel.along(leg, self.standing_deg)

    def move_seconds(self, arms: Sequence[int]) -> MoveSeconds:
        """Return the timing of moves by the mounts of these arms alone."""
        own = [name in self.roles[arm] for arm in arms for name in self.standing_deg]
        placing: Floats = np.eye(len(self.standing_deg))[np.reshape(own, (len(arms), -1)).any(axis=0)]
        return lambda turns_deg: self._travel.seconds(turns_deg @ placing)


class SweepTurn(ABC):
    """Plans one leg after another. Settings are counted from the start of the turn."""

    def __init__(
        self, arms: list[int], record: SweepRecord, mounts: Mounts, setup: Setup, options: SweepOptions
    ) -> None:
        self._arms, self._record, self._mounts = arms, record, mounts
        self._model, self._by_hand, self._options = setup.model, setup.by_hand, options
        bench = setup.model.bench
        self._normalised = setup.model.heralds or all(len(bench.arm[arm].channels) > 1 for arm in arms)
        self._passes = 1 if self._normalised else _PASSES_AGAINST_DRIFT
        self._budget = Budget(setup, None, self._planned_photons())
        self._begin()

    def _planned_photons(self) -> float:
        """Return the photons that are shared out in advance."""
        return self._options.photons or DEFAULT_PHOTONS

    @abstractmethod
    def _begin(self) -> None:
        """Set up what the kind of turn keeps for itself."""

    @property
    @abstractmethod
    def unplanned(self) -> int:
        """How many settings are expected beyond the legs so far."""

    @abstractmethod
    def next_leg(self) -> Leg:
        """Return further settings, or none if the turn is over. All earlier ones have been measured."""

    @abstractmethod
    def seconds_at(self, setting: int, spent_s: float) -> float:
        """Return how long to count in all at a setting that has had `spent_s`."""

    def mean_seconds_from(self, setting: int, spent_s: float) -> float:
        """Return about how long this setting and the later ones will count on average."""
        return self.seconds_at(setting, spent_s)

    def spend(self, trial: Trial) -> None:
        """Learn the count rate from a trial."""
        self._budget.counted(trial, self._model.gate(self._arms[0], trial).photons)

    def _starts(self) -> list[Angles]:
        """Return where each arm's mounts stand."""
        standing_deg = self._mounts.standing_deg
        return [tuple(standing_deg[name] for name in self._mounts.roles[arm]) for arm in self._arms]

    def _rough_survey(self, arm: int, settings: int, start: Angles) -> list[Angles]:
        """Return the settings that a rough arm needs beyond a first survey, going by its latest fit."""
        flanked = None if self._normalised else (self._mounts.analysers[arm], self._record.inputs[arm])
        return rough_survey(settings, start, self._passes, flanked)

    def _left_s(self) -> float:
        """Return this turn's part of the time that is left."""
        turns = arms_by_turn(self._model)
        arms_left = sum(map(len, turns[turns.index(self._arms) :]))
        return ((self._options.seconds or math.inf) - self._mounts.elapsed_s) * len(self._arms) / arms_left

    def _leg(self, angles_deg: Floats) -> Leg:
        """Name the columns of readings."""
        roles = [name for arm in self._arms for name in self._mounts.roles[arm]]
        return self._beside_the_others([dict(zip(roles, row, strict=True)) for row in angles_deg.tolist()])

    def _beside_the_others(self, leg: Leg) -> Leg:
        """Have any other arm pass its light. What was read back may lie just outside what can be sent."""
        mounts, inputs = self._mounts, self._record.inputs
        axes = [None if each.retarders else inputs[arm] for arm, each in enumerate(mounts.analysers)]
        parked = mount_angles(mounts.analysers, axes, mounts.standing_deg)
        for arm, analyser in enumerate(mounts.analysers):
            if analyser.retarders and arm not in self._arms:
                parked |= {role(arm, name): value for name, value in self._record.brightest(arm).items()}
        volts = [role(arm, name) for arm, each in enumerate(mounts.analysers) for name in each.retarders]
        leg = [parked | setting for setting in leg]
        return [
            each | {n: float(np.clip(each[n], *mounts.ranges[n])) for n in volts if n in each} for each in leg
        ]

    def _fit(self, *, smooth: bool) -> list[ArmCalibration]:
        fits = []
        for arm in self._arms:
            with naming_the_arm(arm, len(self._mounts.analysers)):
                fits.append(fit_arm(self._record.arm(arm), smooth=smooth))
        for arm, fit in zip(self._arms, fits, strict=True):
            self._mounts.analysers[arm] = fit.analyser.smooth()
        return fits


def side_by_side(paths: Iterable[Sequence[Angles]]) -> Floats:
    """Return the paths of several arms as one row of readings for each setting."""
    return np.hstack([np.array(path) for path in paths])

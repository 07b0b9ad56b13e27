"""One turn of a sweep: the arms whose mounts move together, while any other arm heralds."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from calibration.arrays import Floats
from calibration.elements import Angles
from calibration.file import ArmCalibration
from calibration.plan import rough_survey
from calibration.tour import MoveSeconds
from labctl.analysis.optics.refitting import fit_arm
from labctl.bench.instruments import role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.bench.travel import SLOW_TURN_S, TravelTime
from labctl.experiments.budget import Budget
from labctl.experiments.calibration_sweep.dwell import DEFAULT_PHOTONS
from labctl.experiments.calibration_sweep.gates import SweepRecord
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.lab.experiment import Setup
from labctl.records.journal import Trial

Leg = list[dict[str, float]]
"""Settings in their order, each as mount readings by role."""

_PASSES_AGAINST_DRIFT = 4


def arms_by_turn(model: BenchModel) -> list[list[int]]:
    """Return the arms of each turn. A lone detector heralds the other arm only while it gets the light."""
    arms = list(range(len(model.bench.arm)))
    return [arms] if all(arm.reflected is not None for arm in model.bench.arm) else [[arm] for arm in arms]


class Mounts:
    """What the turns share: where the last gate left the mounts, when it ended, and how quick they are."""

    def __init__(self, model: BenchModel, simulated: bool) -> None:
        self.analysers = [arm.analyser for arm in model.bench.arm]
        """As declared, until they are fitted."""
        self.roles = [[role(arm, name) for name in each.mounts] for arm, each in enumerate(self.analysers)]
        self.standing_deg = {name: 0.0 for roles in self.roles for name in roles}
        self.elapsed_s = 0.0
        self._travel = TravelTime(model.bench, list(self.standing_deg), simulated)
        self.slow = TravelTime(model.bench, list(self.standing_deg)).longest_turn_s > SLOW_TURN_S
        """Whether the length of a move matters, going by the drivers."""

    def learn(self, angles_deg: dict[str, float], trial: Trial) -> None:
        """Take note of a trial at these readings. The first move began at unknown ones."""
        if self.elapsed_s:
            turns_deg = [angles_deg[name] - before for name, before in self.standing_deg.items()]
            self._travel.learn(turns_deg, trial["move_s"])
        self.standing_deg.update(angles_deg)
        self.elapsed_s = trial["time_s"]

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
        self._normalised = bool(bench.wiring.pairs) or bench.arm[0].reflected is not None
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

    def _leg(self, angles_deg: Floats) -> Leg:
        """Name the columns of readings, and have any other arm pass its light."""
        mounts = self._mounts
        parked = mount_angles(mounts.analysers, self._record.inputs, mounts.standing_deg)
        roles = [name for arm in self._arms for name in mounts.roles[arm]]
        return [parked | dict(zip(roles, row, strict=True)) for row in angles_deg.tolist()]

    def _fit(self, *, smooth: bool) -> list[ArmCalibration]:
        numbered = len(self._mounts.analysers) > 1
        fits = [
            fit_arm(self._record.arm(arm), arm + 1 if numbered else None, smooth=smooth) for arm in self._arms
        ]
        for arm, fit in zip(self._arms, fits, strict=True):
            self._mounts.analysers[arm] = fit.analyser.smooth()
        return fits


def side_by_side(paths: Iterable[Sequence[Angles]]) -> Floats:
    """Return the paths of several arms as one row of readings for each setting."""
    return np.hstack([np.array(path) for path in paths])

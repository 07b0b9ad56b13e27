"""Experiments that go through a list of settings, and count at each for a given time."""

from abc import abstractmethod

from labctl.analysis.settings import POINT
from labctl.base.formatting import counted
from labctl.experiments.budget import CLOSE_ENOUGH, Budget, first_gate_s, is_spent
from labctl.inference.likelihood import photons_seen
from labctl.lab.experiment import LONGEST_GATE_S, Experiment, Gate, Readout, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.header import OwnOptions
from labctl.records.journal import Trial
from labctl.records.reader import Columns


class Schedule(Experiment[OwnOptions]):
    """A subclass needs `points` and `point`. A long count is cut into gates, and can be resumed."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.index = 0
        """The point that is being measured."""
        self.spent_s = 0.0
        """The time counted there, also before a pause."""
        self.budget = Budget(setup, self.options.seconds, self.options.photons)
        self._in_place = False

    @property
    @abstractmethod
    def points(self) -> int:
        """The length of the list."""

    @abstractmethod
    def point(self, index: int) -> Step:
        """Return an entry of the list: its setting, and the whole time to count there."""

    def next_step(self) -> Step:
        """Go on counting at this point, or move to the next."""
        step = self.point(self.index)
        least_s = CLOSE_ENOUGH * min(step.seconds, LONGEST_GATE_S)
        gate_s = first_gate_s(max(step.seconds - self.spent_s, least_s))
        return Step(gate_s) if self._in_place else step._replace(seconds=gate_s)

    def gate_s(self, step: Step, move_s: float) -> float:
        """Note what the move cost."""
        self.budget.moved(move_s)
        return step.seconds

    def fields(self) -> Trial:
        """Note the point in the journal."""
        return {POINT: self.index}

    def learn(self, gate: Gate) -> None:
        """Add a gate's time to its point."""
        trial = gate.trial
        if trial[POINT] != self.index:  # a replayed point ended sooner or later than it would now
            self.index, self.spent_s = int(trial[POINT]), 0.0
        self.spent_s += trial["seconds"]
        self.budget.counted(trial, photons_seen(gate.observations))
        self._in_place = not is_spent(self.point(self.index).seconds, self.spent_s)
        if not self._in_place:
            self.index, self.spent_s = self.index + 1, 0.0

    def replay(self, trials: Columns) -> None:
        """Find the place in the list again."""
        super().replay(trials)
        self._in_place = False

    def readout(self) -> Readout:
        """Show the place in the list."""
        done = min(self.index, self.points)
        return Readout({"settings": done}, [("Settings", f"{done} of {self.points}")])

    def finished(self) -> Outcome | None:
        """End with the list."""
        if self.index < self.points:
            return None
        return Outcome("completed", f"Measured all {counted(self.points, 'setting')}.")

    @property
    def deadline_s(self) -> None:
        """A blocked beam only delays the list."""

    def remaining_s(self) -> float | None:
        """Add up the counts and the moves to come."""
        if not self.budget.counted_s:
            return None
        moves = self.index < self.points and self.point(self.index).moves
        each_s = self._mean_count_s() + (self.budget.move_s if moves else 0.0)
        return max((self.points - self.index) * each_s - self.spent_s, 0.0)

    def _mean_count_s(self) -> float:
        """Return the mean time to count at the points to come. By default they are like this one."""
        return self.point(self.index).seconds

"""Experiments that go through a list of settings, and count at each for a given time."""

import math
from abc import abstractmethod

from labctl.analysis.settings import POINT
from labctl.base.formatting import counted
from labctl.lab.experiment import LONGEST_GATE_S, Experiment, Gate, Readout, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.header import OwnOptions
from labctl.records.journal import Trial
from labctl.records.reader import Columns

_CLOSE_ENOUGH = 0.15  # of a gate, since counters round the time that they are asked for


class Schedule(Experiment[OwnOptions]):
    """A subclass needs `points` and `point`. A long count is cut into gates, and can be resumed."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.index = 0
        """The point that is being measured."""
        self._spent_s = 0.0
        self._in_place = False
        self._moves, self._moving_s = 0, 0.0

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
        left_s = max(step.seconds - self._spent_s, _CLOSE_ENOUGH * min(step.seconds, LONGEST_GATE_S))
        gate_s = left_s / math.ceil(left_s / LONGEST_GATE_S)
        return Step(gate_s) if self._in_place else step._replace(seconds=gate_s)

    def fields(self) -> Trial:
        """Note the point in the journal."""
        return {POINT: self.index}

    def learn(self, gate: Gate) -> None:
        """Add a gate's time to its point."""
        trial = gate.trial
        if trial[POINT] != self.index:  # a replayed point ended sooner or later than it would now
            self.index, self._spent_s = int(trial[POINT]), 0.0
        self._spent_s += trial["seconds"]
        self._moves += not self._in_place
        self._moving_s += trial["move_s"]
        wanted_s = self.point(self.index).seconds
        self._in_place = wanted_s - self._spent_s > _CLOSE_ENOUGH * min(wanted_s, LONGEST_GATE_S)
        if not self._in_place:
            self.index, self._spent_s = self.index + 1, 0.0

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
        if not self._moves:
            return None
        each_s = self._mean_count_s() + self._moving_s / self._moves
        return max((self.points - self.index) * each_s - self._spent_s, 0.0)

    def _mean_count_s(self) -> float:
        """Return the mean time to count at the points to come. By default they are like this one."""
        return self.point(self.index).seconds

"""Experiments that go round a list of settings: once, or as often as a limit asks for."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from labctl.analysis.settings import POINT
from labctl.base.arrays import Floats
from labctl.base.formatting import counted, duration
from labctl.base.options import OpticsOptions, OptionalSeconds, option
from labctl.bench.instruments import role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import check_selects
from labctl.experiments.budget import SHORTEST_GATE_S, check_time_along, first_gate_s
from labctl.experiments.schedule import Schedule
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Readout, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.journal import Trial
from labctl.records.options import Options
from labctl.records.reader import to_columns
from labctl.records.run import Run

DWELL = "dwell_s"
"""The journal field that holds the time to count at each stop of the trial's lap."""

_USUAL_DWELL_S = 1.0
_LONGEST_PILOT_S = 0.2
_BRIGHT_HZ = 2e5  # a guess for the first lap: high, so that the lap is too short rather than too long
# The share of a time limit that the moves of a quick first lap may take. Only it can find the rate.
_PILOT_SHARE, _PILOT_SHARE_FOR_PHOTONS = 0.1, 0.3
_MOST_GROWTH = 300.0  # of the dwell from one lap to the next, in case the first saw next to nothing


class LapOptions(Options, OpticsOptions):
    """Without a limit there is one lap. With one but no `dwell`, a quick first lap finds the dwell."""

    limits = ("photons", "seconds")

    dwell: OptionalSeconds = option(
        "T",
        "The time to count at each setting. By default it is 1 s, or follows from the limit.",
        default=None,
    )


OwnLapOptions = TypeVar("OwnLapOptions", bound=LapOptions)


class Stop(NamedTuple):
    """One entry of a lap."""

    readings: dict[str, float]
    fields: Trial
    """What the journal says of it."""
    name: str


class Laps(Schedule[OwnLapOptions]):
    """Ends only with a whole lap, in which every stop has the same dwell. Every other lap goes backwards."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._stops = self.lap(self.options, setup.model)
        self._taken: list[Trial] = []
        self._laps, self._dwell_s = 1, self._first_dwell_s()
        self._shown: tuple[int, Readout] | None = None

    @classmethod
    def planned(cls, options: OwnLapOptions, model: BenchModel, dry_run: bool) -> OwnLapOptions:
        """Refuse a time limit that the moves of one lap would use up."""
        path = [stop.readings for stop in cls.lap(options, model)]
        check_time_along(options.seconds, path, model.bench, dry_run)
        return options

    @classmethod
    @abstractmethod
    def lap(cls, options: OwnLapOptions, model: BenchModel) -> list[Stop]:
        """Return the stops in order. A setting may come up more than once, and its visits share `dwell`."""

    @abstractmethod
    def figures(self, result: Any) -> Readout:
        """Return what the live view shows of the result so far."""

    @property
    def points(self) -> int:
        """The number of stops in the laps that have been begun."""
        return self._laps * len(self._stops)

    def point(self, index: int) -> Step:
        """Return a stop's angles, with this lap's dwell."""
        return Step(self._dwell_s, readings=self._stop(index).readings)

    def gate_s(self, step: Step, move_s: float) -> float:
        """Settle the first lap's dwell, once a move has shown how quick the mounts are."""
        gate_s = super().gate_s(step, move_s)
        if self._taken:
            return gate_s
        self._dwell_s = self._first_dwell_s()
        return first_gate_s(self._dwell_s)

    def fields(self) -> Trial:
        """Note the stop and its dwell in the journal."""
        return super().fields() | self._stop(self.index).fields | {DWELL: self._dwell_s}

    def learn(self, gate: Gate) -> None:
        """Take in a trial, and at the end of a lap decide on another."""
        trial = gate.trial
        self._laps, self._dwell_s = int(trial[POINT]) // len(self._stops) + 1, trial[DWELL]
        super().learn(gate)
        self._taken.append(trial)
        if self.index == self.points and (dwell_s := self._next_dwell_s()):
            self._laps, self._dwell_s = self._laps + 1, dwell_s

    def finished(self) -> Outcome | None:
        """End with the last lap."""
        options = self.options
        if self.index < self.points:
            return None
        if options.photons and self.budget.detected >= options.photons:
            return self._photons_counted()
        if options.seconds and self._taken[-1]["time_s"] > options.seconds:
            return self._time_used()
        if options.seconds:
            return Outcome(
                "completed",
                f"Another pass through the settings would not fit in the {duration(options.seconds)} "
                "allowed.",
            )
        return Outcome("completed", f"Measured all {counted(self._settings, 'setting')}.")

    def remaining_s(self) -> float | None:
        """Go by the limits if there are any, and otherwise by the list."""
        return super(Schedule, self).remaining_s() if self.options.limited else super().remaining_s()

    def readout(self) -> Readout:
        """Name the stop, and give the result of those before it."""
        if self._shown is None or self._shown[0] != self.index:
            run = Run(self.setup.header, to_columns(self._taken), Outcome("running", ""))
            self._shown = self.index, self.figures(self.analyse(run, self.options))
        index, figures = min(self.index, self.points - 1), self._shown[1]
        lap, place = divmod(index, len(self._stops))
        where = f"{place + 1} of {len(self._stops)}"
        if self.options.limited:
            where += f" in lap {lap + 1}"
        return figures._replace(rows=[*figures.rows, ("Setting", f"{self._stop(index).name} ({where})")])

    @property
    def _settings(self) -> int:
        return len({stop.name for stop in self._stops})

    def _stop(self, index: int) -> Stop:
        lap, place = divmod(index, len(self._stops))
        return self._stops[-1 - place if lap % 2 else place]

    @property
    def _asked_dwell_s(self) -> float:
        return (self.options.dwell or _USUAL_DWELL_S) * self._settings / len(self._stops)

    def _first_dwell_s(self) -> float:
        options, stops, seconds = self.options, len(self._stops), self.options.seconds or math.inf
        moves_s = self.budget.moves_s([stop.readings for stop in self._stops])
        share_s = self.budget.timed_dwell_s(1 / stops, moves_s)
        if options.dwell or not options.limited:
            return min(self._asked_dwell_s, share_s)
        if moves_s > (_PILOT_SHARE_FOR_PHOTONS if options.photons else _PILOT_SHARE) * seconds:
            return share_s
        lap_s = min(self.budget.photons / _BRIGHT_HZ, seconds / 10)
        return min(max(lap_s / stops, SHORTEST_GATE_S), _LONGEST_PILOT_S)

    def _paused_s(self) -> float:
        """Return the time spent waiting for light, which another lap will not need."""
        gaps_s = np.diff([trial["time_s"] for trial in self._taken], prepend=0.0)
        gaps_s -= [trial.get("move_s", 0.0) + trial.get("count_s", 0.0) for trial in self._taken]
        return float(gaps_s[gaps_s > LONGEST_GATE_S].sum())

    def _next_dwell_s(self) -> float | None:
        """Return the dwell of a further lap, or None if the limits leave no room for one."""
        options, stops, elapsed_s = self.options, len(self._stops), self._taken[-1]["time_s"]
        missing = (options.photons or math.inf) - self.budget.detected
        if missing <= 0 or not options.limited:
            return None
        overhead_s = (elapsed_s - self._paused_s() - self.budget.counted_s) / self._laps
        room_s = (options.seconds or math.inf) - elapsed_s - overhead_s
        if room_s < max(0.05 * self.budget.counted_s, SHORTEST_GATE_S * stops):
            return None
        if options.dwell:
            return min(self._asked_dwell_s, room_s / stops)
        # The margin allows for the noise of the rate and of the counts, so that one more lap is enough.
        margin = 1.01 + 2 * math.sqrt(1 / (self.budget.detected + 1) + 1 / missing)
        needed_s = margin * missing * self.budget.counted_s / (self.budget.detected + 1)
        longest_s = (
            _MOST_GROWTH * self._dwell_s if self.budget.detected < 100 and options.photons else math.inf
        )
        return max(min(min(needed_s, room_s) / stops, longest_s), SHORTEST_GATE_S)


def readings_along(arm: int, analyser: Analyser, axes: Sequence[Floats]) -> list[dict[str, float]]:
    """Return an arm's mount readings for each of these axes, with the least travel from one to the next.

    They do not depend on where the mounts stand. Flawed plates select slightly different states at readings
    that ought to be equivalent, so a setting must always be given the same ones.
    """

    def path_from(start_deg: float) -> list[tuple[float, ...]]:
        path = [(start_deg,) * len(analyser.mounts)]
        for axis in axes:
            path.append(plate_angles(analyser, axis, path[-1]))
        return path[1:]

    def travel_deg(path: list[tuple[float, ...]]) -> float:
        return float(np.abs(np.diff(path, axis=0)).max(axis=1).sum() + 0.01 * max(path[0]))

    roles = [role(arm, name) for name in analyser.mounts]
    path = min(map(path_from, (0.0, 90.0, 180.0, 270.0)), key=travel_deg)
    if analyser.retarders:
        for readings, axis in zip(path, axes, strict=True):
            check_selects(analyser, readings, axis, arm, f"the Bloch axis {np.round(axis, 2).tolist()}")
    return [dict(zip(roles, angles_deg, strict=True)) for angles_deg in path]

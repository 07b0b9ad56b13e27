"""Take trials: turn axes into moves, and gates into numbered lines of the journal."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from calibration.angles import plate_angles
from labctl.base.arrays import Floats
from labctl.bench.model import BenchModel
from labctl.inference.observations import Observations
from labctl.inference.tracker import Tracker
from labctl.lab.apparatus import Station
from labctl.records.fields import arm_fields, estimate_fields, reading_fields
from labctl.records.journal import Trial, TrialSink
from labctl.records.log import Log
from labctl.records.reader import Columns, latest


@dataclass(frozen=True)
class Record:
    """Where a run's trials and events go, and how to read all its trials back."""

    journal: TrialSink
    log: Log
    recall: Callable[[], Columns]


class Gate(NamedTuple):
    """One count: its line for the journal, and what it says about the state."""

    trial: Trial
    observations: Observations


class TrialTaker:
    """Keeps a run's time and numbering, which go on from the `past` trials of a resumed run."""

    def __init__(self, station: Station, model: BenchModel, record: Record, past: Columns | None) -> None:
        self.station, self.record = station, record
        self.last_trial = int(latest(past, "trial"))
        self._last_setting = int(latest(past, "setting"))
        self._model = model
        self._origin_s = station.clock.now_s() - latest(past, "time_s")
        self._wanted: list[list[float]] = []
        self._read_back_deg: list[float] = []
        self._setting: Trial = {}

    def elapsed_s(self) -> float:
        """Return the run's time on the bench."""
        return self.station.clock.now_s() - self._origin_s

    def move_to(self, axes: Floats) -> None:
        """Go to a new setting, with an axis for each arm."""
        self._wanted, standing = axes.tolist(), self.station.commanded_deg
        angles: list[float] = []
        for arm, (analyser, axis) in enumerate(zip(self._model.analysers, self._wanted, strict=True)):
            angles += plate_angles(analyser, axis, near=(standing[2 * arm], standing[2 * arm + 1]))
        self.station.move(angles)
        self._last_setting += 1
        self._note_setting()

    def count(self, seconds: float, tracker: Tracker) -> Gate:
        """Count once, and return what would be the next trial."""
        began_s = self.elapsed_s()
        reading = self.station.count(seconds)
        time_s = self.elapsed_s()
        if self.station.read_back_deg != self._read_back_deg:
            self._note_setting()
        trial: Trial = {
            "trial": self.last_trial + 1,
            "setting": self._last_setting,
            "time_s": time_s,
            "unix_s": round(time.time(), 3),
            **self._setting,
            **reading_fields(reading),
        }
        trial.update(zip(estimate_fields(len(tracker.ports)), tracker.bloch.tolist(), strict=True))
        trial["estimate_photons"] = tracker.photons
        trial["expected_infidelity"] = tracker.expected_infidelity
        trial["choose_s"] = trial["move_s"] = 0.0  # for the loop to fill in
        trial["count_s"] = round(time_s - began_s, 9)
        return Gate(trial, self._model.observations(trial))

    def append(self, trial: Trial) -> None:
        """Put a trial in the journal."""
        self.record.journal.append(trial)
        self.last_trial += 1

    def _note_setting(self) -> None:
        commanded, analysers = self.station.commanded_deg, self._model.analysers
        self._read_back_deg = read_back = list(self.station.read_back_deg)
        for arm, analyser in enumerate(analysers):
            fields, plates = arm_fields(arm, len(analysers)), slice(2 * arm, 2 * arm + 2)
            names = fields.wanted + fields.commanded + fields.read_back + fields.measured
            measured = analyser.axis(*read_back[plates])
            values = (*self._wanted[arm], *commanded[plates], *read_back[plates], *measured)
            self._setting.update(zip(names, values, strict=True))

"""The adaptive loop. It sees protocols and a clock, and never knows whether they are simulated."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.angles import plate_angles
from labctl.arrays import Floats
from labctl.bench.model import BenchModel
from labctl.control.blockage import first_spoilt
from labctl.control.interrupts import StopRequest
from labctl.control.limits import Limits
from labctl.control.planner import Planner
from labctl.control.source import SourceMonitor
from labctl.control.station import Station
from labctl.designs.protocol import Design
from labctl.errors import RunError
from labctl.inference.observations import Observations
from labctl.records.fields import VOID_FROM, arm_fields, estimate_fields, reading_fields
from labctl.records.folder import Outcome
from labctl.records.journal import Trial, TrialSink
from labctl.records.log import Log
from labctl.records.options import Options
from labctl.records.reader import Columns, latest, without_void

INTERRUPTED = Outcome("interrupted", "Stopped on request. Continue with labctl resume.")

_LONGEST_PAUSE_S = 1800.0
_LONGEST_DARK_START_S = 20.0
_PROGRESS_PERIOD_S = 0.1


@dataclass(frozen=True)
class Progress:
    """A run at one moment, for displays."""

    fraction: float
    trials: int
    photons: float
    elapsed_s: float
    rate_hz: float
    bloch: Floats
    bloch_std: Floats
    expected_infidelity: float


@dataclass(frozen=True)
class Record:
    """Where a run's trials and events go, and how to read all its trials back."""

    journal: TrialSink
    log: Log
    recall: Callable[[], Columns]


class Loop:
    """Measures until a limit is reached. `past` holds the trials of a run that is being resumed."""

    def __init__(
        self,
        station: Station,
        model: BenchModel,
        new_design: Callable[[], Design],
        options: Options,
        record: Record,
        past: Columns | None = None,
    ) -> None:
        self._station, self._clock = station, station.clock
        self._model, self._new_design, self._options = model, new_design, options
        self._record, self._log = record, record.log
        self._wanted: list[list[float]] = []
        self._read_back_deg: list[float] = []
        self._setting: Trial = {}
        self._last_trial = int(latest(past, "trial"))
        self._last_setting = int(latest(past, "setting"))
        self._learn_afresh(past)
        self._origin_s = self._clock.now_s() - latest(past, "time_s")

    def run(self, stop: StopRequest, show: Callable[[Progress], None] | None = None) -> Outcome:
        """Take trials, and return why it ended."""
        shown_s = 0.0
        while not (outcome := self._limits.reached(self._elapsed_s())):
            if stop.requested:
                return INTERRUPTED
            self._take_trial(stop)
            if show and time.perf_counter() - shown_s > _PROGRESS_PERIOD_S:
                shown_s = time.perf_counter()
                show(self._progress())
        return outcome

    def _learn_afresh(self, journalled: Columns | None) -> None:
        """Forget all that was learnt, and take in those of the trials that are data."""
        self._tracker = tracker = self._model.new_tracker()
        self._source = SourceMonitor(tracker)
        design = self._new_design()
        self._planner = Planner(self._options, tracker, self._source, design, self._station.by_hand)
        self._limits = Limits(self._options, tracker, self._model, self._planner)
        if journalled and len((trials := without_void(journalled))["trial"]):
            self._take_in(trials, self._model.observations(trials), float(trials["seconds"].sum()))
            tracker.settings = len(np.unique(trials["setting"]))

    def _take_trial(self, stop: StopRequest) -> None:
        planner = self._planner
        began_s = time.perf_counter()
        axes, gate_s = planner.next_step(self._elapsed_s())
        choose_s = time.perf_counter() - began_s

        before_move_s = self._elapsed_s()
        if axes is not None:
            self._move_to(np.asarray(axes, dtype=float).reshape(-1, 3))
            gate_s = planner.gate_s(self._elapsed_s())
        move_s = self._elapsed_s() - before_move_s

        trial, observations = self._gate(gate_s)
        trial["choose_s"], trial["move_s"] = round(choose_s, 7), round(move_s, 9)
        while self._source.is_dark(observations, trial["seconds"]):
            # With a detector on each port, a dimmed gate still has the right ratio, and is good data.
            spoils = observations.steady_source or self._station.counts_in_turn
            if spoils:
                self._append(trial | {VOID_FROM: self._first_spoilt_trial()})
            lit = self._wait_for_light(trial, stop)
            if spoils:
                self._learn_afresh(self._record.recall())
            if spoils or not lit:
                return
            retaken, observations = self._gate(gate_s)
            trial |= retaken

        self._append(trial)
        planner.counted(trial["seconds"])
        self._take_in(trial, observations, trial["seconds"])

    def _move_to(self, axes: Floats) -> None:
        self._wanted, standing = axes.tolist(), self._station.commanded_deg
        angles: list[float] = []
        for arm, (analyser, axis) in enumerate(zip(self._model.analysers, self._wanted, strict=True)):
            angles += plate_angles(analyser, axis, near=(standing[2 * arm], standing[2 * arm + 1]))
        began_s = self._clock.now_s()
        self._station.move(angles)
        self._planner.moved(axes, self._clock.now_s() - began_s)
        self._tracker.settings += 1
        self._last_setting += 1
        self._note_setting()

    def _note_setting(self) -> None:
        commanded, analysers = self._station.commanded_deg, self._model.analysers
        self._read_back_deg = read_back = list(self._station.read_back_deg)
        for arm, analyser in enumerate(analysers):
            fields, plates = arm_fields(arm, len(analysers)), slice(2 * arm, 2 * arm + 2)
            names = fields.wanted + fields.commanded + fields.read_back + fields.measured
            measured = analyser.axis(*read_back[plates])
            values = (*self._wanted[arm], *commanded[plates], *read_back[plates], *measured)
            self._setting.update(zip(names, values, strict=True))

    def _gate(self, gate_s: float) -> tuple[Trial, Observations]:
        """Count once, and return what would be the next line of the journal."""
        tracker, began_s = self._tracker, self._elapsed_s()
        reading = self._station.count(gate_s)
        time_s = self._elapsed_s()
        if self._station.read_back_deg != self._read_back_deg:
            self._note_setting()
        trial: Trial = {
            "trial": self._last_trial + 1,
            "setting": self._last_setting,
            "time_s": time_s,
            "unix_s": round(time.time(), 3),
            **self._setting,
            **reading_fields(reading),
        }
        trial.update(zip(estimate_fields(len(tracker.ports)), tracker.bloch.tolist(), strict=True))
        trial["estimate_photons"] = tracker.photons
        trial["expected_infidelity"] = tracker.expected_infidelity
        trial["count_s"] = round(time_s - began_s, 9)
        return trial, self._model.observations(trial)

    def _append(self, trial: Trial) -> None:
        self._record.journal.append(trial)
        self._last_trial += 1

    def _first_spoilt_trial(self) -> int:
        trials = without_void(self._record.recall())
        return int(trials["trial"][first_spoilt(self._tracker.observations, trials["seconds"])])

    def _wait_for_light(self, dark: Trial, stop: StopRequest) -> bool:
        """Pause, and return whether the light came back within the run's time. No gate here is data."""
        self._log.warning(
            "beam_blocked", message="The beam seems blocked. Paused until it is back.", gate=dark
        )
        began_s = self._elapsed_s()
        while self._elapsed_s() < (self._options.seconds or math.inf):
            with stop.at_once():
                probe, observations = self._gate(self._source.probe_s())
            paused_s = self._elapsed_s() - began_s
            if self._source.is_lit(observations, probe["seconds"]):
                self._log.info("beam_back", message="The light is back.", paused_s=paused_s)
                return True
            if paused_s > _LONGEST_PAUSE_S:
                raise RunError(
                    f"The beam has been blocked for {paused_s / 60:.0f} minutes. Restore the light, then "
                    "continue with labctl resume. If the source is meant to be this dim, start a new run."
                )
        return False

    def _take_in(self, raw: Trial | Columns, observations: Observations, seconds: float) -> None:
        tracker = self._tracker
        tracker.add(observations)
        self._source.learn(observations, seconds)
        self._limits.note(raw)
        opened = tracker.settings >= tracker.fewest_settings
        if opened and tracker.photons == 0 and self._source.counted_s > _LONGEST_DARK_START_S:
            raise RunError(
                f"Nothing was counted in {self._source.counted_s:.0f} s. Check the light, the detectors' "
                "power and the channels in the bench file; labctl check helps."
            )

    def _elapsed_s(self) -> float:
        return self._clock.now_s() - self._origin_s

    def _progress(self) -> Progress:
        tracker, elapsed_s = self._tracker, self._elapsed_s()
        return Progress(
            self._limits.fraction(elapsed_s),
            tracker.trials,
            tracker.photons,
            elapsed_s,
            self._source.detected_hz,
            tracker.bloch.copy(),
            np.sqrt(tracker.covariance.diagonal()),
            tracker.expected_infidelity,
        )

"""The adaptive loop. It sees protocols and a clock, and never knows whether they are simulated."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.angles import plate_angles
from labctl.arrays import Floats
from labctl.bench.model import BenchModel
from labctl.control.interrupts import StopRequest
from labctl.control.limits import Limits
from labctl.control.planner import Planner
from labctl.control.source import SourceMonitor
from labctl.control.station import Station
from labctl.designs.protocol import Design
from labctl.errors import RunError
from labctl.inference.observations import Observations
from labctl.records.fields import arm_fields, estimate_fields, reading_fields
from labctl.records.folder import Outcome
from labctl.records.journal import Trial, TrialSink
from labctl.records.log import Log
from labctl.records.options import Options
from labctl.records.reader import Columns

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


class Loop:
    """Measures until a limit is reached. `past` holds the trials of a run that is being resumed."""

    def __init__(
        self,
        station: Station,
        model: BenchModel,
        design: Design,
        options: Options,
        journal: TrialSink,
        log: Log,
        past: Columns | None = None,
    ) -> None:
        self._station, self._clock = station, station.clock
        self._model, self._journal, self._log = model, journal, log
        self._tracker = model.new_tracker()
        self._source = SourceMonitor(self._tracker)
        self._planner = Planner(options, self._tracker, self._source, design, station.by_hand)
        self._limits = Limits(options, self._tracker, model, self._planner)
        self._setting: Trial = {}
        self._origin_s = self._clock.now_s()
        if past and len(past["seconds"]):
            self._take_in(past, model.observations(past), float(past["seconds"].sum()))
            self._tracker.settings = int(past["setting"][-1])
            self._origin_s -= float(past["time_s"][-1])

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

    def _take_trial(self, stop: StopRequest) -> None:
        tracker, planner = self._tracker, self._planner
        began_s = time.perf_counter()
        axes, gate_s = planner.next_step(self._elapsed_s())
        choose_s = time.perf_counter() - began_s

        before_move_s = self._elapsed_s()
        if axes is not None:
            self._move_to(np.asarray(axes, dtype=float).reshape(-1, 3))
            gate_s = planner.gate_s(self._elapsed_s())

        before_count_s = self._elapsed_s()
        counted = self._count(gate_s, stop)
        if counted is None:
            return
        raw, observations = counted
        time_s = self._elapsed_s()

        trial: Trial = {"trial": tracker.trials + 1, "setting": tracker.settings, "time_s": time_s}
        trial["unix_s"] = round(time.time(), 3)
        trial.update(raw)
        trial.update(zip(estimate_fields(len(tracker.ports)), tracker.bloch.tolist(), strict=True))
        trial["estimate_photons"] = tracker.photons
        trial["expected_infidelity"] = tracker.expected_infidelity
        trial["choose_s"] = round(choose_s, 7)
        trial["move_s"] = round(before_count_s - before_move_s, 9)
        trial["count_s"] = round(time_s - before_count_s, 9)
        self._journal.append(trial)

        planner.counted(raw["seconds"])
        self._take_in(raw, observations, raw["seconds"])

    def _move_to(self, axes: Floats) -> None:
        station, analysers = self._station, self._model.analysers
        wanted, standing = axes.tolist(), station.commanded_deg
        angles: list[float] = []
        for arm, (analyser, axis) in enumerate(zip(analysers, wanted, strict=True)):
            angles += plate_angles(analyser, axis, near=(standing[2 * arm], standing[2 * arm + 1]))
        began_s = self._clock.now_s()
        read_back = station.move(angles)
        self._planner.moved(axes, self._clock.now_s() - began_s)
        self._tracker.settings += 1
        for arm, analyser in enumerate(analysers):
            fields, plates = arm_fields(arm, len(analysers)), slice(2 * arm, 2 * arm + 2)
            names = fields.wanted + fields.commanded + fields.read_back + fields.measured
            measured = analyser.axis(*read_back[plates])
            values = (*wanted[arm], *station.commanded_deg[plates], *read_back[plates], *measured)
            self._setting.update(zip(names, values, strict=True))

    def _count(self, gate_s: float, stop: StopRequest) -> tuple[Trial, Observations] | None:
        """Count once, waiting out a blocked beam first if need be. Returns None if stopped meanwhile."""
        raw, observations = self._gate(gate_s)
        while self._source.is_dark(observations, raw["seconds"]):
            self._wait_for_light(raw, stop)
            if stop.requested:
                return None
            raw, observations = self._gate(gate_s)
        return raw, observations

    def _gate(self, gate_s: float) -> tuple[Trial, Observations]:
        raw = self._setting | reading_fields(self._station.count(gate_s))
        return raw, self._model.observations(raw)

    def _wait_for_light(self, dark: Trial, stop: StopRequest) -> None:
        """Pause until the light is back. Gates taken meanwhile are not data."""
        self._log.warning(
            "beam_blocked", message="The beam seems blocked. Paused until it is back.", gate=dark
        )
        began_s = self._clock.now_s()
        while not stop.requested:
            raw, observations = self._gate(self._source.probe_s())
            paused_s = self._clock.now_s() - began_s
            if self._source.is_lit(observations, raw["seconds"]):
                self._log.info("beam_back", message="The light is back.", paused_s=paused_s)
                return
            if paused_s > _LONGEST_PAUSE_S:
                raise RunError(
                    f"The beam has been blocked for {paused_s / 60:.0f} minutes. Restore the light, then "
                    "continue with labctl resume."
                )

    def _take_in(self, raw: Trial | Columns, observations: Observations, seconds: float) -> None:
        tracker = self._tracker
        tracker.add(observations)
        self._source.learn(observations, seconds)
        self._limits.note(raw)
        opened = tracker.settings >= tracker.fewest_settings
        if opened and tracker.photons == 0 and self._source.counted_s > _LONGEST_DARK_START_S:
            raise RunError(
                f"Nothing was counted in {self._source.counted_s:.0f} s. Check the light, the detectors' power "
                "and the channels in the bench file; labctl check helps."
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

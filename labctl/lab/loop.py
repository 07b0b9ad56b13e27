"""The adaptive loop. It sees protocols and a clock, and never knows whether they are simulated."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import RunError
from labctl.bench.model import BenchModel
from labctl.designs.protocol import Design
from labctl.experiments.tomography.limits import Limits
from labctl.experiments.tomography.planner import Planner
from labctl.inference.observations import Observations
from labctl.lab.beam import BeamGuard
from labctl.lab.interrupts import StopRequest
from labctl.lab.source import SourceMonitor
from labctl.lab.trials import TrialTaker
from labctl.records.folder import Outcome
from labctl.records.journal import Trial
from labctl.records.options import Options
from labctl.records.reader import Columns, without_void

INTERRUPTED = Outcome("interrupted", "Stopped on request. Continue with labctl resume.")

_LONGEST_DARK_START_S = 20.0
_LONGEST_NOISY_START_S = 60.0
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
        taker: TrialTaker,
        model: BenchModel,
        new_design: Callable[[], Design],
        options: Options,
        stop: StopRequest,
        past: Columns | None = None,
    ) -> None:
        self._taker, self._model, self._new_design = taker, model, new_design
        self._options, self._stop = options, stop
        self._guard = BeamGuard(taker, stop, options.seconds)
        self._learn_afresh(past)

    def run(self, show: Callable[[Progress], None] | None = None) -> Outcome:
        """Take trials, and return why it ended."""
        shown_s = 0.0
        while not (outcome := self._limits.reached(self._taker.elapsed_s())):
            if self._stop.requested:
                return INTERRUPTED
            self._take_trial()
            if show and time.perf_counter() - shown_s > _PROGRESS_PERIOD_S:
                shown_s = time.perf_counter()
                show(self._progress())
        return outcome

    def _take_trial(self) -> None:
        """Choose, move, count, journal, update."""
        taker, planner = self._taker, self._planner
        began_s = time.perf_counter()
        repeat_s = self._guard.repeat_s()
        axes, gate_s = (None, repeat_s) if repeat_s else planner.next_step(taker.elapsed_s())
        choose_s = time.perf_counter() - began_s

        move_s = 0.0
        if axes is not None:
            axes, began_s = np.asarray(axes, dtype=float).reshape(-1, 3), taker.elapsed_s()
            taker.move_to(axes)
            move_s = taker.elapsed_s() - began_s
            planner.moved(axes, move_s)
            self._tracker.settings += 1
            gate_s = planner.gate_s(taker.elapsed_s())

        trial, observations = gate = taker.count(gate_s, self._tracker)
        trial["choose_s"], trial["move_s"] = round(choose_s, 7), round(move_s, 9)
        if not self._guard.admits(gate):
            self._learn_afresh(taker.record.recall())
            return
        taker.append(trial)
        planner.counted(trial["seconds"])
        self._take_in(trial, observations, trial["seconds"])

    def _learn_afresh(self, journalled: Columns | None) -> None:
        """Forget all that was learnt, and take in those of the trials that are data."""
        self._tracker = tracker = self._model.new_tracker()
        self._source = SourceMonitor(tracker)
        by_hand = self._taker.station.by_hand
        self._planner = Planner(self._options, tracker, self._source, self._new_design(), by_hand)
        self._limits = Limits(self._options, tracker, self._model, self._planner)
        self._guard.follow(tracker, self._source)
        self._earlier_s = 0.0
        if journalled and len((trials := without_void(journalled))["trial"]):
            self._take_in(trials, self._model.observations(trials), float(trials["seconds"].sum()))
            tracker.settings = len(np.unique(trials["setting"]))
            self._earlier_s = self._source.counted_s  # a resumed run gets its own time to find the light

    def _take_in(self, raw: Trial | Columns, observations: Observations, seconds: float) -> None:
        tracker = self._tracker
        tracker.add(observations)
        self._source.learn(observations, seconds)
        self._limits.note(raw)
        if tracker.settings >= tracker.fewest_settings and not self._source.has_seen_light:
            self._give_up_if_dark_for_long()

    def _give_up_if_dark_for_long(self) -> None:
        counted_s = self._source.counted_s - self._earlier_s
        if self._tracker.photons == 0 and counted_s > _LONGEST_DARK_START_S:
            raise RunError(
                f"Nothing was counted in {counted_s:.0f} s. Check the light, the detectors' "
                "power and the channels in the bench file; labctl check helps."
            )
        if counted_s > _LONGEST_NOISY_START_S:
            if self._model.analogue:
                noise, suspects = "the meter's noise", "its range"
            elif self._model.bench.wiring.pairs:
                noise, suspects = "accidentals", "the delays between the channels, and window_ns"
            else:
                noise, suspects = "dark counts", "dark_hz"
            raise RunError(
                f"Nothing but {noise} was seen in {counted_s:.0f} s. Check the light and {suspects}; "
                "labctl check helps."
            )

    def _progress(self) -> Progress:
        tracker, elapsed_s = self._tracker, self._taker.elapsed_s()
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

"""Pause while the beam is blocked, and void the trials that it spoilt.

With a detector on each port, a dimmed gate still has the right ratio and is good data. A lone detector
takes lost light for another state, and a dark state for lost light, so its gates need second looks.
"""

import math
from collections.abc import Callable

import numpy as np

from labctl.base.errors import RunError
from labctl.inference.tracker import Tracker, trials_between
from labctl.lab import blockage
from labctl.lab.interrupts import StopRequest
from labctl.lab.source import SourceMonitor
from labctl.lab.trials import Gate, TrialTaker
from labctl.records.fields import VOID_FROM, arm_fields
from labctl.records.journal import Trial
from labctl.records.reader import Columns, without_void

_LONGEST_PAUSE_S = 1800.0
_SHORTEST_DARK_START_S = 0.5
# Changes between two gates, over their mean.
_FIRST_WANDER = 0.03
_THREEFOLD = 1.0


class BeamGuard:
    """Judges each gate before it becomes a trial. `end_s` is when the run's time is up."""

    def __init__(self, taker: TrialTaker, stop: StopRequest, end_s: float | None) -> None:
        self._taker, self._log, self._stop = taker, taker.record.log, stop
        self._end_s = end_s or math.inf
        self._wander = _FIRST_WANDER
        self._previous: Gate | None = None
        self._dark_setting: float | None = None
        self._repeat = self._start_checked = False

    def follow(self, tracker: Tracker, source: SourceMonitor) -> None:
        """Judge by what these know."""
        self._tracker, self._source = tracker, source

    def repeat_s(self) -> float:
        """Return the length of a gate that must repeat a doubtful one, or 0."""
        if not (self._repeat and self._previous):
            return 0.0
        return max(min(self._previous.trial["seconds"], self._end_s - self._taker.elapsed_s()), 1e-3)

    def admits(self, gate: Gate) -> bool:
        """Return whether a gate is data. If not, any pause is over, and the journal may have void trials."""
        previous, is_repeat = self._previous, self._repeat
        self._previous, self._repeat = None, False
        trial, observations = gate
        if trial["setting"] != self._dark_setting and self._source.is_dark(observations, trial["seconds"]):
            if self._waited_out_darkness(gate):
                return False
            self._dark_setting = trial["setting"]
        if not observations.steady_source:
            return True
        if not self._start_checked and self._is_first_light(gate) and self._voided_dark_start(gate):
            return False
        same_setting = previous and previous.trial["setting"] == trial["setting"]
        if previous and same_setting and blockage.differ(observations, previous.observations, self._wander):
            self._void_change(gate, previous)
            return False
        self._previous = gate
        self._repeat = not is_repeat and blockage.falls_short(observations, self._tracker, self._wander)
        return True

    def _waited_out_darkness(self, dark: Gate) -> bool:
        """Deal with a gate that is darker than it can be. Returns False if the estimate was just wrong."""
        lone = dark.observations.steady_source
        if lone or self._taker.station.counts_in_turn:
            trials, blocked = without_void(self._taker.record.recall()), True
            try:
                with self._stop.at_once():
                    blocked = not lone or self._is_blocked(dark, trials)
            finally:
                if blocked:
                    self._void(dark, trials, self._tracker.trials)
            if not blocked:
                return False
        self._pause(dark, self._source_is_lit)
        return True

    def _is_blocked(self, dark: Gate, trials: Columns) -> bool:
        """Look where it was bright before, and then here again."""
        tracker = self._tracker
        self._return_to(
            _row(trials, blockage.brightest(tracker.observations, trials["seconds"], tracker.bloch))
        )
        if not self._source_is_lit(self._probe()):
            return True
        self._return_to(dark.trial)
        again = self._taker.count(dark.trial["seconds"], tracker)
        return blockage.differ(again.observations, dark.observations, self._wander)

    def _is_first_light(self, gate: Gate) -> bool:
        if self._source.counted_s < _SHORTEST_DARK_START_S:
            return False
        return blockage.outshines(gate.observations, self._source.detected_hz * gate.trial["seconds"])

    def _voided_dark_start(self, gate: Gate) -> bool:
        """Look at the first setting again, to see whether the run began with the beam blocked."""
        trials = without_void(self._taker.record.recall())
        longest = int(np.argmax(trials["seconds"] * (trials["setting"] == trials["setting"][0])))
        self._return_to(_row(trials, longest))
        then = trials_between(self._tracker.observations, longest, longest + 1)
        if blockage.differ(self._probe().observations, then, _THREEFOLD):
            self._taker.append(gate.trial | {VOID_FROM: 1})
            self._log.warning("beam_unsteady", message="The beam was blocked until now. Starting afresh.")
            return True
        self._return_to(gate.trial)
        self._start_checked = True
        return False

    def _void_change(self, gate: Gate, previous: Gate) -> None:
        """Deal with two gates at one setting that disagree. That needs no estimate, so it works at once."""
        before = blockage.signal_rate(previous.observations)
        dimmer = blockage.signal_rate(gate.observations) < before
        # If the light has come back, it may have gone even before the previous gate.
        self._void(gate, without_void(self._taker.record.recall()), self._tracker.trials - (not dimmer))
        self._log.warning("beam_unsteady", message="The light has changed, so some trials are taken again.")
        self._wander *= 2  # or a source that never keeps still would void trials for ever

        def is_lit(probe: Gate) -> bool:
            return blockage.signal_rate(probe.observations) > before / 4

        if dimmer and not is_lit(self._probe()):
            self._wander /= 2
            self._pause(gate, is_lit)

    def _void(self, gate: Gate, trials: Columns, among: int) -> None:
        """Journal a gate as void, with all trials since the light was last seen `among` the first ones."""
        first = blockage.first_spoilt(self._tracker.observations, trials["seconds"], among)
        self._taker.append(gate.trial | {VOID_FROM: int(trials["trial"][first])})

    def _pause(self, dark: Gate, is_lit: Callable[[Gate], bool]) -> None:
        """Wait until the light is back or the run's time is up."""
        message = "The beam seems blocked. Paused until it is back."
        self._log.warning("beam_blocked", message=message, gate=dark.trial)
        began_s = self._taker.elapsed_s()
        while self._taker.elapsed_s() < self._end_s:
            lit, paused_s = is_lit(self._probe()), self._taker.elapsed_s() - began_s
            if lit:
                self._log.info("beam_back", message="The light is back.", paused_s=paused_s)
                return
            if paused_s > _LONGEST_PAUSE_S:
                raise RunError(
                    f"The beam has been blocked for {paused_s / 60:.0f} minutes. Restore the light, then "
                    "continue with labctl resume. If the source is meant to be this dim, start a new run."
                )

    def _return_to(self, trial: Trial) -> None:
        arms = len(self._tracker.ports)
        fields = [name for arm in range(arms) for name in arm_fields(arm, arms).commanded]
        self._taker.station.move([trial[name] for name in fields])

    def _probe(self) -> Gate:
        with self._stop.at_once():  # a probe is never data
            return self._taker.count(self._source.probe_s(), self._tracker)

    def _source_is_lit(self, probe: Gate) -> bool:
        return self._source.is_lit(probe.observations, probe.trial["seconds"])


def _row(trials: Columns, index: int) -> Trial:
    return {name: float(values[index]) for name, values in trials.items()}

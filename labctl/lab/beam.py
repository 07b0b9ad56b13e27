"""Pause while the beam is blocked, and void the trials that it spoilt.

With a detector on each port, a dimmed gate still has the right ratio and is good data. A lone detector
takes lost light for another state, and a dark state for lost light, so its gates need second looks.
"""

import math
from collections.abc import Callable

import numpy as np

from labctl.base.errors import RunError
from labctl.bench.fields import VOID_FROM
from labctl.lab import blockage
from labctl.lab.experiment import Experiment, Gate
from labctl.lab.interrupts import StopRequest
from labctl.lab.source import SourceMonitor
from labctl.lab.trials import Recorder
from labctl.records.journal import Trial
from labctl.records.options import Options
from labctl.records.reader import Columns, without_void

_LONGEST_PAUSE_S = 1800.0
_SHORTEST_DARK_START_S = 0.5
_LONGEST_DARK_START_S = 20.0
_LONGEST_NOISY_START_S = 60.0
# Changes between two gates, over their mean.
_FIRST_WANDER = 0.03
_THREEFOLD = 1.0
_LIGHT_CHANGED = "The light has changed, so some trials are taken again."


class BeamGuard:
    """Judges each gate before it becomes a trial."""

    def __init__(self, recorder: Recorder, stop: StopRequest) -> None:
        self._recorder, self._model, self._log = recorder, recorder.model, recorder.record.log
        self._stop = stop
        self._wander = _FIRST_WANDER
        self._previous: Gate | None = None
        self._dark_setting: float | None = None
        self._repeat = self._start_checked = False

    def follow(self, experiment: Experiment[Options], source: SourceMonitor) -> None:
        """Judge by what these know."""
        self._source = source
        self._recorder.apparatus.activity.pause = ""
        self._end_s = experiment.deadline_s or math.inf
        self._dark_settings_in_a_row = experiment.dark_settings_in_a_row
        self._settings_may_be_dark = experiment.settings_may_be_dark
        self._earlier_s = source.counted_s  # a resumed run gets its own time to find the light

    def repeat_s(self) -> float:
        """Return the length of a gate that must repeat a doubtful one, or 0."""
        if not (self._repeat and self._previous):
            return 0.0
        return max(min(self._previous.trial["seconds"], self._end_s - self._recorder.elapsed_s()), 1e-3)

    def admits(self, gate: Gate) -> bool:
        """Return whether a gate is data. If not, any pause is over, and the journal may have void trials."""
        previous, is_repeat = self._previous, self._repeat
        self._previous, self._repeat = None, False
        trial, observations = gate.trial, gate.observations
        setting = trial["setting"]
        if setting != self._dark_setting and self._source.is_dark(
            observations, trial["seconds"], setting, self._dark_settings_in_a_row
        ):
            if self._waited_out_darkness(gate):
                return False
            self._dark_setting = setting
        if not observations.steady_source:
            return True
        if not self._start_checked and self._is_first_light(gate) and self._voided_dark_start(gate):
            return False
        same_setting = previous and previous.trial["setting"] == setting
        if previous and same_setting and blockage.differ(observations, previous.observations, self._wander):
            self._void_change(gate, previous)
            return False
        self._previous = gate
        if (tracker := self._source.tracker) and not is_repeat:
            self._repeat = blockage.falls_short(observations, tracker, self._wander)
        return True

    def give_up_if_never_lit(self) -> None:
        """Raise `RunError` if a run has looked at enough settings for long enough, and seen no light."""
        source = self._source
        enough = source.tracker.fewest_settings if source.tracker else self._dark_settings_in_a_row
        if source.has_seen_light or source.settings < enough:
            return
        counted_s = source.counted_s - self._earlier_s
        if source.detected == 0 and counted_s > _LONGEST_DARK_START_S:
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

    def _waited_out_darkness(self, dark: Gate) -> bool:
        """Deal with a gate that is darker than it can be. Returns False if the setting is simply dark."""
        doubtful = dark.observations.steady_source or self._settings_may_be_dark
        still_blocked = True
        if doubtful or self._recorder.apparatus.counts_in_turn:
            trials, spoilt = self._trials(), True
            try:
                with self._stop.at_once():
                    still_blocked = not (doubtful and self._is_lit_where_it_was_bright(trials))
                    spoilt = still_blocked or not self._is_as_dark_again(dark)
            finally:
                if spoilt:
                    self._void(dark, trials, self._source.trials)
            if not spoilt:
                return False
        if still_blocked:
            self._pause(dark, self._source_is_lit)
        else:  # a pause here might never end, since this setting may be dark in any light
            self._log.warning("beam_unsteady", message=_LIGHT_CHANGED)
        return True

    def _is_lit_where_it_was_bright(self, trials: Columns) -> bool:
        observations, tracker = self._model.observations(trials), self._source.tracker
        bloch = tracker.bloch if tracker else np.zeros(observations.operators.shape[2] - 1)
        self._recorder.return_to(_row(trials, blockage.brightest(observations, trials["seconds"], bloch)))
        return self._source_is_lit(self._probe())

    def _is_as_dark_again(self, dark: Gate) -> bool:
        """Return to a dark setting. There, even a slightly different landing changes the count by much."""
        self._recorder.return_to(dark.trial)
        again = self._recorder.count(dark.trial["seconds"])
        return not blockage.differ(again.observations, dark.observations, max(self._wander, _THREEFOLD))

    def _is_first_light(self, gate: Gate) -> bool:
        if self._source.counted_s < _SHORTEST_DARK_START_S:
            return False
        return blockage.outshines(gate.observations, self._source.detected_hz * gate.trial["seconds"])

    def _voided_dark_start(self, gate: Gate) -> bool:
        """Look at the first setting again, to see whether the run began with the beam blocked."""
        trials = self._trials()
        first = _row(trials, int(np.argmax(trials["seconds"] * (trials["setting"] == trials["setting"][0]))))
        self._recorder.return_to(first)
        if blockage.differ(self._probe().observations, self._model.observations(first), _THREEFOLD):
            self._recorder.append(gate.trial | {VOID_FROM: 1})
            self._log.warning(
                "beam_unsteady", message="The beam was blocked until now, so the run starts again."
            )
            return True
        self._recorder.return_to(gate.trial)
        self._start_checked = True
        return False

    def _void_change(self, gate: Gate, previous: Gate) -> None:
        """Deal with two gates at one setting that disagree. That needs no estimate, so it works at once."""
        before = blockage.signal_rate(previous.observations)
        dimmer = blockage.signal_rate(gate.observations) < before
        # If the light has come back, it may have gone even before the previous gate.
        self._void(gate, self._trials(), self._source.trials - (not dimmer))
        self._log.warning("beam_unsteady", message=_LIGHT_CHANGED)
        self._wander *= 2  # or a source that never keeps still would void trials for ever

        def is_lit(probe: Gate) -> bool:
            return blockage.signal_rate(probe.observations) > before / 4

        if dimmer and not is_lit(self._probe()):
            self._wander /= 2
            self._pause(gate, is_lit)

    def _void(self, gate: Gate, trials: Columns, among: int) -> None:
        """Journal a gate as void, with all trials since the light was last seen `among` the first ones."""
        first = blockage.first_spoilt(self._model.observations(trials), trials["seconds"], among)
        self._recorder.append(gate.trial | {VOID_FROM: int(trials["trial"][first])})

    def _pause(self, dark: Gate, is_lit: Callable[[Gate], bool]) -> None:
        """Wait until the light is back or the run's time is up."""
        message = "The beam seems blocked. The run is paused until the light is back."
        self._log.warning("beam_blocked", message=message, gate=dark.trial)
        self._recorder.apparatus.activity.pause = message
        began_s = self._recorder.elapsed_s()
        while self._recorder.elapsed_s() < self._end_s:
            lit, paused_s = is_lit(self._probe()), self._recorder.elapsed_s() - began_s
            if lit:
                self._log.info("beam_back", message="The light is back.", paused_s=paused_s)
                return
            if paused_s > _LONGEST_PAUSE_S:
                raise RunError(
                    f"The beam has been blocked for {paused_s / 60:.0f} minutes. Restore the light, then "
                    "continue with labctl resume. If the source is meant to be this dim, start a new run."
                )

    def _trials(self) -> Columns:
        return without_void(self._recorder.record.recall())

    def _probe(self) -> Gate:
        with self._stop.at_once():  # a probe is never data
            return self._recorder.count(self._source.probe_s())

    def _source_is_lit(self, probe: Gate) -> bool:
        return self._source.is_lit(probe.observations, probe.trial["seconds"])


def _row(trials: Columns, index: int) -> Trial:
    return {name: float(values[index]) for name, values in trials.items()}

"""Pause while the beam is blocked or a detector is dead, and void the trials that it spoilt.

With a detector on each port, a dimmed gate still has the right ratio and is good data. A lone detector
takes lost light for another state, and a dark state for lost light, so its gates need second looks.
"""

import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from labctl.base.errors import RunError
from labctl.bench.fields import VOID_FROM
from labctl.lab import blockage
from labctl.lab.detectors import Detector, SilentPorts, dead_among, detectors_of
from labctl.lab.experiment import Experiment, Gate
from labctl.lab.interrupts import StopRequest
from labctl.lab.source import SourceMonitor
from labctl.lab.trials import Recorder
from labctl.records.journal import Trial
from labctl.records.options import Options
from labctl.records.reader import Columns, row_of, without_void

_LONGEST_PAUSE_S = 1800.0
_SHORTEST_DARK_START_S = 0.5
_LONGEST_DARK_START_S = 20.0
_LONGEST_NOISY_START_S = 60.0
# Changes between two gates, over their mean.
_FIRST_WANDER = 0.03
_THREEFOLD = 1.0
_LIGHT_CHANGED = "The light has changed, so some trials are taken again."
_BLOCKED = "The beam seems blocked."


class _Darkness(Enum):
    """Why a gate was dark."""

    DARK_SETTING = auto()
    LIGHT_CAME_BACK = auto()
    LIGHT_IS_GONE = auto()


class BeamGuard:
    """Judges each gate before it becomes a trial."""

    def __init__(self, recorder: Recorder, stop: StopRequest) -> None:
        self._recorder, self._model, self._log = recorder, recorder.model, recorder.record.log
        self._stop, self._activity = stop, recorder.apparatus.activity
        self._wander = _FIRST_WANDER
        self._previous: Gate | None = None
        self._dark_setting: float | None = None
        self._repeat = self._start_checked = False

    def follow(self, experiment: Experiment[Options], source: SourceMonitor) -> None:
        """Judge by what these know."""
        self._source = source
        self._silent_ports = SilentPorts(self._model.bench, axes_known=experiment.uses_calibration)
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
        try:
            return self._judge(gate)
        finally:
            self._activity.pause = ""

    def _judge(self, gate: Gate) -> bool:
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
        if not self._model.analogue and self._waited_for_silent_port(gate):
            return False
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
        self._activity.pause = "A gate was dark, and the run is looking for the cause."
        darkness = self._second_look(dark)
        if darkness is _Darkness.LIGHT_CAME_BACK:  # a pause might never end: this setting may be always dark
            self._log.warning("beam_unsteady", message=_LIGHT_CHANGED)
        elif darkness is _Darkness.LIGHT_IS_GONE:
            if dead := self._dead_detectors(dark):
                self._wait_for_detectors(dark, dead)
            else:
                self._pause(dark, self._source_is_lit, _BLOCKED)
        return darkness is not _Darkness.DARK_SETTING

    def _second_look(self, dark: Gate) -> _Darkness:
        """Find out whether the setting explains a dark gate. If not, void what lost light can have spoilt."""
        doubtful = dark.observations.steady_source or self._settings_may_be_dark
        darkness = _Darkness.LIGHT_IS_GONE
        if not (doubtful or self._recorder.apparatus.counts_in_turn):
            return darkness
        trials = self._trials()
        try:
            with self._stop.at_once():
                if doubtful and self._is_lit_where_it_was_bright(trials):
                    again = self._is_as_dark_again(dark)
                    darkness = _Darkness.DARK_SETTING if again else _Darkness.LIGHT_CAME_BACK
        finally:  # also on Ctrl-C
            if darkness is not _Darkness.DARK_SETTING:
                self._void(dark, trials, self._source.trials)
        return darkness

    def _dead_detectors(self, dark: Gate) -> list[Detector]:
        """Return the detectors whose failure explains the darkness. The mounts end where they began."""
        bench = self._model.bench
        if self._model.analogue or len(bench.wiring.channels) == 1 or self._recorder.apparatus.by_hand:
            return []
        detectors, here = self._detectors(dark), self._probe()
        if self._source_is_lit(here):
            return []
        if bench.wiring.pairs and not any(each.is_lit(here.trial) for each in detectors):
            return []  # no one detector darkens the singles on both sides
        dead = dead_among(detectors, self._probe_at)
        self._recorder.return_to(here.trial)
        return [] if not dead or self._source_is_lit(self._probe()) else dead

    def _waited_for_silent_port(self, gate: Gate) -> bool:
        """Deal with a port that has stopped counting while the other goes on. Returns False if none has."""
        if (channel := self._silent_ports.suspect_after(gate.trial)) is None:
            return False
        detectors = self._detectors(gate)
        suspect = next(each for each in detectors if each.channel == channel)
        lit = suspect.is_lit(self._probe_at(suspect.brightest))
        if not lit and (dead := dead_among(detectors, self._probe_at)):
            self._wait_for_detectors(gate, dead)
            return True
        self._recorder.return_to(gate.trial)
        return False

    def _detectors(self, gate: Gate) -> list[Detector]:
        trials = self._trials()
        shared = trials.keys() & gate.trial.keys()
        with_gate = {name: np.append(trials[name], gate.trial[name]) for name in shared}
        return detectors_of(self._model.bench, with_gate)

    def _wait_for_detectors(self, gate: Gate, dead: list[Detector]) -> None:
        channels = [each.channel for each in dead]
        # Where the other port went on counting, the trials since look like another state.
        if since := [each.last_lit for each in dead if not set(each.arm) <= set(channels)]:
            self._recorder.append(self._probe().trial | {VOID_FROM: min(since)})
        if len(channels) == 1:
            cause = f"The detector on channel {channels[0]} sees no light, though another does."
        else:
            listed = " and ".join(map(str, channels))
            cause = f"The detectors on channels {listed} see no light, though another does."
        self._recorder.return_to(dead[0].brightest)
        self._pause(
            gate,
            lambda probe: dead[0].is_lit(probe.trial),
            f"{cause} Check the power, the cable and the light's path.",
        )

    def _is_lit_where_it_was_bright(self, trials: Columns) -> bool:
        observations, tracker = self._model.observations(trials), self._source.tracker
        bloch = tracker.bloch if tracker else np.zeros(observations.operators.shape[2] - 1)
        self._recorder.return_to(row_of(trials, blockage.brightest(observations, trials["seconds"], bloch)))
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
        first = row_of(
            trials, int(np.argmax(trials["seconds"] * (trials["setting"] == trials["setting"][0])))
        )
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
            self._pause(gate, is_lit, _BLOCKED)

    def _void(self, gate: Gate, trials: Columns, among: int) -> None:
        """Journal a gate as void, with all trials since the light was last seen `among` the first ones."""
        first = blockage.first_spoilt(self._model.observations(trials), trials["seconds"], among)
        self._recorder.append(gate.trial | {VOID_FROM: int(trials["trial"][first])})

    def _pause(self, dark: Gate, is_lit: Callable[[Gate], bool], cause: str) -> None:
        """Wait until the light is back or the run's time is up."""
        message = f"{cause} The run is paused until the light is back."
        self._log.warning("beam_blocked", message=message, gate=dark.trial)
        self._activity.pause = message
        began_s = self._recorder.elapsed_s()
        while self._recorder.elapsed_s() < self._end_s:
            lit, paused_s = is_lit(self._probe()), self._recorder.elapsed_s() - began_s
            if lit:
                self._log.info("beam_back", message="The light is back.", paused_s=paused_s)
                return
            if paused_s > _LONGEST_PAUSE_S:
                raise RunError(
                    f"{cause} That has lasted {paused_s / 60:.0f} minutes. Put it right, then "
                    "continue with labctl resume. If the source is meant to be this dim, start a new run."
                )

    def _trials(self) -> Columns:
        return without_void(self._recorder.record.recall())

    def _probe(self) -> Gate:
        with self._stop.at_once():  # a probe is never data
            return self._recorder.count(self._source.probe_s())

    def _probe_at(self, trial: Trial) -> Trial:
        self._recorder.return_to(trial)
        return self._probe().trial

    def _source_is_lit(self, probe: Gate) -> bool:
        return self._source.is_lit(probe.observations, probe.trial["seconds"])

"""Pause while the beam is blocked or a detector is dead, and void the trials that it spoilt.

With a detector on each port, a dimmed gate still has the right ratio and is good data. A lone detector
takes lost light for another state, and a dark state for lost light, so its gates need second looks.
`wander` is the source's relative swing.
"""

import itertools
import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import RunError
from labctl.base.formatting import duration
from labctl.bench.fields import VOID_FROM, counts_field
from labctl.inference.likelihood import photons_seen
from labctl.inference.observations import Observations
from labctl.inference.tracker import BRIGHTNESS, Tracker
from labctl.lab.dead_detectors import LIT_SHARE, Detector, SilentPorts, dead_among, detectors_of
from labctl.lab.experiment import Experiment, Gate
from labctl.lab.interrupts import StopRequest
from labctl.lab.source import SourceMonitor, stands_out
from labctl.lab.trials import Recorder
from labctl.records.journal import Trial
from labctl.records.options import Options
from labctl.records.reader import Columns, row_of, without_void

_USUAL_PATIENCE_S = 1800.0
_FIRST_LIGHT_PROBE_S = 2.0
_PROBES_AT_A_SETTING = 15
_SHORTEST_DARK_START_S = 0.5
_LONGEST_DARK_START_S = 20.0
_LONGEST_NOISY_START_S = 60.0
# Changes between two gates, over their mean.
_FIRST_WANDER = 0.03
_THREEFOLD = 1.0
_LIGHT_CHANGED = "The light has changed, so some trials are taken again."
_BLOCKED = "The beam seems blocked. Check the laser, its shutter and the light's path."

_TELLING_PHOTONS = 10.0
_TELLING_SIGMAS = 4.0
_DOUBTING_SIGMAS = 2.0  # a doubt costs only a repeat, which is data too
_OUTSHINING = 20.0


class _Darkness(Enum):
    """Why a gate was dark."""

    DARK_SETTING = auto()
    LIGHT_CAME_BACK = auto()
    LIGHT_IS_GONE = auto()


class _SurelyLit:
    """Adds up the probes that seem lit until they stand out, since among thousands some seem so by chance."""

    def __init__(self, seems_lit: Callable[[Gate], bool] = lambda probe: True) -> None:
        self._seems_lit = seems_lit
        self._excess = self._variance = 0.0

    def __call__(self, probe: Gate) -> bool:
        seen = probe.observations
        self._excess += float((seen.counts - seen.background).sum())
        self._variance += float(seen.variance.sum() + seen.background.sum())
        if self._excess < 0 or not self._seems_lit(probe):
            self._excess = self._variance = 0.0
        return stands_out(self._excess, self._variance, bool(seen.variance.any()))


class BeamGuard:
    """Judges each gate before it becomes a trial."""

    def __init__(self, recorder: Recorder, stop: StopRequest) -> None:
        self._recorder, self._model, self._log = recorder, recorder.model, recorder.record.log
        self._stop, self._activity = stop, recorder.apparatus.activity
        self._wander = _FIRST_WANDER
        self._previous: Gate | None = None
        self._dark_setting: float | None = None
        self._repeat = self._start_checked = self._found_first_light = False
        self._next_hook_s = 0.0

    def follow(self, experiment: Experiment[Options], source: SourceMonitor) -> None:
        """Judge by what these know."""
        self._source = source
        self._silent_ports = SilentPorts(
            self._model.bench, axes_tell=experiment.uses_calibration, prepared=experiment.settings_may_be_dark
        )
        self._waits_for_light = experiment.waits_for_light
        self._limit_s, self._patience_s = experiment.options.seconds, experiment.options.wait_for_light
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
            if self._waits_for_light:
                return self._judge(gate)
            return not (self._patience_s and self._waited_for_singles(gate))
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
        if previous and same_setting and gates_differ(observations, previous.observations, self._wander):
            self._void_change(gate, previous)
            return False
        self._previous = gate
        if (tracker := self._source.tracker) and not is_repeat:
            self._repeat = falls_short(observations, tracker, self._wander)
        return True

    def waited_for_first_light(self, is_last_chance: bool) -> bool:
        """Void all trials and wait, if they have looked for long enough and seen no light.

        Returns whether it did. Raises `RunError` if the run may not wait, or if no light comes.
        """
        if not (self._waits_for_light and self._is_unlit(is_last_chance)):
            return False
        cause, trials = self._why_unlit(), self._trials()
        if not (self._patience_s or self._limit_s):
            raise RunError(f"{cause} To wait for the light, give --wait-for-light T.")
        doubtful = self._model.observations(trials).steady_source or self._settings_may_be_dark
        moves = doubtful and not self._recorder.apparatus.by_hand
        settings = np.unique(trials["setting"], return_index=True)[1]
        surely_lit, probes = _SurelyLit(), itertools.count(1)

        def is_lit(probe: Gate) -> bool:
            lit, (place, rest) = surely_lit(probe), divmod(next(probes), _PROBES_AT_A_SETTING)
            if moves and not (lit or rest):  # the light might be dark at this setting
                self._recorder.return_to(row_of(trials, int(settings[place % len(settings)])))
            return lit

        self._await_first_light(is_lit, cause)
        self._previous, self._repeat, self._found_first_light = None, False, True
        return True

    def _is_unlit(self, is_last_chance: bool) -> bool:
        source = self._source
        if is_last_chance:  # a short run that was asked to wait
            return bool(self._patience_s and source.trials) and not (
                source.surely_lit or self._found_first_light
            )
        enough = source.tracker.fewest_settings if source.tracker else self._dark_settings_in_a_row
        if source.has_seen_light or source.settings < enough:
            return False
        longest_s = _LONGEST_NOISY_START_S if source.detected else _LONGEST_DARK_START_S
        return source.counted_s - self._earlier_s > longest_s

    def _why_unlit(self) -> str:
        if self._source.detected == 0:
            seen, suspects = (
                "Nothing was counted",
                ", the detectors' power and the channels in the bench file",
            )
        elif self._model.analogue:
            seen, suspects = "Nothing but the meter's noise was seen", " and its range"
        elif self._model.bench.wiring.pairs:
            seen, suspects = "Nothing but accidentals was seen", ", the channels' delays and window_ns"
        else:
            seen, suspects = "Nothing but dark counts was seen", " and dark_hz"
        counted_s = self._source.counted_s - self._earlier_s
        return f"{seen} in {counted_s:.0f} s. Check the light{suspects}; labctl check helps."

    def _await_first_light(self, is_lit: Callable[[Gate], bool], cause: str) -> None:
        """Void all trials, and wait. A second void line tells a resumed run when the light came."""
        dark = self._probe(_FIRST_LIGHT_PROBE_S)
        self._recorder.append(dark.trial | {VOID_FROM: 1})
        end_s = math.inf if self._patience_s else self._limit_s or 0.0
        try:
            if not (lit := self._pause(dark, is_lit, cause, end_s=end_s, probe_s=_FIRST_LIGHT_PROBE_S)):
                raise RunError(f"{cause} No light came in the {duration(end_s)} allowed.")
        finally:
            self._activity.pause = ""
        self._recorder.append(lit.trial | {VOID_FROM: 1})

    def _waited_for_singles(self, gate: Gate) -> bool:
        """Pause a job to which a lack of coincidences is data, while no detector sees any light."""
        if self._has_singles(gate) or self._has_singles(self._probe(_FIRST_LIGHT_PROBE_S)):
            return False
        if self._source.trials:
            self._pause(gate, self._has_singles, _BLOCKED, probe_s=_FIRST_LIGHT_PROBE_S)
        else:
            self._await_first_light(self._has_singles, _BLOCKED)
        return True

    def _has_singles(self, gate: Gate) -> bool:
        """Return whether the arms' detectors see more than twice their dark counts."""
        seen, arms = gate.observations, self._model.bench.arm
        if self._model.analogue:
            return stands_out(float((seen.counts - seen.background).sum()), float(seen.variance.sum()), True)
        counts = sum(gate.trial[counts_field(channel)] for arm in arms for channel in arm.channels)
        dark = gate.trial["seconds"] * sum(sum(arm.dark_hz[: len(arm.channels)]) for arm in arms)
        return stands_out(counts - 2 * dark, dark, False)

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
                self._pause(dark, _SurelyLit(self._source_is_lit), _BLOCKED)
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
        if not (suspect := next((each for each in detectors if each.channel == channel), None)):
            return False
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
            calls_hook=False,
        )

    def _is_lit_where_it_was_bright(self, trials: Columns) -> bool:
        observations, tracker = self._model.observations(trials), self._source.tracker
        bloch = tracker.bloch if tracker else np.zeros(observations.operators.shape[2] - 1)
        self._recorder.return_to(row_of(trials, brightest_trial(observations, trials["seconds"], bloch)))
        return self._source_is_lit(self._probe())

    def _is_as_dark_again(self, dark: Gate) -> bool:
        """Return to a dark setting. There, even a slightly different landing changes the count by much."""
        self._recorder.return_to(dark.trial)
        again = self._recorder.count(dark.trial["seconds"])
        return not gates_differ(again.observations, dark.observations, max(self._wander, _THREEFOLD))

    def _is_first_light(self, gate: Gate) -> bool:
        if self._source.counted_s < _SHORTEST_DARK_START_S:
            return False
        return outshines(gate.observations, self._source.detected_hz * gate.trial["seconds"])

    def _voided_dark_start(self, gate: Gate) -> bool:
        """Look at the first setting again, to see whether the run began with the beam blocked."""
        trials = self._trials()
        first = row_of(
            trials, int(np.argmax(trials["seconds"] * (trials["setting"] == trials["setting"][0])))
        )
        self._recorder.return_to(first)
        if gates_differ(self._probe().observations, self._model.observations(first), _THREEFOLD):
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
        before = signal_rate(previous.observations)
        dimmer = signal_rate(gate.observations) < before
        # If the light has come back, it may have gone even before the previous gate.
        self._void(gate, self._trials(), self._source.trials - (not dimmer))
        self._log.warning("beam_unsteady", message=_LIGHT_CHANGED)
        self._wander *= 2  # or a source that never keeps still would void trials for ever
        is_lit = _SurelyLit(lambda probe: signal_rate(probe.observations) > before / 4)
        if dimmer and not is_lit(self._probe()):
            self._wander /= 2
            self._pause(gate, is_lit, _BLOCKED)

    def _void(self, gate: Gate, trials: Columns, among: int) -> None:
        """Journal a gate as void, with all trials since the light was last seen `among` the first ones."""
        first = first_spoilt(self._model.observations(trials), trials["seconds"], among)
        self._recorder.append(gate.trial | {VOID_FROM: int(trials["trial"][first])})

    def _pause(
        self,
        dark: Gate,
        is_lit: Callable[[Gate], bool],
        cause: str,
        *,
        end_s: float | None = None,
        probe_s: float | None = None,
        calls_hook: bool = True,
    ) -> Gate | None:
        """Wait for the light and return the probe that saw it, or None if the run's time is up first."""
        elapsed_s, end_s = self._recorder.elapsed_s, end_s or self._end_s
        began_s = elapsed_s()
        patience_s = self._patience_s or max(_USUAL_PATIENCE_S, (self._limit_s or 0.0) - began_s)
        longest = duration(max(round(min(patience_s, end_s - began_s)), 0))
        message = f"{cause} The run is paused until there is light, for at most {longest}."
        self._log.warning("beam_blocked", message=message, gate=dark.trial)
        self._activity.pause = message
        while elapsed_s() < end_s:
            if is_lit(probe := self._probe(probe_s)):
                self._log.info("beam_back", message="The light is back.", paused_s=elapsed_s() - began_s)
                return probe
            if elapsed_s() >= end_s:
                break
            if (paused_s := elapsed_s() - began_s) > patience_s:
                raise RunError(
                    f"{cause} That has lasted {duration(round(paused_s))}. Put it right, then continue with "
                    "labctl resume. If the source is meant to be this dim, start a new run. A run with a "
                    "longer --wait-for-light waits longer."
                )
            if calls_hook:
                self._call_on_dark(paused_s)
        return None

    def _call_on_dark(self, paused_s: float) -> None:
        """Call the bench's function if it is due. Light that comes and goes does not hasten that."""
        table, hook = self._model.bench.on_dark, self._recorder.apparatus.hooks.get("on_dark")
        if table and hook and paused_s >= table.after_s and self._recorder.elapsed_s() >= self._next_hook_s:
            self._log.info("on_dark", message=f"Calling {hook.name}.")
            with self._stop.at_once():
                hook.call(warn=lambda message: self._log.warning("on_dark", message=message))
            self._next_hook_s = self._recorder.elapsed_s() + table.repeat_s

    def _trials(self) -> Columns:
        return without_void(self._recorder.record.recall())

    def _probe(self, seconds: float | None = None) -> Gate:
        with self._stop.at_once():  # a probe is never data
            return self._recorder.count(seconds or self._source.probe_s())

    def _probe_at(self, trial: Trial) -> Trial:
        self._recorder.return_to(trial)
        return self._probe().trial

    def _source_is_lit(self, probe: Gate) -> bool:
        return self._source.is_lit(probe.observations, probe.trial["seconds"])


def first_spoilt(trials: Observations, seconds: Floats, among: int) -> int:
    """Return the index of the last trial that surely saw the beam, among the first ones, or 0.

    The light may have gone during that trial, and the darkness of any later one may not be the state's doing.
    """
    signal, photons = _signal_and_photons(trials)
    lit = signal * seconds.sum() > LIT_SHARE * signal.sum() * seconds  # stray light proves nothing
    from_here_on = np.cumsum((photons * lit)[:among][::-1])[::-1]
    return int(np.flatnonzero(from_here_on >= _TELLING_PHOTONS).max(initial=0))


def brightest_trial(trials: Observations, seconds: Floats, bloch: Floats) -> int:
    """Return the index of a trial that was bright, and by the estimate not just by chance."""
    signal, photons = _signal_and_photons(trials)
    expected_share = trials.operators.sum(axis=1) @ np.append(1.0, bloch)
    return int(np.argmax(expected_share * signal / seconds * photons / (photons + _TELLING_PHOTONS)))


def signal_rate(gate: Observations) -> float:
    """Return the counts or energy above the background, per second or per herald."""
    exposure = float(gate.exposure.sum())
    return float((gate.counts - gate.background).sum()) / exposure if exposure else 0.0


def gates_differ(gate: Observations, other: Observations, wander: float) -> bool:
    """Return whether two gates at one setting disagree by more than noise and a wandering source."""
    exposures = float(gate.exposure.sum()), float(other.exposure.sum())
    if not all(exposures):
        return False
    first, second = signal_rate(gate), signal_rate(other)
    # A short gate that happens to be low understates its own noise, so the rate of both gates has a say.
    rate = float(gate.counts.sum() + other.counts.sum()) / sum(exposures)
    variance = sum(
        max(_variance(each), 0.0 if each.variance.any() else rate * exposure) / exposure**2
        for each, exposure in zip((gate, other), exposures, strict=True)
    )
    return abs(first - second) > _TELLING_SIGMAS * math.sqrt(variance) + wander * abs(first + second) / 2


def falls_short(gate: Observations, tracker: Tracker, wander: float) -> bool:
    """Return whether a gate saw clearly less than the trials before it predict."""
    operator = tracker.track.tally[BRIGHTNESS] * gate.exposure[0] @ gate.operators[0]
    expected = operator[0] + operator[1:] @ tracker.bloch
    missing = (1 - wander) * expected - (gate.counts - gate.background).sum()
    if missing <= 0 or missing**2 < _TELLING_SIGMAS**2 * _variance(gate) or not tracker.complete:
        return False
    return bool(missing > _DOUBTING_SIGMAS * math.sqrt(operator[1:] @ tracker.covariance @ operator[1:]))


def outshines(gate: Observations, usual_photons: float) -> bool:
    """Return whether a gate saw so much more than the run's mean that all before it may have been dark."""
    return photons_seen(gate) > _OUTSHINING * usual_photons + 4 * _TELLING_PHOTONS


def _variance(gate: Observations) -> float:
    return float(gate.variance.sum() or gate.counts.sum() + 1)


def _signal_and_photons(trials: Observations) -> tuple[Floats, Floats]:
    """Return each trial's counts or energy above the background, and the photons that this is worth."""
    signal = (trials.counts - trials.background).sum(axis=1).clip(min=0.0)
    variance = trials.variance.sum(axis=1)
    if variance.all():
        return signal, signal**2 / variance
    return signal, signal * (signal / np.maximum(signal + trials.background.sum(axis=1), 1e-300))

"""Tell a dead detector from a dark state and from a blocked beam, by each channel's singles."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from labctl.bench.description import Bench
from labctl.bench.fields import arm_fields, counts_field
from labctl.records.journal import Trial
from labctl.records.reader import Columns, row_of

_TELLING_COUNTS, _CHANCE_COUNTS = 40.0, 5.0
_EMPTY_SETTINGS = 3
_DIM_SHARE = 0.02  # of the other port's counts
LIT_SHARE = 0.1  # of the usual rate


def _spans_several_axes(counts: float, axis_sum: Sequence[float]) -> bool:
    """Return whether any state would have lit both ports, given the sum of the axes of an arm's counts."""
    return (counts - math.hypot(*axis_sum)) / 2 > _TELLING_COUNTS + _DIM_SHARE * counts


class _PortHistory:
    """One of an arm's two ports, and the latest gates in which it counted nothing or next to nothing."""

    def __init__(
        self, channel: int, other_channel: int, axis_fields: Sequence[str], fixed: bool, prepared: bool
    ) -> None:
        self.channel, self._fixed, self._prepared = channel, fixed, prepared
        self._brightest_hz, self._dim_settings, self._most_dim_settings = 0.0, set[float](), 2
        self._fields, self._axis_fields = (counts_field(channel), counts_field(other_channel)), axis_fields
        self._least_share, self._empty_settings, self._owed_while_empty = 1.0, set[float](), 0.0
        self._has_counted = False
        self._other_counts, self._axis_sum = 0.0, [0.0] * 3

    def is_suspect_after(self, trial: Trial) -> bool:
        own, other = (trial[name] for name in self._fields)
        self._has_counted |= own > 0
        if self._fixed:  # no other setting can show whether one that never counted is sound
            return self._has_counted and self._has_stopped(own, other, trial)
        is_dim = self._has_lost_its_share if self._prepared else self._is_dim_along_several_axes
        return is_dim(own, other, trial) | self._has_stopped(own, other, trial)

    def _has_lost_its_share(self, own: float, other: float, trial: Trial) -> bool:
        """If the settings change the state too, a sound port can stay dim. The other then has its light."""
        seconds = trial["seconds"]
        self._brightest_hz = max(self._brightest_hz, (own - _TELLING_COUNTS) / seconds)
        due = self._brightest_hz * seconds
        if own > LIT_SHARE * due:
            self._dim_settings.clear()
        elif own + other + _TELLING_COUNTS < due * 2 / 3:
            self._dim_settings.add(trial["setting"])
        if suspect := len(self._dim_settings) >= self._most_dim_settings:
            self._most_dim_settings *= 2  # a channel with loss may be the cause
        return suspect

    def _is_dim_along_several_axes(self, own: float, other: float, trial: Trial) -> bool:
        suspect = False
        if is_dim := self._axis_fields and own <= _DIM_SHARE * other:
            self._other_counts += other
            for index, name in enumerate(self._axis_fields):
                self._axis_sum[index] += other * trial[name]
            suspect = _spans_several_axes(self._other_counts, self._axis_sum)
        if suspect or not is_dim:
            self._other_counts, self._axis_sum = 0.0, [0.0] * 3
        return suspect

    def _has_stopped(self, own: float, other: float, trial: Trial) -> bool:
        """A design may keep a port at the dark axis of a nearly pure state. Even there it used to count."""
        if own:
            share = 0.0 if self._empty_settings else own / (own + other)
            self._least_share = min(self._least_share, share)
            self._empty_settings, self._owed_while_empty = set(), 0.0
        elif other and len(self._empty_settings) < _EMPTY_SETTINGS:
            self._empty_settings.add(trial["trial" if self._fixed else "setting"])
        self._owed_while_empty += 0.0 if own else self._least_share * other
        if len(self._empty_settings) < _EMPTY_SETTINGS or self._owed_while_empty < _TELLING_COUNTS:
            return False
        self._least_share = self._owed_while_empty = 0.0
        return True


class SilentPorts:
    """Watches each two opposite detectors for a port whose darkness the polarization hardly explains."""

    def __init__(self, bench: Bench, axes_tell: bool, prepared: bool) -> None:
        self._ports = []
        for index, arm in enumerate(bench.arm):
            fields = arm_fields(index, len(bench.arm)).measured if axes_tell else ()
            for pair in arm.opposite_channels:
                self._ports += [
                    _PortHistory(a, b, fields, bool(arm.detectors), prepared) for a, b in (pair, pair[::-1])
                ]

    def suspect_after(self, trial: Trial) -> int | None:
        """Take in a gate, and return the channel of any such port."""
        return next((port.channel for port in self._ports if port.is_suspect_after(trial)), None)


class Detector:
    """What a run's trials say about one channel: where to look for its light, and how much to expect."""

    def __init__(
        self, channel: int, arm: Sequence[int], trials: Columns, fixed: bool, axis_fields: Sequence[str]
    ) -> None:
        self.channel, self.arm = channel, tuple(arm)
        own, seconds = trials[counts_field(channel)], trials["seconds"]
        whole = np.sum([trials[counts_field(each)] for each in arm], axis=0)
        may_be_dark = fixed
        if len(arm) == 2 and axis_fields and trials.keys() >= {*axis_fields}:
            may_be_dark = not _spans_several_axes(whole.sum(), [whole @ trials[name] for name in axis_fields])
        self.can_be_tested = not may_be_dark or own.sum() > _DIM_SHARE * whole.sum() / len(arm)
        whole = own if fixed else whole  # no setting sends a fixed detector the others' light
        self._lit_hz = LIT_SHARE * float(whole.sum() / seconds.sum())
        # A short gate can be bright or empty by chance. A port that never counted is due where the other was
        # dimmest.
        lead_hz = (own * own / (own + _TELLING_COUNTS) - (whole - own + _CHANCE_COUNTS)) / seconds
        self.brightest = row_of(trials, int(np.argmax(lead_hz)))
        # One that has lost its light, and not its power, goes on giving dark counts.
        offered = np.maximum(whole - own, self._lit_hz / LIT_SHARE * seconds)
        counted = np.flatnonzero(own > (_DIM_SHARE * offered if own[-1] else 0.0))
        self.last_lit = int(trials["trial"][counted.max(initial=0)])
        """The last trial in which it counted, or else the first."""

    def is_lit(self, trial: Trial) -> bool:
        """Return whether it saw a fair share of its arm's usual light."""
        return trial[counts_field(self.channel)] > self._lit_hz * trial["seconds"]


def detectors_of(bench: Bench, trials: Columns) -> list[Detector]:
    """Return each detector of a bench that counts photons, but for those that the state may have left dim."""
    herald = bench.counter.herald
    found = [] if herald is None else [Detector(herald, [herald], trials, False, ())]
    for index, arm in enumerate(bench.arm):
        fields = () if arm.detectors else arm_fields(index, len(bench.arm)).measured
        found += [Detector(each, arm.channels, trials, bool(arm.detectors), fields) for each in arm.channels]
    return [each for each in found if each.can_be_tested]


def dead_among(detectors: Sequence[Detector], probe_at: Callable[[Trial], Trial]) -> list[Detector]:
    """Return those that see nothing even at their brightest setting, while others do see light."""

    def dark() -> list[Detector]:
        unlit = list(detectors)
        for detector in detectors:
            if detector in unlit:
                probe = probe_at(detector.brightest)
                unlit = [each for each in unlit if not each.is_lit(probe)]
        return unlit

    found = dark()
    # The beam may have gone or come between two probes, but not twice in the same way.
    return found if 0 < len(found) < len(detectors) and found == dark() else []

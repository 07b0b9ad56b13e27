"""From mean photon numbers to the clicks of one gate: shot noise, darks, dead time and accidentals."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from drivers.protocols import Coincidence, Reading, Wiring
from simulators.optics import DetectorPort
from simulators.settings import SimulationSettings


class Detectors:
    """Draw singles and coincidences together, so that a coincidence is a single in all its channels."""

    def __init__(
        self,
        ports: Iterable[DetectorPort],
        wiring: Wiring,
        settings: SimulationSettings,
        pump_rate_hz: float | None,
        rng: np.random.Generator,
    ) -> None:
        ports = tuple(ports)
        self._dark_hz = {port.channel: port.dark_hz for port in ports if port.dark_hz}
        self._dead_time_s = defaultdict(float, {port.channel: port.dead_time_s for port in ports})
        self._silent = dict.fromkeys([*wiring.channels, *(c for pair in wiring.pairs for c in pair)], 0)
        self._wanted = wiring.all_orders
        self._window_s = (settings.window_ns or wiring.window_ns or 0.0) * 1e-9
        self._pump_rate_hz = pump_rate_hz
        self._pulses_in_window = _pulses_within(self._window_s, pump_rate_hz, settings.jitter_ns * 1e-9)
        self._has_delayed_window = bool(settings.delayed_window)
        # A counter that is told the wrong rate may put its delayed window between two pulses.
        self._pulses_in_delayed = self._pulses_in_window if pump_rate_hz == wiring.pump_rate_hz else 0.0
        self._rng = rng

    def detect(
        self, seconds: float, photons: Mapping[int, float], groups: Mapping[Coincidence, float]
    ) -> Reading:
        """Draw one gate from the mean photons per channel, of which some come in `groups`."""
        poisson = self._rng.poisson
        lone = dict(photons)
        for channel, dark_hz in self._dark_hz.items():
            lone[channel] += dark_hz * seconds
        drawn = {}
        for group, mean in groups.items():
            drawn[group] = poisson(mean) if mean > 0.0 else 0
            for channel in group:
                lone[channel] -= mean
        singles = self._silent.copy()
        for channel, mean in lone.items():
            singles[channel] = poisson(mean) if mean > 0.0 else 0
        if any(self._dead_time_s.values()):
            drawn = self._lose_to_dead_time(seconds, singles, drawn)
        if not (drawn or self._wanted):
            return Reading(seconds, singles, {})
        _add_to_each(singles, drawn)
        coincidences = self._with_accidentals(seconds, singles, _with_subgroups(drawn))
        if not (self._has_delayed_window and self._wanted):
            return Reading(seconds, singles, coincidences)
        delayed: dict[Coincidence, float] = {
            pair: poisson(self._by_chance(pair, seconds, singles, self._pulses_in_delayed))
            for pair in self._wanted
            if len(pair) == 2
        }
        return Reading(seconds, singles, coincidences, accidentals=delayed)

    def _lose_to_dead_time(
        self, seconds: float, lone: dict[int, int], groups: Mapping[Coincidence, int]
    ) -> dict[Coincidence, int]:
        """Thin each channel by its non-paralysable live fraction, and return the groups that are left.

        Taking that fraction from the photons that did arrive, and not from their mean, makes the counts
        sub-Poissonian: variance over mean is (live fraction)² to first order, as for a real detector.
        """
        arrived, dead_s = dict(lone), self._dead_time_s
        _add_to_each(arrived, groups)

        @functools.cache
        def all_live(channels: Coincidence) -> float:
            if not channels:
                return 1.0
            last, others = channels[-1], channels[:-1]
            blind_s = max(arrived[last] - 1, 0) * dead_s[last]
            # If the other detectors are live, no group that reaches them has just come.
            for group, count in groups.items():
                if last in group and (shared := [dead_s[each] for each in others if each in group]):
                    blind_s -= count * min(dead_s[last], max(shared))
            return all_live(others) / (1.0 + max(blind_s, 0.0) / seconds)

        left = dict.fromkeys(groups, 0)
        for channel, count in lone.items():
            lone[channel] = self._rng.binomial(count, all_live((channel,)))
        for group, count in groups.items():
            outcomes = [
                each for size in range(len(group) + 1) for each in itertools.combinations(group, size)
            ]
            chances = {each: all_live(each) for each in outcomes}
            for channel in group:  # from "at least these are live" to "just these"
                for each in filter(lambda each: channel in each, outcomes):
                    chances[tuple(c for c in each if c != channel)] -= chances[each]
            shares = np.maximum(list(chances.values()), 0.0)
            numbers = self._rng.multinomial(count, shares / shares.sum()).tolist()
            for clicks, number in zip(outcomes, numbers, strict=True):
                if len(clicks) > 1:
                    left[clicks] = left.get(clicks, 0) + number
                elif clicks:
                    lone[clicks[0]] += number
        return left

    def _with_accidentals(
        self, seconds: float, singles: dict[int, int], true: Mapping[Coincidence, int]
    ) -> dict[Coincidence, int]:
        """Return the true coincidences, and those of smaller groups that meet by chance."""
        width_s = self._pulses_in_window / self._pump_rate_hz if self._pump_rate_hz else self._window_s
        counted = dict(true)
        for channels in self._wanted:
            if len(channels) == 2:
                mean = self._by_chance(channels, seconds, singles, self._pulses_in_window)
            else:
                mean = sum(
                    math.prod(true.get(each, 0) if len(each) > 1 else singles[each[0]] for each in parts)
                    * (width_s / seconds) ** (len(parts) - 1)
                    for parts in _partitions(channels)
                    if len(parts) > 1
                )
            # A detector that has just clicked in a true coincidence cannot add a stray click to it.
            hidden = sum(singles[c] * min(self._dead_time_s[c], width_s / 2) for c in channels) / seconds
            mean = max(mean - hidden * true.get(channels, 0), 0.0)
            counted[channels] = counted.get(channels, 0) + self._rng.poisson(mean)
        # With perfect heralding no lone click is left for an accidental to use, so it brings its own.
        paired, most = dict.fromkeys(singles, 0), max(map(len, counted))
        _add_to_each(
            paired, {channels: count for channels, count in counted.items() if len(channels) == most}
        )
        for channel, count in paired.items():
            singles[channel] = max(singles[channel], count)
        return counted

    def _by_chance(
        self, pair: Coincidence, seconds: float, singles: Mapping[int, int], pulses: float
    ) -> float:
        """Return the mean number of unrelated clicks that meet in a window that holds this many pulses."""
        first, second = singles[pair[0]], singles[pair[1]]
        if not self._pump_rate_hz:
            return first * second * self._window_s / seconds
        photons = [max(singles[c] - self._dark_hz.get(c, 0.0) * seconds, 0.0) for c in pair]
        partners_per_pulse = photons[1] / (self._pump_rate_hz * seconds)
        with_a_dark_count = (first * second - photons[0] * photons[1]) * self._window_s / seconds
        return photons[0] * partners_per_pulse * pulses + with_a_dark_count


def _pulses_within(window_s: float, pump_rate_hz: float | None, jitter_s: float) -> float:
    """Count a click's own pulse, and of every other the share that jitter leaves inside the window."""
    if not pump_rate_hz:
        return 0.0
    blur_s = max(2 * jitter_s, 1e-15)  # √2 for the two detectors, and √2 in erfc's argument
    others = range(1, math.ceil((window_s / 2 + 4 * blur_s) * pump_rate_hz) + 1)
    return 1 + sum(math.erfc((pulse / pump_rate_hz - window_s / 2) / blur_s) for pulse in others)


def _add_to_each(singles: dict[int, int], groups: Mapping[Coincidence, int]) -> None:
    for channels, count in groups.items():
        for channel in channels:
            singles[channel] += count


def _with_subgroups(groups: Mapping[Coincidence, int]) -> dict[Coincidence, int]:
    """Count each group also as a coincidence of any two or more of its channels."""
    counted = defaultdict[Coincidence, int](int)
    for channels, count in groups.items():
        for size in range(2, len(channels) + 1):
            for some in itertools.combinations(channels, size):
                counted[some] += count
    return counted


def _partitions(channels: Coincidence) -> Iterator[list[Coincidence]]:
    if not channels:
        yield []
        return
    for parts in _partitions(channels[1:]):
        yield [channels[:1], *parts]
        for place, part in enumerate(parts):
            yield [*parts[:place], (channels[0], *part), *parts[place + 1 :]]

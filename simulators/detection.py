"""From mean photon numbers to the clicks of one gate: shot noise, darks, dead time and accidentals."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from drivers.protocols import Pair, Reading, Wiring
from simulators.optics import DetectorPort
from simulators.settings import SimulationSettings


class Detectors:
    """Draw singles and coincidences together, so that a coincidence is a single in both its channels."""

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
        self._dead_time_s = {port.channel: port.dead_time_s for port in ports if port.dead_time_s}
        self._silent = dict.fromkeys([*wiring.channels, *(c for pair in wiring.pairs for c in pair)], 0)
        self._pairs = wiring.pairs
        self._window_s = (settings.window_ns or wiring.window_ns or 0.0) * 1e-9
        self._pump_rate_hz = pump_rate_hz
        self._pulses_in_window = _pulses_within(self._window_s, pump_rate_hz, settings.jitter_ns * 1e-9)
        self._has_delayed_window = bool(settings.delayed_window)
        # A counter that is told the wrong rate may put its delayed window between two pulses.
        self._pulses_in_delayed = self._pulses_in_window if pump_rate_hz == wiring.pump_rate_hz else 0.0
        self._rng = rng

    def detect(self, seconds: float, photons: Mapping[int, float], pairs: Mapping[Pair, float]) -> Reading:
        """Draw one gate from the mean photons per channel, of which `pairs` have a detected partner."""
        poisson = self._rng.poisson
        lone = dict(photons)
        for channel, dark_hz in self._dark_hz.items():
            lone[channel] += dark_hz * seconds
        coincidences = {}
        for pair, mean in pairs.items():
            coincidences[pair] = poisson(mean) if mean > 0.0 else 0
            lone[pair[0]] -= mean
            lone[pair[1]] -= mean
        singles = self._silent.copy()
        for channel, mean in lone.items():
            singles[channel] = poisson(mean) if mean > 0.0 else 0
        if self._dead_time_s:
            self._lose_to_dead_time(seconds, singles, coincidences)
        if coincidences or self._pairs:
            _add_to_both(singles, coincidences)
            self._add_accidentals(seconds, singles, coincidences)
        if not (self._has_delayed_window and self._pairs):
            return Reading(seconds, singles, coincidences)
        delayed = {
            pair: poisson(self._by_chance(pair, seconds, singles, self._pulses_in_delayed))
            for pair in self._pairs
        }
        return Reading(seconds, singles, coincidences, accidentals=delayed)

    def _lose_to_dead_time(self, seconds: float, lone: dict[int, int], pairs: dict[Pair, int]) -> None:
        """Thin each channel by its non-paralysable live fraction.

        Taking that fraction from the photons that did arrive, and not from their mean, makes the counts
        sub-Poissonian: variance over mean is (live fraction)² to first order, as for a real detector.
        """
        arrived = dict(lone)
        _add_to_both(arrived, pairs)
        live = {
            channel: 1.0 / (1.0 + max(count - 1, 0) * self._dead_time_s.get(channel, 0.0) / seconds)
            for channel, count in arrived.items()
        }
        binomial = self._rng.binomial
        for channel, count in lone.items():
            lone[channel] = binomial(count, live[channel])
        for (first, second), count in pairs.items():
            first_seen = binomial(count, live[first])
            pairs[first, second] = both_seen = binomial(first_seen, live[second])
            lone[first] += first_seen - both_seen
            lone[second] += binomial(count - first_seen, live[second])

    def _add_accidentals(self, seconds: float, singles: dict[int, int], pairs: dict[Pair, int]) -> None:
        for pair in self._pairs:
            mean = self._by_chance(pair, seconds, singles, self._pulses_in_window)
            pairs[pair] = pairs.get(pair, 0) + self._rng.poisson(mean)
        # With perfect heralding no lone click is left for an accidental to use, so it brings its own.
        paired = dict.fromkeys(singles, 0)
        _add_to_both(paired, pairs)
        for channel, count in paired.items():
            singles[channel] = max(singles[channel], count)

    def _by_chance(self, pair: Pair, seconds: float, singles: Mapping[int, int], pulses: float) -> float:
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


def _add_to_both(singles: dict[int, int], pairs: Mapping[Pair, int]) -> None:
    for (first, second), count in pairs.items():
        singles[first] += count
        singles[second] += count

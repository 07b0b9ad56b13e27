"""A Born-rule source seen through the analysers, integrated over the time that a gate is open."""

import functools
import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import SettingsError
from drivers.protocols import Clock, Coincidence, Reading, Wiring
from simulators.channel import Matrix, depolarization
from simulators.detection import Detectors
from simulators.fixed_detectors import SimulatedDetectors
from simulators.optics import PAULI, DetectorPort, SimulatedAnalyser
from simulators.path import OpticalPath
from simulators.settings import SimulationSettings
from simulators.tags import TagSource

# The midpoint rule over this much turning of a plate or of the state is good to about 1e-4.
_SLICE_DEG = 0.5
_MOST_SLICES = 1000

_Means = tuple[dict[int, float], dict[Coincidence, float]]
"""The mean photons in each channel, and how often just these channels get one together."""
_Colour = tuple[float, ...]
"""The detuning of each arm's photon."""

_WAVES = 256


class Flicker:
    """A sum of waves with a Lorentzian spectrum, which can be integrated over any interval in any order."""

    def __init__(self, rms: float, correlation_s: float, rng: np.random.Generator) -> None:
        quantiles = (np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES
        self._rad_s = np.tan(quantiles * math.pi / 2) / correlation_s
        self._phases = rng.uniform(0.0, math.tau, _WAVES)
        self._areas_s = 2 * rms * math.sqrt(2 / _WAVES) / self._rad_s

    def mean(self, from_s: float, to_s: float) -> float:
        """Return the mean brightness during an interval, relative to that in the long run."""
        if to_s <= from_s:
            return 1.0
        at_middle = np.cos(self._rad_s * ((from_s + to_s) / 2) + self._phases)
        excess_s = float(self._areas_s @ (at_middle * np.sin(self._rad_s * ((to_s - from_s) / 2))))
        return max(1.0 + excess_s / (to_s - from_s), 0.0)


class Light:
    """What the detectors see between two clock times. All counters of a bench look at one of these."""

    def __init__(
        self,
        settings: SimulationSettings,
        analysers: Sequence[SimulatedAnalyser | SimulatedDetectors],
        wiring: Wiring,
        rho: ArrayLike,
        herald: int | None,
        clock: Clock,
        seed: int | np.random.SeedSequence,
        paths: Sequence[OpticalPath],
    ) -> None:
        if herald is not None and len(analysers) > 1:
            raise SettingsError(
                "A simulated bench with several arms cannot also have a herald: remove `herald`."
            )
        self.clock = clock
        self.wiring = wiring
        self._settings = settings
        self._analysers = tuple(analysers)
        self.paths = tuple(paths)
        self._stages = [stage for analyser in analysers for stage in analyser.stages]
        self._stages += [stage for path in paths for stage in path.stages]
        self._herald = herald
        self._origin_s = clock.now_s()
        self._rng = np.random.default_rng(seed)
        ports = [port for analyser in analysers for port in analyser.ports]
        if herald is not None:  # a detector like the slowest of the arm's
            ports.append(DetectorPort(herald, 1.0, 0.0, 0.0, max(port.dead_time_s for port in ports)))
        pump_rate_hz = (
            wiring.pump_rate_hz if settings.pump_rate_hz is None else settings.pump_rate_hz
        ) or None
        self._detectors = Detectors(ports, wiring, settings, pump_rate_hz, self._rng)
        self.tags = TagSource(
            lambda start_s, end_s: self._integrate(start_s, end_s, self._rate_hz),
            ports,
            settings,
            pump_rate_hz,
            self._rng,
        )
        """The same light as a time tagger sees it."""
        paired = herald is not None or len(analysers) > 1
        self._singles_per_pair = 1.0 / settings.heralding_efficiency if paired else 1.0
        self._flicker = (
            Flicker(settings.flicker, settings.flicker_time_s, self._rng) if settings.flicker else None
        )
        spread, arms = settings.retardance_spread, len(analysers)
        # The frequencies of a pair add up to that of the pump.
        self._colours = [
            (each, -each, each, -each)[:arms] for each in ((spread, -spread) if spread else (0.0,))
        ]
        self._steady = all(path.steady for path in paths) and not (
            settings.brightness_drift or settings.beam_blocked_s or settings.flicker or spread
        )
        self.change_source(rho, settings.rate_hz)

    def change_source(self, rho: ArrayLike, rate_hz: float, *, at_analysers: bool = False) -> None:
        """Send another state from now on. Known light for a calibration enters `at_analysers`."""
        self._rate_hz = rate_hz
        self._source = _pauli_expectations(rho, len(self._analysers))
        direct = at_analysers or all(path.empty for path in self.paths)
        extinction = self._settings.input_extinction if at_analysers else None
        impurity = depolarization(2.0 / (extinction + 1.0) if extinction else 0.0)
        self._direct_transfers = [impurity] * len(self.paths) if direct else None

    def arriving_bloch(self, time_s: float) -> Matrix:
        """Return the Pauli expectation values of the photons that reach the analysers together."""
        beams = [_through(self._source, self._transfers(time_s, time_s, colour)) for colour in self._colours]
        values = np.sum(beams, axis=0).ravel()
        return np.asarray(values[1:] / values[0])

    def count(self, start_s: float, seconds: float) -> Reading:
        """Draw the counts of a gate that has closed. A channel without a detector is absent or 0."""
        photons, pairs = self._integrate(start_s, start_s + seconds, self._rate_hz)
        return self._detectors.detect(seconds, photons, pairs)

    def power_w(self, start_s: float, seconds: float) -> dict[int, float]:
        """Draw the mean power that a meter at each port reads over an interval, with its noise."""
        joules, _ = self._integrate(start_s, start_s + seconds, self._settings.power_w)
        noise_w = self.power_std_w(seconds)
        return {c: energy / seconds + noise_w * self._rng.standard_normal() for c, energy in joules.items()}

    def power_std_w(self, seconds: float) -> float:
        """Return the noise of a power averaged for that long."""
        return self._settings.power_noise_w / math.sqrt(seconds)

    def _integrate(self, start_s: float, end_s: float, flux: float) -> _Means:
        if self._steady:
            for stage in self._stages:
                if stage.rest_at_s > start_s:
                    break
            else:
                return self._born_rule(start_s, end_s, flux * (end_s - start_s), self._colours[0])
        photons: dict[int, float] = {}
        pairs: dict[Coincidence, float] = {}
        for from_s, to_s in self._slices(start_s, end_s):
            emitted = flux * self._lit_s(from_s, to_s) / len(self._colours)
            for colour in self._colours:
                new_photons, new_pairs = self._born_rule(from_s, to_s, emitted, colour)
                photons = {channel: mean + photons.get(channel, 0.0) for channel, mean in new_photons.items()}
                pairs = {pair: mean + pairs.get(pair, 0.0) for pair, mean in new_pairs.items()}
        return photons, pairs

    def _slices(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        """Cut an interval wherever something starts or stops, and finely while anything turns."""
        turns = [move for stage in self._stages for move in stage.moves_during(start_s, end_s)]
        turns += [change for path in self.paths for change in path.changes(start_s, end_s, _SLICE_DEG)]
        cuts = {self._origin_s + edge_s for span_s in self._settings.beam_blocked_s for edge_s in span_s}
        for began_s, ended_s, angle_deg in turns:
            steps = min(int(angle_deg / _SLICE_DEG) + 1, _MOST_SLICES)
            cuts.update(began_s + (ended_s - began_s) * step / steps for step in range(steps + 1))
        return pairwise([start_s, *sorted(cut for cut in cuts if start_s < cut < end_s), end_s])

    def _lit_s(self, from_s: float, to_s: float) -> float:
        """Integrate the relative brightness over one slice."""
        settings = self._settings
        from_s, to_s = from_s - self._origin_s, to_s - self._origin_s
        if any(start_s <= (from_s + to_s) / 2 < end_s for start_s, end_s in settings.beam_blocked_s):
            return 0.0
        omega = math.tau / settings.brightness_period_s
        swing_s = (math.cos(omega * from_s) - math.cos(omega * to_s)) / omega
        lit_s = to_s - from_s + settings.brightness_drift * swing_s
        return lit_s * self._flicker.mean(from_s, to_s) if self._flicker else lit_s

    def _transfers(self, from_s: float, to_s: float, colour: _Colour) -> list[Matrix]:
        paths = zip(self.paths, colour, strict=True)
        return self._direct_transfers or [path.transfer(from_s, to_s, detuning) for path, detuning in paths]

    def _born_rule(self, from_s: float, to_s: float, emitted: float, colour: _Colour) -> _Means:
        """Share out the emitted photons, over a time in which the optics hardly change."""
        middle_s, channels, arms = (from_s + to_s) / 2, [], []
        transfers = self._transfers(from_s, to_s, colour)
        for analyser, detuning, transfer in zip(self._analysers, colour, transfers, strict=True):
            axis, ports = analyser.axis(middle_s, detuning), analyser.ports_at(middle_s)
            channels.append([port.channel for port in ports])
            rows = [(port.mean, *[port.contrast * each for each in port.axis or axis]) for port in ports]
            arms.append(np.array(rows) @ transfer)
        if len(arms) > 1:
            return self._together(channels, arms, emitted)
        means = (emitted * (arms[0] @ self._source)).tolist()
        photons = {c: self._singles_per_pair * mean for c, mean in zip(channels[0], means, strict=True)}
        if (herald := self._herald) is None:
            return photons, {}
        pairs = {tuple(sorted((herald, c))): mean for c, mean in zip(channels[0], means, strict=True)}
        return photons | {herald: emitted * self._singles_per_pair}, pairs

    def _together(self, channels: Sequence[Sequence[int]], arms: Sequence[Matrix], emitted: float) -> _Means:
        """Apply the rule to the detectors of each arm, and to one more outcome: that its photon is lost."""
        any_outcome = [self._singles_per_pair, 0.0, 0.0, 0.0]
        outcomes = [np.vstack([rows, any_outcome - rows.sum(axis=0)]) for rows in arms]
        means = (emitted * _through(self._source, outcomes)).ravel().tolist()
        photons, groups = {channel: 0.0 for own in channels for channel in own}, {}
        for outcome, mean in zip(product(*([*own, None] for own in channels)), means, strict=True):
            clicks = sorted(channel for channel in outcome if channel is not None)
            for channel in clicks:
                photons[channel] += mean
            if len(clicks) > 1:
                groups[tuple(clicks)] = mean
        return photons, groups


@functools.cache
def _pauli_products(arms: int) -> list[ArrayLike]:
    return [functools.reduce(np.kron, each) for each in product(PAULI, repeat=arms)]


def _pauli_expectations(rho: ArrayLike, arms: int) -> Matrix:
    """Return ⟨σi ⊗ σj ⊗ …⟩, with an index for each photon, of which 0 stands for the identity."""
    matrix = np.asarray(rho, dtype=complex)
    if matrix.shape != (2**arms, 2**arms):
        raise SettingsError(
            f"The simulated state has shape {matrix.shape}, but a bench with {arms} arm(s) needs a "
            f"{2**arms}×{2**arms} density matrix."
        )
    products = _pauli_products(arms)
    return np.asarray(np.einsum("iab,ba->i", np.array(products), matrix).real.reshape((4,) * arms))


def _through(source: Matrix, matrices: Sequence[Matrix]) -> Matrix:
    """Apply a matrix to each photon's index, and leave the indices in their order."""
    for matrix in matrices:
        source = source.reshape(4, -1).T @ matrix.T
    return source

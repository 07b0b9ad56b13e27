"""A Born-rule source seen through the analysers, integrated over the time that a gate is open."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import SettingsError
from drivers.protocols import Clock, Pair, Reading, Wiring
from simulators.detection import Detectors
from simulators.optics import Analyser, Port, Vector, rotated
from simulators.settings import SimulationSettings

_PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# The midpoint rule over this much turning of a plate or of the state is good to about 1e-4.
_SLICE_DEG = 0.5
_MOST_SLICES = 1000

_Means = tuple[dict[int, float], dict[Pair, float]]


class Light:
    """What the detectors see between two clock times. All counters of a bench look at one of these."""

    def __init__(
        self,
        settings: SimulationSettings,
        analysers: Sequence[Analyser],
        wiring: Wiring,
        rho: ArrayLike,
        herald: int | None,
        clock: Clock,
        seed: int | np.random.SeedSequence,
    ) -> None:
        if herald is not None and len(analysers) == 2:
            raise SettingsError("A simulated bench with two arms cannot also have a herald: remove `herald`.")
        self.clock = clock
        self.wiring = wiring
        self._settings = settings
        self._analysers = tuple(analysers)
        self._stages = [stage for analyser in analysers for stage in analyser.stages]
        self._herald = herald
        self._origin_s = clock.now_s()
        self._rng = np.random.default_rng(seed)
        self._detectors = Detectors((p for analyser in analysers for p in analyser.ports), wiring, self._rng)
        self._blochs, self._correlations = _pauli_expectations(rho, len(analysers))
        paired = herald is not None or len(analysers) == 2
        self._singles_per_pair = 1.0 / settings.heralding_efficiency if paired else 1.0
        x, y, z = settings.state_drift_axis
        length = math.hypot(x, y, z)
        self._drift_axis = (x / length, y / length, z / length)
        self._steady = not (
            settings.state_drift_deg_s or settings.brightness_drift or settings.beam_blocked_s
        )

    def count(self, start_s: float, seconds: float) -> Reading:
        """Draw the counts of a gate that has closed. A channel without a detector is absent or 0."""
        photons, pairs = self._integrate(start_s, start_s + seconds, self._settings.rate_hz)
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
                return self._born_rule(start_s, flux * (end_s - start_s))
        photons: dict[int, float] = {}
        pairs: dict[Pair, float] = {}
        for from_s, to_s in self._slices(start_s, end_s):
            new_photons, new_pairs = self._born_rule((from_s + to_s) / 2, flux * self._lit_s(from_s, to_s))
            photons = {channel: mean + photons.get(channel, 0.0) for channel, mean in new_photons.items()}
            pairs = {pair: mean + pairs.get(pair, 0.0) for pair, mean in new_pairs.items()}
        return photons, pairs

    def _slices(self, start_s: float, end_s: float) -> Iterator[tuple[float, float]]:
        """Cut an interval wherever something starts or stops, and finely while anything turns."""
        turns = [move for stage in self._stages for move in stage.moves_during(start_s, end_s)]
        turns.append((start_s, end_s, abs(self._settings.state_drift_deg_s) * (end_s - start_s)))
        cuts = {self._origin_s + edge_s for edge_s in self._settings.beam_blocked_s or ()}
        for began_s, ended_s, angle_deg in turns:
            steps = min(int(angle_deg / _SLICE_DEG) + 1, _MOST_SLICES)
            cuts.update(began_s + (ended_s - began_s) * step / steps for step in range(steps + 1))
        return pairwise([start_s, *sorted(cut for cut in cuts if start_s < cut < end_s), end_s])

    def _lit_s(self, from_s: float, to_s: float) -> float:
        """Integrate the relative brightness over one slice."""
        settings = self._settings
        from_s, to_s = from_s - self._origin_s, to_s - self._origin_s
        blocked = settings.beam_blocked_s
        if blocked and blocked[0] <= (from_s + to_s) / 2 < blocked[1]:
            return 0.0
        omega = math.tau / settings.brightness_period_s
        swing_s = (math.cos(omega * from_s) - math.cos(omega * to_s)) / omega
        return to_s - from_s + settings.brightness_drift * swing_s

    def _born_rule(self, time_s: float, emitted: float) -> _Means:
        """Share out the emitted photons or pairs as the optics stand at one moment."""
        photons = {}
        axes: list[Vector] = []
        for analyser, (sx, sy, sz) in zip(self._analysers, self._blochs, strict=True):
            axis = analyser.axis(time_s)
            if not axes and not self._steady:
                # Turning the analyser backwards is the same as turning the state forwards.
                drift_deg = self._settings.state_drift_deg_s * (time_s - self._origin_s)
                axis = rotated(axis, self._drift_axis, -math.radians(drift_deg))
            axes.append(axis)
            projection = axis[0] * sx + axis[1] * sy + axis[2] * sz
            for port in analyser.ports:
                share = port.mean + port.contrast * projection
                photons[port.channel] = emitted * self._singles_per_pair * share
        if self._herald is not None:
            pairs = {_pair(self._herald, c): mean / self._singles_per_pair for c, mean in photons.items()}
            photons[self._herald] = emitted * self._singles_per_pair
            return photons, pairs
        return photons, self._pair_means(axes, emitted) if len(axes) == 2 else {}

    def _pair_means(self, axes: Sequence[Vector], emitted: float) -> dict[Pair, float]:
        first, second = (_dot(axis, bloch) for axis, bloch in zip(axes, self._blochs, strict=True))
        both = sum(a * _dot(row, axes[1]) for a, row in zip(axes[0], self._correlations, strict=True))

        def share(a: Port, b: Port) -> float:
            return a.mean * (b.mean + b.contrast * second) + a.contrast * (b.mean * first + b.contrast * both)

        ports_a, ports_b = (analyser.ports for analyser in self._analysers)
        return {_pair(a.channel, b.channel): emitted * share(a, b) for a in ports_a for b in ports_b}


def _pauli_expectations(rho: ArrayLike, arms: int) -> tuple[list[Sequence[float]], list[Sequence[float]]]:
    """Return each photon's Bloch vector and, for pairs, the 3×3 correlations ⟨σi ⊗ σj⟩."""
    matrix = np.asarray(rho, dtype=complex)
    if matrix.shape != (2**arms, 2**arms):
        raise SettingsError(
            f"The simulated state has shape {matrix.shape}, but a bench with {arms} arm(s) needs a "
            f"{2**arms}×{2**arms} density matrix."
        )
    if arms == 1:
        return [np.einsum("iab,ba->i", _PAULI[1:], matrix).real.tolist()], []
    table = np.einsum("iab,jcd,bdac->ij", _PAULI, _PAULI, matrix.reshape(2, 2, 2, 2)).real
    return [table[1:, 0].tolist(), table[0, 1:].tolist()], table[1:, 1:].tolist()


def _dot(a: Sequence[float], b: Sequence[float]) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _pair(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)

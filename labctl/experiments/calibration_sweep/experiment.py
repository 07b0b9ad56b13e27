"""Take the sweeps of a calibration. Like the loop, this never knows whether the bench is simulated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from calibration.analyser import Vector
from calibration.angles import plate_angles
from calibration.file import ArmCalibration
from calibration.plan import EXTINCTIONS, Angles, extinctions, survey
from calibration.sweep import Gate, Sweep
from drivers.protocols import Reading
from labctl.analysis.optics.refitting import fit_arm
from labctl.base.errors import RunError
from labctl.bench.description import Bench
from labctl.lab.apparatus import Station
from labctl.lab.interrupts import StopRequest

DEFAULT_PHOTONS = 10_000_000

_SURVEY_SETTINGS = 64
_SURVEY_SETTINGS_BY_HAND = 24
_PASSES_AGAINST_DRIFT = 8
_FIRST_GATE_S = 0.1
_LONGEST_GATE_S = 5.0  # also the longest that Ctrl-C has to wait
_SETTINGS_TO_KNOW_THE_RATE = 6  # a lone detector may start out at an extinction
_POWER_GATE_S = 0.5
_DARK_GATES = 10


class Sweeper:
    """Adds one sweep to each arm. `on_gate` hears the share done after every gate, when `arms` has it.

    With `photons` of None, an arm gets `DEFAULT_PHOTONS` but no setting more than five seconds.
    """

    def __init__(
        self,
        station: Station,
        bench: Bench,
        arms: Sequence[ArmCalibration],
        stop: StopRequest,
        on_gate: Callable[[float], None],
    ) -> None:
        self.arms = list(arms)
        """Unfitted: each arm's declared analyser and its sweeps so far."""
        self._station, self._bench, self._stop, self._on_gate = station, bench, stop, on_gate
        self._done, self._planned = 0, 1

    def measure_dark(self) -> None:
        """Count with the beam blocked, wherever the plates stand."""
        self._planned = _DARK_GATES
        for _ in range(_DARK_GATES):
            self._keep({0: None}, self._count(1.0), new=not self._done)

    def measure(self, inputs: Sequence[Vector], photons: int | None) -> None:
        """Sweep each arm's plates over a survey, and then to the extinctions that the survey reveals."""
        settings = _SURVEY_SETTINGS_BY_HAND if self._station.by_hand else _SURVEY_SETTINGS
        # A lone detector heralds the other arm only while its own plates stand still and pass the light.
        together = all(arm.reflected is not None for arm in self._bench.arm)
        turns = [dict(enumerate(inputs))] if together else [dict([each]) for each in enumerate(inputs)]
        self._planned = len(turns) * (settings + EXTINCTIONS)
        passes = 1 if together or self._bench.wiring.pairs else _PASSES_AGAINST_DRIFT
        rough = [arm.analyser for arm in self.arms]
        for swept in turns:
            budget = _Budget(photons, settings + EXTINCTIONS)
            parked = [
                plate_angles(rough[arm], state, self._standing(arm)) for arm, state in enumerate(inputs)
            ]
            surveys = {arm: survey(settings, self._standing(arm), passes) for arm in swept}
            self._visit(surveys, parked, swept, budget)
            for arm in swept:
                rough[arm] = fit_arm(self.arms[arm], arm + 1 if len(inputs) > 1 else None).analyser
            darkest = {arm: extinctions(rough[arm], inputs[arm], self._standing(arm)) for arm in swept}
            self._visit(darkest, parked, swept, budget)

    def _standing(self, arm: int) -> Angles:
        return self._station.commanded_deg[2 * arm], self._station.commanded_deg[2 * arm + 1]

    def _visit(
        self,
        paths: dict[int, list[Angles]],
        parked: list[Angles],
        inputs: dict[int, Vector],
        budget: "_Budget",
    ) -> None:
        for step in zip(*paths.values(), strict=True):
            wanted = dict(enumerate(parked)) | dict(zip(paths, step, strict=True))
            self._station.move([angle for angles in wanted.values() for angle in angles])
            if not budget.settings_done:
                budget.glimpse(self._gate(min(paths), self._count(_FIRST_GATE_S)))
            reading = self._count(budget.gate_s())
            self._keep(dict(inputs), reading, new=not budget.settings_done)
            budget.spend(self._gate(min(paths), reading))

    def _count(self, seconds: float) -> Reading:
        """Count for that long in short gates, and add them up."""
        if self._stop.requested:
            raise KeyboardInterrupt
        parts = math.ceil(seconds / _LONGEST_GATE_S)
        total = self._station.count(seconds / parts)
        for _ in range(parts - 1):
            if self._stop.requested:
                break
            more = self._station.count(seconds / parts)
            total = Reading(
                total.seconds + more.seconds,
                {key: total.singles[key] + more.singles[key] for key in self._bench.wiring.channels},
                {key: total.coincidences[key] + more.coincidences[key] for key in self._bench.wiring.pairs},
            )
        return total

    def _gate(self, arm: int, reading: Reading) -> Gate:
        """Pick out what one arm saw. The other arm's detectors are its herald."""
        bench, angles_deg = self._bench, self._station.read_back_deg
        own = bench.arm[arm].channels
        heralds = [channel for channel in bench.wiring.channels if channel not in own]
        singles = tuple(reading.singles[channel] for channel in own)
        gate = Gate(angles_deg[2 * arm], angles_deg[2 * arm + 1], reading.seconds, singles)
        if reading.std_w is not None:
            return replace(gate, std_w=tuple(reading.std_w[channel] for channel in own))
        if not heralds:
            return gate
        return replace(
            gate,
            heralds=sum(reading.singles[channel] for channel in heralds),
            coincidences=tuple(sum(reading.coincidences[min(a, b), max(a, b)] for b in heralds) for a in own),
        )

    def _keep(self, inputs: dict[int, Vector | None], reading: Reading, new: bool) -> None:
        for index, state in inputs.items():
            sweeps = list(self.arms[index].sweeps)
            sweep = Sweep(state, (), self._bench.counter.window_ns or 0.0) if new else sweeps.pop()
            sweeps.append(replace(sweep, gates=(*sweep.gates, self._gate(index, reading))))
            self.arms[index] = replace(self.arms[index], sweeps=tuple(sweeps))
        self._done += 1
        self._on_gate(self._done / self._planned)


class _Budget:
    """Shares a sweep's photons among its settings, learning the count rate as it goes."""

    def __init__(self, photons: int | None, settings: int) -> None:
        self._photons, self._settings = photons, settings
        self._counted, self._seconds = 0.0, 0.0
        self._power_meter = False
        self.settings_done = 0

    def glimpse(self, gate: Gate) -> None:
        """Learn the rate from a gate."""
        self._power_meter = gate.std_w is not None
        self._counted += gate.photons
        self._seconds += gate.seconds

    def spend(self, gate: Gate) -> None:
        """Take note of a finished setting."""
        self.glimpse(gate)
        self.settings_done += 1
        if self.settings_done == _SETTINGS_TO_KNOW_THE_RATE and self._counted == 0:
            raise RunError(
                f"Nothing was counted in {self._seconds:.0f} s. Check the light, the detectors' power and "
                "the channels in the bench file; labctl check helps."
            )

    def gate_s(self) -> float:
        """Return how long to count at the next setting."""
        if self._power_meter:
            return _POWER_GATE_S
        photons = self._photons or DEFAULT_PHOTONS
        share = max(
            (photons - self._counted) / (self._settings - self.settings_done), photons / self._settings / 2
        )
        seconds = share * self._seconds / (self._counted + 1)
        capped = self._photons is None or self.settings_done < _SETTINGS_TO_KNOW_THE_RATE
        return min(seconds, _LONGEST_GATE_S) if capped else seconds

"""The gates of a calibration's sweeps, as arrays."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from calibration.analyser import Analyser
from calibration.arrays import Floats
from calibration.detectors import live_fraction
from calibration.elements import label
from calibration.errors import CalibrationError
from calibration.sweep import Sweep

FURTHER_INPUT_STD = 0.1
"""How well each Bloch component of a further input is known: a polarizer set to 3°."""


class SweepReadings:
    """The gates of several sweeps. Their numbers are (gates, ports) arrays."""

    def __init__(self, sweeps: Sequence[Sweep]) -> None:
        gates = [gate for sweep in sweeps for gate in sweep.gates]
        if not gates:
            raise CalibrationError("There are no measurements to fit.")
        for sweep in sweeps:
            if fault := sweep.fault():
                raise CalibrationError(f"Cannot fit: {fault}.")
        if len({(gate.layout, *gate.controls) for gate in gates}) > 1:
            raise CalibrationError(
                "The sweeps were made with different detectors, heralding or mounts, and cannot be fitted "
                "together. Start a new calibration."
            )
        self.sweeps = sweeps
        self.inputs = np.array([sweep.input_bloch or (0.0, 0.0, 0.0) for sweep in sweeps], float)
        """The Bloch vector named for each sweep."""
        self.sweep_index = np.repeat(np.arange(len(sweeps)), [len(sweep.gates) for sweep in sweeps])
        self.lit = np.array([sweep.input_bloch is not None for sweep in sweeps])[self.sweep_index]
        rows = [gate.controls for gate in gates]
        self.controls = {name: np.array([each[name] for each in rows], float) for name in rows[0]}
        """The readings of each mount and the voltages of each retarder, by the name of the element."""
        self.travels_deg = np.array([gate.travel_deg or [0.0] * len(rows[0]) for gate in gates], float).T
        times_s = [gate.time_s for gate in gates]
        self.times_s = None if None in times_s else np.array(times_s, float)
        self.seconds = np.array([[gate.seconds] for gate in gates], float)
        self.singles = np.array([gate.singles for gate in gates], float)
        self.values = np.array([gate.coincidences or gate.singles for gate in gates], float)
        self.ports = self.values.shape[1]
        self.heralded = gates[0].coincidences is not None
        self.brightness_unwatched = self.ports == 1 and not self.heralded
        """Whether a change of the source cannot be told from one of the analyser."""
        self.power_meter = gates[0].std_w is not None
        self.counted = not self.power_meter and bool((self.values % 1 == 0).all())
        """Whole numbers are taken for photon counts. Others are in arbitrary units, unless they are watts."""
        self.errors_known = self.counted or self.power_meter

        self._meter_variance: Floats = np.square([gate.std_w or (0.0,) for gate in gates])
        self.offered = np.ones_like(self.seconds) if self.power_meter else self.seconds
        """What each gate's light is proportional to: its length, or its heralds."""
        if self.heralded:
            self.offered = np.array([[gate.heralds or 0.0] for gate in gates], float)
        if not (self.values[self.lit] > 0).any():
            raise CalibrationError("The detectors saw no light. Check the source, the beam and the channels.")

    @property
    def reference(self) -> int:
        """Which sweep's input defines the frame, and so is taken as exact: the first of the most linear."""
        return int(np.hypot(self.inputs[:, 0], self.inputs[:, 2]).round(3).argmax())

    @property
    def further(self) -> list[int]:
        """The sweeps in any other light."""
        other = ~np.isclose(self.inputs, self.inputs[self.reference]).all(axis=1)
        return np.flatnonzero(other & self.inputs.any(axis=1)).tolist()

    def angles_of(self, analyser: Analyser) -> Floats:
        """Return the (mounts, gates) readings of an analyser's mounts."""
        if analyser.mounts != tuple(self.controls):
            measured, declared = (" and ".join(map(label, each)) for each in (self.controls, analyser.mounts))
            raise CalibrationError(
                f"The measurements turned the {measured}, but the analyser has the {declared}. "
                "Give the bench file that they were made with, or calibrate again."
            )
        return np.reshape(list(self.controls.values()), (-1, len(self.values)))

    def signal(self) -> Floats:
        """Return for each gate a number that rises and falls with the transmitted share of the light."""
        scale = self.values.sum(axis=1) if self.ports > 1 else self.offered[:, 0]
        typical = self.values[:, 0].sum() / max(scale.sum(), 1e-300)
        signal: Floats = np.divide(
            self.values[:, 0], scale, out=np.full(len(scale), typical), where=scale > 0
        )
        return signal

    def variance(self, expected: Floats, widening: float = 1.0) -> Floats:
        """Return each reading's variance, widened by that factor on average.

        Drift and wrong angles disturb a reading the more, the more light there is. So does shot noise,
        but a meter's own noise does not. The floors keep a dark port from outweighing all others.
        """
        if not self.power_meter:
            return widening * np.maximum(expected, 1.0 if self.counted else 0.01 * self.values.max())
        light = np.maximum(expected, 1e-3 * self.values.max())
        excess: Floats = (widening - 1) * light / (light / self._meter_variance).mean()
        return self._meter_variance + excess

    def accidentals(self, dark_hz: Sequence[float] = ()) -> Floats:
        """Return the accidental coincidences of detectors with these dark rates."""
        found = np.zeros_like(self.values)
        for index, sweep in enumerate(self.sweeps if self.heralded else ()):
            own = self.sweep_index == index
            for port, hz in zip_longest(range(self.ports), dark_hz[: self.ports], fillvalue=0):
                singles = self.singles[own, port], self.offered[own, 0]
                found[own, port] = sweep.window.accidentals(singles, self.seconds[own, 0], (hz, 0.0))
        return found

    @cached_property
    def blinding(self) -> Floats:
        """The clicks whose dead time costs counts. A heralded one blinds the herald too, and costs none."""
        return self.singles - self.values + self.accidentals() if self.heralded else self.singles

    def live(self, analyser: Analyser) -> Floats:
        """Return the share of each gate, or of its heralds, in which an analyser's detectors could count."""
        return live_fraction(self.blinding, self.seconds, np.array(analyser.dead_time_ns[: self.ports]))

    def shares(self, analyser: Analyser, changes: Mapping[str, Any], states: Floats) -> Floats:
        """Return the share of the light at each port, as `Analyser.shares` does, for each gate's state."""
        controls = np.vstack([self.angles_of(analyser), self.travels_deg]).T
        return np.asarray(analyser.shares(controls, changes, states)[..., : self.ports] * self.lit[:, None])

"""Sweeps as arrays, and the readings that an analyser predicts for them."""

from collections.abc import Sequence

import numpy as np

from calibration.analyser import Analyser
from calibration.arrays import Floats
from calibration.detectors import accidentals, live_fraction
from calibration.elements import label
from calibration.errors import CalibrationError
from calibration.sweep import Sweep


class Readings:
    """The gates of several sweeps, as (gates, ports) arrays.

    The brightness is never assumed. With two detectors each gate has its own, so drift does no harm.
    With one, each sweep has its own, per second or per herald.
    """

    def __init__(self, sweeps: Sequence[Sweep]) -> None:
        gates = [gate for sweep in sweeps for gate in sweep.gates]
        if not gates:
            raise CalibrationError("There are no measurements to fit.")
        for sweep in sweeps:
            if fault := sweep.fault():
                raise CalibrationError(f"Cannot fit: {fault}.")
        if len({(gate.layout, *gate.angles_deg) for gate in gates}) > 1:
            raise CalibrationError(
                "The sweeps were made with different detectors, heralding or mounts, and cannot be fitted "
                "together. Start a new calibration."
            )
        self.sweep_index = np.repeat(np.arange(len(sweeps)), [len(sweep.gates) for sweep in sweeps])
        self.lit = np.array([sweep.input_bloch is not None for sweep in sweeps])[self.sweep_index]
        angles = [gate.angles_deg for gate in gates]
        self.angles_deg = {name: np.array([each[name] for each in angles], float) for name in angles[0]}
        """The readings of each mount, by the name of its element."""
        self.travels_deg = np.array([gate.travel_deg or [0.0] * len(angles[0]) for gate in gates], float).T
        times_s = [gate.time_s for gate in gates]
        self.times_s = None if None in times_s else np.array(times_s, float)
        self.seconds = np.array([[gate.seconds] for gate in gates], float)
        self.singles = np.array([gate.singles for gate in gates], float)
        self.values = np.array([gate.coincidences or gate.singles for gate in gates], float)
        self.ports = self.values.shape[1]
        self.heralded = gates[0].coincidences is not None
        self.power_meter = gates[0].std_w is not None
        self.counted = not self.power_meter and bool((self.values % 1 == 0).all())
        """Whole numbers are taken for photon counts. Others are in arbitrary units, unless they are watts."""

        self._meter_variance: Floats = np.square([gate.std_w or (0.0,) for gate in gates])
        self._offered = np.ones_like(self.seconds) if self.power_meter else self.seconds
        self._accidentals = np.zeros_like(self.values)
        self.heralds: Floats | None = None
        if self.heralded:
            self.heralds = self._offered = np.array([[gate.heralds or 0.0] for gate in gates], float)
            for index, sweep in enumerate(sweeps):
                own = self.sweep_index == index
                self._accidentals[own] = accidentals(
                    self.singles[own], self._offered[own], self.seconds[own], sweep.window_ns
                )
        self._brightness_index = np.arange(len(gates)) if self.ports == 2 else self.sweep_index
        self.independent = self.values.size - len(set(self._brightness_index[self.lit]))
        """How many numbers are left to fit once the brightnesses are."""
        if not (self.values[self.lit] > 0).any():
            raise CalibrationError("The detectors saw no light. Check the source, the beam and the channels.")

    def angles_of(self, analyser: Analyser) -> Floats:
        """Return the (mounts, gates) readings of an analyser's mounts."""
        if analyser.mounts != tuple(self.angles_deg):
            measured, declared = (
                " and ".join(map(label, each)) for each in (self.angles_deg, analyser.mounts)
            )
            raise CalibrationError(
                f"The measurements turned the {measured}, but the analyser has the {declared}. "
                "Give the bench file that they were made with, or calibrate again."
            )
        return np.array(list(self.angles_deg.values()))

    def signal(self) -> Floats:
        """Return for each gate a number that rises and falls with the transmitted share of the light."""
        scale = self.values.sum(axis=1) if self.ports == 2 else self._offered[:, 0]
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

    def expected(self, analyser: Analyser, inputs: Floats, variance: Floats) -> Floats:
        """Return the readings expected for the (sweeps, 3) inputs, at the brightness that fits best."""
        shares, dark = self.shares_and_dark(analyser, inputs)
        return self.best_fit(shares, variance, dark)

    def shares_and_dark(self, analyser: Analyser, inputs: Floats) -> tuple[Floats, Floats | float]:
        """Return the share of the light that each port counts, and its dark counts."""
        angles_deg = self.angles_of(analyser)
        axes = analyser.axes(*analyser.without_lag(list(angles_deg), list(self.travels_deg)))
        offset, slope = analyser.ports[: self.ports].T
        shares = offset + slope * (axes * inputs[self.sweep_index]).sum(axis=1)[:, None]
        if analyser.steers_beam:
            shares *= np.transpose(analyser.couplings(*angles_deg)[: self.ports])
        if not self.counted:
            return shares, 0.0
        live = live_fraction(self.singles, self.seconds, np.array(analyser.dead_time_ns[: self.ports]))
        # Dark counts reach coincidences only as accidentals, which the singles already tell.
        return shares * live, 0.0 if self.heralded else live * self.seconds * analyser.dark_hz[: self.ports]

    def best_fit(self, shares: Floats, variance: Floats, dark: Floats | float = 0.0) -> Floats:
        """Return the readings expected if the ports count these shares of the brightness that fits best."""
        return np.asarray(shares * self.light(shares, variance, dark) + self._accidentals + dark)

    def light(self, shares: Floats, variance: Floats, dark: Floats | float = 0.0) -> Floats:
        """Return in a column what a port with a share of 1 would count, at the brightness that fits best."""
        lit = self._offered * self.lit[:, None]
        light, background = shares * lit, self._accidentals + dark
        weights = light / variance
        seen = np.bincount(self._brightness_index, (weights * (self.values - background)).sum(axis=1))
        offered = np.bincount(self._brightness_index, (weights * light).sum(axis=1))
        brightness = seen / np.where(offered > 0, offered, np.inf)
        return np.asarray(brightness[self._brightness_index, None] * lit)

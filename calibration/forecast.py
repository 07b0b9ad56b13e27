"""What a calibration's uncertainty costs later results, and what further gates would take off that cost.

The cost is the infidelity added to a nearly pure photon, averaged over its direction. The photon is taken
to be measured along its own axis and across it, as an adaptive run does, in light as bright as the sweep's.
"""

import math
from functools import cached_property

import numpy as np

from calibration.analyser import Analyser
from calibration.angles import plate_angles
from calibration.arrays import Floats
from calibration.detectors import live_fraction
from calibration.file import ArmCalibration
from calibration.known_input import FURTHER_INPUT_STD, frame_defining
from calibration.readings import Readings

TYPICAL_RADIUS = 0.99
"""The length of the Bloch vectors over which the cost is averaged."""

_TYPICAL_STATES = 48
_GOLDEN_ANGLE_RAD = math.pi * (3 - math.sqrt(5))
_STEP = 1e-3  # in standard errors
_USUAL_LEAK = 1e-3
_EXACT_STD = 1e-6
_DARKEST_SHARE = 1e-4  # a fit cannot place an extinction well enough to count on less light there


class Forecast:
    """The fit of one arm to first order, in the light of its latest sweep.

    Information is a matrix over the fitted parameters, in their present standard errors, and then over the
    light's Bloch vector and its relative brightness.
    """

    def __init__(self, arm: ArmCalibration) -> None:
        self._arm, self._std = arm, np.array(list(arm.std.values()))
        # The best settings depend on the leakage, of which a first fit knows less than a data sheet does.
        doubt = 1 / (1 + (_USUAL_LEAK / arm.std["leak_v"]) ** 2)
        leak_v = (1 - doubt) * arm.analyser.leak_v + doubt * _USUAL_LEAK
        self.analyser = analyser = arm.analyser.with_parameters({"leak_v": leak_v})
        self._changed = [
            analyser.with_parameters({name: analyser.parameters[name] + _STEP * std})
            for name, std in arm.std.items()
        ]
        sweep = [each for each in arm.sweeps if each.input_bloch][-1]
        self.input_bloch = np.array(sweep.input_bloch)
        self._readings = readings = Readings([sweep])
        shares, dark = readings.shares_and_dark(analyser, self.input_bloch[None])
        exposure = (shares * (1.0 if readings.power_meter else readings.seconds)).sum()
        self._light = max(float((readings.values - dark).sum() / exposure), 1e-300)
        self._singles_hz = float(readings.singles.sum() / exposure)

    @property
    def infidelity(self) -> float:
        """What the calibration adds as it stands."""
        size = len(self._std)
        return float(np.vdot(self.cost[:size, :size], self._correlation))

    @cached_property
    def cost(self) -> Floats:
        """The matrix whose product with a covariance has the added infidelity as its trace."""
        size, linear_only = len(self._std), self.analyser.linear_only
        frames = _typical_frames(linear_only)
        # No more settings than it takes, so that the errors of one do not cancel those of another.
        axes = np.concatenate([-frames, frames[:, : 2 - self._readings.ports]], axis=1)
        rng = np.random.default_rng(0)
        near_deg = rng.uniform(0, 360, (axes[..., 0].size, len(self.analyser.mounts)))
        angles_deg = np.array(
            [
                plate_angles(self.analyser, axis, tuple(near))
                for axis, near in zip(axes.reshape(-1, 3), near_deg, strict=True)
            ]
        )
        states = TYPICAL_RADIUS * np.repeat(frames[:, 0], axes.shape[1], axis=0)
        rows = self._rows(angles_deg, states, angles_deg - near_deg).reshape(*axes.shape[:2], -1)
        # The Bures metric is a quarter across the state, and more along it.
        weights = np.array([1 / math.sqrt(1 - TYPICAL_RADIUS**2), 1.0, 1.0][: frames.shape[1]]) / 2
        estimated = np.concatenate([rows[..., size:-1] @ frames.transpose(0, 2, 1), rows[..., -1:]], axis=-1)
        shifts = (np.linalg.pinv(estimated) @ rows[..., :size])[:, :-1] * weights[:, None]
        return np.pad(np.einsum("sai,saj->ij", shifts, shifts) / len(frames), (0, 4))

    @cached_property
    def information(self) -> Floats:
        """What is known so far, without any widening for a misfit, which few gates judge poorly."""
        size, fit = len(self._std), self._arm.fit
        information = self._of_the_sweep + self._of_the_light
        # The fit's covariance has its priors and earlier sweeps too, but holds for light that is unknown.
        shared = information[:size, size:]
        information[:size, :size] = shared @ np.linalg.solve(information[size:, size:], shared.T)
        information[:size, :size] += np.linalg.inv(self._correlation) * (fit.error_scale**2 if fit else 1.0)
        return np.asarray(information)

    def after(self, rows: Floats, seconds: Floats) -> float:
        """Return the added infidelity after further gates with these `rows`."""
        return float(np.vdot(self.cost, np.linalg.inv(self.information + _information(rows, seconds))))

    def instead(self, angles_deg: Floats, seconds: float) -> float:
        """Return the added infidelity if the latest sweep had counted that long at each of these settings."""
        size = len(self._std)
        values, vectors = np.linalg.eigh((self.information - self._of_the_sweep)[:size, :size])
        information = self._of_the_light + _information(self.rows(angles_deg), np.full(1, seconds))
        information[:size, :size] += vectors * values.clip(min=1e-9) @ vectors.T
        return float(np.vdot(self.cost, np.linalg.inv(information)))

    def rows(self, angles_deg: Floats) -> Floats:
        """Return a row for each setting, whose outer product is the information of one second there."""
        return self._rows(angles_deg, self.input_bloch, np.zeros_like(angles_deg))

    def photons_hz(self, angles_deg: Floats) -> Floats:
        """Return the count rate at each setting."""
        rates = self._rates(self.analyser, angles_deg, self.input_bloch, np.zeros_like(angles_deg))
        return np.asarray(rates.sum(axis=1))

    @cached_property
    def _of_the_sweep(self) -> Floats:
        return _information(
            self.rows(self._readings.angles_of(self.analyser).T), self._readings.seconds[:, 0]
        )

    @cached_property
    def _of_the_light(self) -> Floats:
        """What is known of the light beforehand. Only the input that defines the frame is exact."""
        inputs = [each.input_bloch for each in self._arm.sweeps if each.input_bloch]
        exact = np.allclose(self.input_bloch, inputs[frame_defining(np.array(inputs))])
        input_std = _EXACT_STD if exact else FURTHER_INPUT_STD
        return np.diag([*[0.0] * len(self._std), *[input_std**-2] * 3, 1.0])

    @cached_property
    def _correlation(self) -> Floats:
        return np.asarray(np.array(self._arm.covariance) / np.outer(self._std, self._std))

    def _rows(self, angles_deg: Floats, bloch: Floats, travels_deg: Floats) -> Floats:
        def rates_of(analyser: Analyser, state: Floats = bloch) -> Floats:
            return self._rates(analyser, angles_deg, state, travels_deg)

        rates, readings = rates_of(self.analyser), self._readings
        slopes = [(rates_of(each) - rates) / _STEP for each in self._changed]
        slopes += [(rates_of(self.analyser, bloch + _STEP * axis) - rates) / _STEP for axis in np.eye(3)]
        if readings.power_meter:
            std = np.sqrt((readings.variance(readings.values) * readings.seconds).mean(axis=0))
        else:
            std = np.sqrt(np.maximum(rates, _DARKEST_SHARE * self._light))
        light = (rates - self._dark_hz(self.analyser)) / std
        if readings.ports == 1:
            return np.hstack([*(slope / std for slope in slopes), light])
        # With two ports each gate has its own brightness, and only their contrast is left.
        contrast = light[:, ::-1] * [1, -1] / np.linalg.norm(light, axis=1, keepdims=True)
        columns = [(slope / std * contrast).sum(axis=1) for slope in slopes]
        return np.column_stack([*columns, np.zeros(len(rates))])

    def _rates(self, analyser: Analyser, angles_deg: Floats, bloch: Floats, travels_deg: Floats) -> Floats:
        """Return the (settings, ports) counts per second, or watts."""
        ports = self._readings.ports
        axes = analyser.axes(*analyser.without_lag(list(angles_deg.T), list(travels_deg.T)))
        offset, slope = analyser.ports[:ports].T
        shares = offset + slope * (axes * bloch).sum(axis=1)[:, None]
        if analyser.steers_beam:
            shares *= np.transpose(analyser.couplings(*angles_deg.T)[:ports])
        if self._readings.counted:
            shares *= live_fraction(shares * self._singles_hz, 1.0, np.array(analyser.dead_time_ns[:ports]))
        return np.asarray(self._light * shares + self._dark_hz(analyser))

    def _dark_hz(self, analyser: Analyser) -> Floats:
        readings = self._readings
        seen = readings.counted and not readings.heralded
        return np.array(analyser.dark_hz[: readings.ports]) if seen else np.zeros(readings.ports)


def _information(rows: Floats, seconds: Floats) -> Floats:
    return np.asarray(rows.T @ (rows * seconds[:, None]))


def _typical_frames(linear_only: bool) -> Floats:
    """Return (states, axes, 3) unit vectors: evenly spread directions, each followed by those across it."""
    index = np.arange(_TYPICAL_STATES)
    circular = (0 * index if linear_only else (2 * index + 1) / _TYPICAL_STATES - 1)[:, None]
    sine, cosine = np.sin(index * _GOLDEN_ANGLE_RAD), np.cos(index * _GOLDEN_ANGLE_RAD)
    along = np.sqrt(1 - circular**2) * np.column_stack([sine, 0 * sine, cosine]) + circular * [0, 1, 0]
    across = np.column_stack([cosine, 0 * sine, -sine])
    if linear_only:
        return np.stack([along, across], axis=1)
    # Turned about the state, since along the meridians and parallels some errors would not show.
    across = np.cos(index)[:, None] * across + np.sin(index)[:, None] * np.cross(along, across)
    return np.stack([along, across, np.cross(along, across)], axis=1)

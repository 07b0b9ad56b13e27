"""Choose the input state and the analyser's axis together, to learn a channel soonest.

The rule is the A-optimal one of state tomography, applied to the Choi state: take the setting whose counts
would lower the expected infidelity most.
"""

from typing import NamedTuple

import numpy as np

from calibration.preparation import Preparation
from labctl.base.arrays import Floats
from labctl.base.pauli import port_operators
from labctl.base.states import NAMED_AXES
from labctl.designs.urs import random_axes
from labctl.inference.channels.estimate import ChannelEstimate
from labctl.inference.channels.forms import channel_operators, pauli_transfer
from labctl.inference.losses import infidelity_metric

_CANDIDATES = 600
_REFINEMENTS = (0.3, 0.1)  # how far the later candidates lie from the best so far, in radians
_LEAST_TILT = 3e-3
_SOME_LIGHT = 100.0


class ChannelSetting(NamedTuple):
    """The Bloch vector to prepare, and the axis to send to the transmitted port."""

    input: Floats
    axis: Floats


def standard_settings(detectors: int) -> list[ChannelSetting]:
    """Return six inputs in three bases. A lone detector needs both axes of each basis."""
    axes = "HDR" if detectors == 2 else "HVDARL"
    named = {name: np.array(axis) for name, axis in NAMED_AXES.items()}
    return [ChannelSetting(named[state], named[axis]) for state in "HDRVAL" for axis in axes]


def best_setting(
    estimate: ChannelEstimate,
    preparation: Preparation,
    ports: Floats,
    share: float,
    rng: np.random.Generator,
    bright: bool = False,
) -> ChannelSetting:
    """Return the best setting for a count that lasts that `share` of all counting so far.

    Inputs are drawn as plate angles, so they are all within reach. Most axes are drawn close to the predicted
    output, where a nearly dark port tells the most, and where axes drawn evenly would hardly ever fall.
    A `bright` setting transmits at least half of the light.
    """
    gain, transfer = _Gain(estimate, ports, share), pauli_transfer(estimate.hedged)
    angles_deg = rng.uniform(0, 180, (_CANDIDATES, len(preparation.mounts)))
    sizes = np.exp(rng.uniform(np.log(_LEAST_TILT), np.log(5.0), (_CANDIDATES, 1)))
    tilts, sides = sizes * random_axes(rng, _CANDIDATES), rng.choice([-1.0, 1.0], (_CANDIDATES, 1))
    for spread in (*_REFINEMENTS, 0.0):
        inputs = preparation.states(*angles_deg.T)
        outputs = _unit(transfer[1:, 0] + inputs @ transfer[1:, 1:].T)
        axes = _unit(sides * outputs + tilts)
        if bright:
            axes[(axes * outputs).sum(axis=1) < 0] *= -1
        best = int(gain(inputs, axes).argmax())
        setting = ChannelSetting(inputs[best], axes[best])
        jitter = spread * rng.standard_normal((_CANDIDATES // 4, 3 + angles_deg.shape[1]))
        jitter[0] = 0.0
        angles_deg = angles_deg[best] + np.degrees(jitter[:, 3:]) / 4
        tilts = tilts[best] + 2 * np.linalg.norm(tilts[best]) * jitter[:, :3]
        sides = np.full((len(jitter), 1), sides[best])
    return setting


class _Gain:
    """By how much one count at each of many settings would lower the expected infidelity."""

    def __init__(self, estimate: ChannelEstimate, ports: Floats, share: float) -> None:
        data, self._ports = estimate.data, ports
        self._state = np.append(1.0, estimate.hedged)
        self._covariance = covariance = estimate.confined_covariance
        self._weighted = covariance[:, 1:] @ infidelity_metric(estimate.hedged) @ covariance[1:]
        self._light = share * estimate.model.brightness @ data.exposure
        self._background, self._noise = share * data.background.sum(axis=0), share * data.variance.sum(axis=0)
        if not self._light.all():
            self._light, self._noise = np.full(len(ports), _SOME_LIGHT), np.zeros(len(ports))

    def __call__(self, inputs: Floats, axes: Floats) -> Floats:
        slopes = self._light[:, None] * channel_operators(inputs, port_operators(axes, self._ports))
        slopes[..., 0] = signal = slopes @ self._state  # the slope in the logarithm of the brightness
        variance = np.broadcast_to(
            self._noise if self._noise.any() else signal + self._background, signal.shape
        )
        if len(self._ports) == 1:
            slope, spread = slopes[:, 0], variance[:, 0]
        else:  # the one combination of the two ports that the brightness leaves unchanged
            slope = signal[:, 1:] * slopes[:, 0] - signal[:, :1] * slopes[:, 1]
            spread = (signal[:, ::-1] ** 2 * variance).sum(axis=1)
        known = ((slope @ self._covariance) * slope).sum(axis=1)
        return np.asarray(((slope @ self._weighted) * slope).sum(axis=1) / (spread + known))


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))

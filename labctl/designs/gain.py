"""How much a block of photons at a given setting would lower the expected loss, on any bench."""

from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel, subroutine
from labctl.inference.barrier import confined_covariance
from labctl.inference.linalg import factorise, solve
from labctl.inference.tracker import BRIGHTNESS, Tracker

_UNKNOWN_BRIGHTNESS = 1e4  # variance of a trial's own brightness, in units of its shot noise


class DesignProblem(NamedTuple):
    """What a setting's gain depends on. Vectors and matrices are over (log brightness, *bloch)."""

    state: Floats
    """(1, *bloch)."""
    covariance: Floats
    leverage: Floats
    """C H C."""
    first_ports: Floats
    second_ports: Floats
    """[[1, 0]] for one photon."""
    background: Floats
    """Per port, for each photon offered."""
    analogue: bool
    steady_source: bool
    turn_variance: float = 0.0
    gain_variance: float = 0.0
    """The scatter of one setting, as in `ScatterLevel`."""


def design_problem(tracker: Tracker, loss: Floats) -> DesignProblem:
    """Gather what the tracker knows, for the loss matrix H."""
    store, bloch, information, tally = tracker.track
    covariance = confined_covariance(bloch, information)
    last = max(tracker.trials - 1, 0)
    offered = tally[BRIGHTNESS] * store.exposure[last].max()
    return DesignProblem(
        np.append(1.0, bloch),
        covariance,
        covariance[:, 1:] @ tracker.sight.loss(loss) @ covariance[1:],
        tracker.ports[0],
        tracker.ports[1] if len(tracker.ports) == 2 else np.array([[1.0, 0.0]]),
        store.background[last] / offered if offered > 0 else np.zeros(store.counts.shape[1]),
        bool(store.variance[last].any()),
        store.steady_source,
        *(tracker.scatter or (0.0, 0.0)),
    )


@kernel
def gain(problem: DesignProblem, axes: Floats, photons: float) -> float:
    """Return the fall in tr(H F̃⁻¹) from offering that many photons to the (arms, 3) axes.

    With the gradients of the ports' shares in the rows of G and their noise in V, Woodbury's identity
    gives tr[(V + G C Gᵀ)⁻¹ G C H C Gᵀ].
    """
    gradients = _gradients(problem, axes)
    ports, size = gradients.shape
    covariance, leverage = problem.covariance, problem.leverage
    noise, benefit = np.zeros((ports, ports)), np.zeros((ports, ports))
    for port in range(ports):
        for i in range(size):
            spread = lever = 0.0
            for j in range(size):
                spread += covariance[i, j] * gradients[port, j]
                lever += leverage[i, j] * gradients[port, j]
            if i == 0 and not problem.steady_source:
                spread = gradients[port, 0] * _UNKNOWN_BRIGHTNESS / photons
            for other in range(ports):
                noise[other, port] += gradients[other, i] * spread
                benefit[other, port] += gradients[other, i] * lever
        # A power meter's noise is taken not to depend on the setting: that of half the light.
        noise[port, port] += (
            0.5 if problem.analogue else gradients[port, 0] + problem.background[port]
        ) / photons
        share = gradients[port, 0]
        noise[port, port] += share * (problem.turn_variance + problem.gain_variance * share)
    if not factorise(noise):
        return 0.0
    total = 0.0
    for port in range(ports):
        solve(noise, benefit[port])
        total += benefit[port, port]
    return total


@subroutine
def _gradients(problem: DesignProblem, axes: Floats) -> Floats:
    """Return each port's share of the light, followed by its derivatives in the Bloch components."""
    first, second, state = problem.first_ports, problem.second_ports, problem.state
    width = len(state) // 4
    gradients = np.empty((len(first) * len(second), len(state)))
    for port in range(len(gradients)):
        a, b = divmod(port, len(second))
        share = 0.0
        for i in range(4):
            left = first[a, 0] if i == 0 else first[a, 1] * axes[0, i - 1]
            for j in range(width):
                right = second[b, 0] if j == 0 else second[b, 1] * axes[1, j - 1]
                gradients[port, width * i + j] = left * right
                share += left * right * state[width * i + j]
        gradients[port, 0] = share
    return gradients

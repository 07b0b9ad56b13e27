"""HF08 (Happ and Freyberger): the highest fidelity of the next estimate, integrated over all states.

The integral is over the Bures distribution, where ⟨s⟩ = 0, ⟨s sᵀ⟩ = I/4 and ⟨h⟩ = 4/3π for the height
h = √(1 − |s|²). If the outcomes ± of axis a lead to the estimates s±, it is

    ½ + ¼ Σ± (⟨h⟩ h± ± a · s± / 4).

Each s± is one scoring step from the hedged estimate, in place of a refit for every axis tried.
"""

import math

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel
from labctl.designs.sphere import align, apply, best_axis, bloch_covariance
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import Track
from labctl.inference.vectors import Vector, inner

_MEAN_HEIGHT = 4 / (3 * math.pi)


def hf08(rng: np.random.Generator) -> Surveyed:
    """Look one photon ahead with the steering estimate."""
    return Surveyed(_hf08_axis, np.eye(3), rng)


@kernel
def _hf08_axis(track: Track, turn: int, frame: Floats, rng: np.random.Generator) -> Vector:
    bloch = track.bloch
    align(frame, bloch)
    known = (bloch[0], bloch[1], bloch[2]), bloch_covariance(track.information)
    return best_axis(_fidelity_gain, known, frame)


@kernel
def _fidelity_gain(known: tuple[Vector, Floats], axis: Vector) -> float:
    """Return the part of the sum that depends on the axis, as differences that keep their digits."""
    bloch, covariance = known
    kalman_gain, expected = apply(covariance, axis), inner(axis, bloch)
    variance, mixedness = inner(axis, kalman_gain), 1.0 - inner(bloch, bloch)
    gain = 0.0
    for outcome in (1.0, -1.0):
        step = (outcome - expected) / (1.0 - expected**2 + variance)  # s± = s + step × kalman_gain
        change = max(
            -step * (2 * inner(bloch, kalman_gain) + step * inner(kalman_gain, kalman_gain)), -mixedness
        )
        rise = change / (math.sqrt(mixedness + change) + math.sqrt(mixedness))
        gain += _MEAN_HEIGHT * rise + outcome * step * variance / 4
    return gain

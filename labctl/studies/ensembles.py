"""The true states of a study: one state, or a distribution over them."""

import math
from dataclasses import dataclass

import numpy as np

from labctl.base.arrays import Complexes, Floats
from labctl.base.errors import InputError
from labctl.base.pauli import bloch_from_rho, rho_from_bloch
from labctl.base.states import StateLike, parse_state

WORST = "worst"

_NEARLY_PURE = 1e-6
_WORST_LENGTHS = (0.7, 0.9, 0.97, 0.99, 0.997, 0.999, 1.0)
# On an axis of the fixed designs, between two of them, and as far from all as can be.
_WORST_DIRECTIONS = ((0, 0, 1), (1, 0, 1), (1, 1, 1), (-1, -1, -1))
_WORST_VISIBILITIES = (0.5, 0.9, 0.99, 0.999, 1.0)
_WORST_KETS = ("HH", "phi+", "3,1+1i,1+1i,0.667i", "2,1+1i,-1+1i,2", "3,1,1i,-1")


@dataclass(frozen=True)
class Ensemble:
    """`kind` is "point" or "rotated", with a state in `bloch`, or else "bures", "euclid" or "worst"."""

    label: str
    kind: str
    arms: int
    bloch: tuple[float, ...] = ()

    @property
    def avoids_pure_states(self) -> bool:
        """Whether the states keep clear of the edge, where infidelity's quadratic form diverges."""
        return bool(self.bloch) and np.linalg.eigvalsh(rho_from_bloch(self.bloch))[0] > _NEARLY_PURE

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return that many Bloch vectors, in rows."""
        if self.kind == "point":
            return np.tile(self.bloch, (count, 1))
        dimension = 2**self.arms
        if self.kind == "rotated":
            turn = _unitaries(rng, count, 2)
            if self.arms == 2:
                turn = np.einsum("nij,nkl->nikjl", turn, _unitaries(rng, count, 2)).reshape(count, 4, 4)
            return bloch_from_rho(turn @ rho_from_bloch(self.bloch) @ turn.conj().swapaxes(1, 2))
        # G G† is Hilbert-Schmidt distributed, and (1 + U) G G† (1 + U)† Bures distributed, once normalised.
        root = _gaussians(rng, count, dimension)
        if self.kind == "bures":
            root = (np.eye(dimension) + _unitaries(rng, count, dimension)) @ root
        root /= np.linalg.norm(root, axis=(1, 2), keepdims=True)
        return bloch_from_rho(root @ root.conj().swapaxes(1, 2))


def parse_ensemble(state: StateLike, arms: int) -> Ensemble:
    """Read bures, euclid, worst, radius:R, rotated:STATE or a single state."""
    if not isinstance(state, str):
        bloch = parse_state(state, arms)
        return Ensemble(",".join(f"{value:z.6g}" for value in bloch), "point", arms, tuple(bloch.tolist()))
    label = state.strip()
    kind, _, rest = label.lower().partition(":")
    if label.lower() in ("bures", "euclid", WORST):
        return Ensemble(kind, kind, arms)
    if kind == "radius":
        return Ensemble(label.lower(), "rotated", arms, (0.0, 0.0, _radius(rest, arms)))
    try:
        bloch = parse_state(rest if kind == "rotated" else label, arms)
    except InputError as error:
        if "physical" in str(error):
            raise
        pairs = " Pairs need a bench file with two [[arm]] tables." if arms == 1 else ""
        raise InputError(
            f"{error} A study also takes bures, euclid, worst, radius:0.99 and rotated:STATE.{pairs}"
        ) from None
    return Ensemble(label, "rotated" if kind == "rotated" else "point", arms, tuple(bloch.tolist()))


def worst_case_candidates(arms: int) -> list[Ensemble]:
    """Return the states among which the worst is looked for."""
    if arms == 2:
        states = [f"{ket}:{visibility:g}" for ket in _WORST_KETS for visibility in _WORST_VISIBILITIES]
    else:
        axes = [",".join(f"{c / math.hypot(*axis):.6g}" for c in axis) for axis in _WORST_DIRECTIONS]
        states = [f"{axis}:{length:g}" for axis in axes for length in _WORST_LENGTHS]
    return [parse_ensemble(state, arms) for state in ("mixed", *states)]


def _radius(text: str, arms: int) -> float:
    if arms == 2:
        raise InputError(
            "A pair has no Bloch radius. Give a state to rotate at random, as in rotated:phi+:0.99."
        )
    try:
        if 0 <= float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise InputError(f"The radius must be a number from 0 to 1, as in radius:0.99, not {text!r}.")


def _gaussians(rng: np.random.Generator, count: int, dimension: int) -> Complexes:
    real, imaginary = rng.standard_normal((2, count, dimension, dimension))
    return np.asarray(real + 1j * imaginary)


def _unitaries(rng: np.random.Generator, count: int, dimension: int) -> Complexes:
    """Draw from the Haar measure. Importing scipy.stats for this would double a worker's start-up time."""
    unitary, triangle = np.linalg.qr(_gaussians(rng, count, dimension))
    diagonal = np.diagonal(triangle, axis1=1, axis2=2)
    return np.asarray(unitary * (diagonal / np.abs(diagonal))[:, None, :])

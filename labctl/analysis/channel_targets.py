"""Channels as users write them: by name, as a plate or a rotation, or as a matrix."""

import re
from typing import Any

import numpy as np

from labctl.base.arrays import Complexes, Floats
from labctl.base.errors import InputError
from labctl.base.pauli import PAULI
from labctl.inference.channels.forms import choi_of_jones, choi_of_transfer, kraus_weights

_GATES = {
    **dict(zip("ixyz", PAULI, strict=True)),
    "identity": PAULI[0],
    "hadamard": PAULI[1] + PAULI[3],
    "h": PAULI[1] + PAULI[3],
    "s": np.diag([1, 1j]),
    "t": np.diag([1, np.sqrt(1j)]),
}
_RETARDANCE_DEG = {"hwp": 180.0, "qwp": 90.0}
_ROUNDING = 1e-3  # what typing a matrix to three or four digits can add
_FORMS = (
    "Give identity, X, Y, Z, hadamard, S or T; a plate with the angle of its fast axis, such as hwp:22.5 or "
    "qwp:45; a rotation of the Bloch sphere in degrees, such as rx:90, ry:90 or rz:90; or, row by row, the "
    "4 entries of a Jones matrix, such as 1,0,0,1j, or the 16 of a Pauli transfer matrix."
)


def parse_target(target: Any) -> Floats:
    """Return the Choi state of a channel. A matrix may have any scale."""
    try:
        matrix = _matrix(target)
    except (ValueError, TypeError, KeyError):
        shown = target.tolist() if isinstance(target, np.ndarray) else target
        raise InputError(f"--target {shown!r} is not a channel of one photon. {_FORMS}") from None
    if len(matrix) == 2:
        return choi_of_jones(matrix)
    choi = choi_of_transfer(matrix.real)
    if (lowest := float(kraus_weights(choi)[-1])) < -_ROUNDING:
        raise InputError(
            f"--target is not completely positive: its Choi state has the eigenvalue {lowest:.3g}. Check "
            "its entries. The rows and columns of a Pauli transfer matrix are I, X, Y and Z."
        )
    return np.asarray(choi / (1 - 4 * min(lowest, 0.0)))


def storable_target(target: Any) -> str:
    """Check a target, and return it as it would be typed."""
    parse_target(target)
    if isinstance(target, str):
        return target.strip()
    return ",".join(
        str(each if each.imag else each.real).strip("()") for each in _matrix(target).ravel().tolist()
    )


def target_name(target: str) -> str:
    """Name a target as the user did, if that was in words."""
    return target if re.fullmatch(r"[A-Za-z]+(:.*)?", target) else "the target"


def _matrix(target: Any) -> Complexes:
    if isinstance(target, str):
        name, colon, angle = (part.strip() for part in target.lower().replace("−", "-").partition(":"))
        if colon:
            target = _turn(name, float(angle.removesuffix("deg").removesuffix("°")))
        elif name.isalpha():
            target = _GATES[name]
        else:
            target = [complex(each) for each in re.findall(r"[^\s,;()\[\]]+", name.replace("i", "j"))]
    values = np.asarray(target, dtype=complex)
    size = {(4,): 2, (2, 2): 2, (16,): 4, (4, 4): 4}[values.shape]
    matrix = values.reshape(size, size)
    possible = matrix.any() if size == 2 else matrix[0, 0].real > 0 and not matrix.imag.any()
    if not (possible and np.isfinite(matrix).all()):
        raise ValueError(target)
    return matrix


def _turn(name: str, angle_deg: float) -> Complexes:
    """Return the Jones matrix of a plate at that angle, or of a rotation by it."""
    if not np.isfinite(angle_deg):
        raise ValueError(angle_deg)
    if name in _RETARDANCE_DEG:
        twice = np.radians(2 * angle_deg)
        axis, angle_deg = np.sin(twice) * PAULI[1] + np.cos(twice) * PAULI[3], _RETARDANCE_DEG[name]
    else:
        axis = PAULI[{"rx": 1, "ry": 2, "rz": 3}[name]]
    half = np.radians(angle_deg) / 2
    return np.asarray(np.cos(half) * PAULI[0] - 1j * np.sin(half) * axis)

"""The rotation that a row of waveplates makes, and how it changes with their angles and their constants.

All angles are in radians. Leading axes are broadcast, so that many fits are worked out at once.
"""

from typing import NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.inference.turning import rotation_matrices


class PlateRotation(NamedTuple):
    """A (..., arms, 3, 3) rotation, and the further turn of each arm that each change would add."""

    rotations: Floats
    by_reading: Floats
    """(..., arms, 3, plates)."""
    by_constant: Floats
    """(..., arms, 3, 2 × plates)."""

    def since(self, start: "PlateRotation") -> "PlateRotation":
        """Return the turn that a move from the start to here makes."""
        rotations = self.rotations @ start.rotations.swapaxes(-1, -2)
        return PlateRotation(rotations, self.by_reading, self.by_constant - rotations @ start.by_constant)


class Plates(NamedTuple):
    """Waveplates in the order that the light meets them. An axis stands at sense × (reading − zero)."""

    arms: int
    arm_of: tuple[int, ...]
    """For each plate, its arm, counted from 0."""
    constants: Floats
    """(..., 2 × plates): all the zeros, and then all the retardances."""
    senses: Floats

    def taken(self, rows: object) -> "Plates":
        """Index the leading axes."""
        return self._replace(constants=self.constants[rows], senses=self.senses[rows])  # type: ignore[call-overload]

    def turn(self, readings: Floats) -> PlateRotation:
        """Return what the plates do at (..., plates) readings."""
        count = len(self.arm_of)
        azimuths = 2 * self.senses * (readings - self.constants[..., :count])
        axes = np.stack([np.sin(azimuths), np.zeros_like(azimuths), np.cos(azimuths)], axis=-1)
        each = rotation_matrices(axes * self.constants[..., count:, None])
        rotations = np.tile(np.eye(3), (*azimuths.shape[:-1], self.arms, 1, 1))
        levers = np.zeros((*rotations.shape[:-1], 2 * count))
        for plate, arm in reversed(list(enumerate(self.arm_of))):
            after = rotations[..., arm, :, :]
            including = after @ each[..., plate, :, :]
            # Turning a plate turns its axis about y, by twice the angle.
            levers[..., arm, :, plate] = 2 * self.senses[..., plate, None] * (including - after)[..., 1]
            levers[..., arm, :, count + plate] = (after @ axes[..., plate, :, None])[..., 0]
            rotations[..., arm, :, :] = including
        return PlateRotation(rotations, -levers[..., :count], levers)


def by_arm(rotations: Floats) -> list[Floats]:
    """Split (..., arms, 3, 3) rotations, for `rotated`."""
    return [rotations[..., arm, :, :] for arm in range(rotations.shape[-3])]


def joined(levers: Floats) -> Floats:
    """Stack the arms of (..., arms, 3, columns) levers, to match `velocities`."""
    return levers.reshape(*levers.shape[:-3], -1, levers.shape[-1])

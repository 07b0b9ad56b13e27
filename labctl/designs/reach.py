"""The axes that an arm without a QWP can reach."""

import math

from labctl.base.arrays import Floats
from labctl.base.kernel import kernel


@kernel
def bring_within_reach(settings: Floats, reach: Floats) -> None:
    """Move (settings, arms, 3) unit axes onto those that the arms reach (`MeasuredSubspace.reach`)."""
    for setting in range(len(settings)):
        for arm in range(len(reach)):
            if reach[arm] < math.inf:
                flatten(settings[setting, arm], reach[arm])


@kernel
def flatten(axis: Floats, trace: float) -> None:
    """Make an axis linear, but for the trace of y that a flawed HWP gives it.

    The HWP reaches each linear axis at two angles, 90° apart, with opposite traces. The sign of y chooses
    between them, so that a design can tell the trace apart from what it wants to measure.
    """
    linear = math.hypot(axis[0], axis[2])
    x, z = (axis[0] / linear, axis[2] / linear) if linear > 0.0 else (0.0, 1.0)
    y = math.copysign(trace * math.sqrt(max(1.0 - z, 0.0) / 2), axis[1])
    scale = math.sqrt(1.0 - y * y)
    axis[0], axis[1], axis[2] = scale * x, y, scale * z

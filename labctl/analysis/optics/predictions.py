"""What a stored calibration predicts for the gates of its own sweeps."""

import numpy as np

from calibration.file import ArmCalibration
from calibration.readings import Readings
from labctl.base.arrays import Floats


def measured_and_fitted(arm: ArmCalibration) -> tuple[Readings, Floats]:
    """Return the sweeps' readings, and the (gates, ports) values that the fitted analyser gives them.

    The fit also adjusts every input but the one that defines the frame. The file does not keep those
    adjustments, so they are found again.
    """
    readings = Readings(arm.sweeps)
    nominal = np.array([sweep.input_bloch or (0.0, 0.0, 0.0) for sweep in arm.sweeps], float)
    exact = nominal[np.hypot(nominal[:, 0], nominal[:, 2]).round(3).argmax()]
    further = nominal.any(axis=1) & ~np.isclose(nominal, exact).all(axis=1)
    variance = readings.variance(readings.values)

    def expected(adjustments: Floats) -> Floats:
        inputs = nominal.copy()
        inputs[further] += adjustments.reshape(-1, 3)
        return readings.expected(arm.analyser, inputs, variance)

    def misses(adjustments: Floats) -> Floats:
        return np.ravel((expected(adjustments) - readings.values) / np.sqrt(variance))

    adjustments = np.zeros(3 * further.sum())
    if further.any():
        from scipy.optimize import least_squares  # slow to import

        adjustments = least_squares(misses, adjustments).x
    return readings, expected(adjustments)

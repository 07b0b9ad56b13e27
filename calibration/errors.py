"""How a calibration fails. Messages name the place, the cause and the fix."""


class CalibrationError(ValueError):
    """A calibration file cannot be used, or measurements do not determine a calibration."""

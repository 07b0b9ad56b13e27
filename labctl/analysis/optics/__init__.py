"""From sweeps or a table to a calibration of the optics."""

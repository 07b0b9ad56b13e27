"""Calibration: the joint fit with the light known and the optics unknown."""

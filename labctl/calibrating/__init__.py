"""Calibrate a bench: measure the sweeps or read them from files, and hand them to `calibration` to fit."""

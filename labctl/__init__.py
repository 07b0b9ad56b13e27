"""Adaptive polarization tomography in real time."""

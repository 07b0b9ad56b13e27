"""Stands in for a lab's own code: two mounts and a counter. In yours, the functions talk to instruments."""

import numpy as np

rng = np.random.default_rng(1)
angles_deg = {"qwp": 0.0, "hwp": 0.0}
light = np.array([1, 0], dtype=complex)  # a Jones vector, which a real lab changes on the table


def turn_qwp(angle_deg):
    angles_deg["qwp"] = angle_deg


def turn_hwp(angle_deg):
    angles_deg["hwp"] = angle_deg


def count(seconds):
    # These plates are mounted a little askew, and retard a little too much or too little.
    jones = plate(angles_deg["hwp"] - 1.5, 182.0) @ plate(angles_deg["qwp"] + 2.0, 88.5) @ light
    transmitted, reflected = rng.poisson(50_000 * seconds * abs(jones) ** 2 * [1.0, 0.9])
    return {1: transmitted, 2: reflected}


def plate(angle_deg, retardance_deg):
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    turn = np.array([[cos, -sin], [sin, cos]])
    return turn @ np.diag([1, np.exp(1j * np.radians(retardance_deg))]) @ turn.T

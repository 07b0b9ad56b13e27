"""Jones matrices written out from the conventions, as a check on the Bloch-sphere optics."""

import numpy as np

from calibration.analyser import Analyser, Plate

ORDERS = [("qwp", "hwp"), ("hwp", "qwp")]


def jones_axis(analyser, qwp_deg, hwp_deg):
    readings = {"qwp": qwp_deg, "hwp": hwp_deg}
    total = np.eye(2)
    for name in analyser.order:
        plate = getattr(analyser, name)
        theta = np.radians(plate.sense * (readings[name] - plate.zero_deg))
        rotation = np.array([[np.cos(theta), -np.sin(theta)], [np.sin(theta), np.cos(theta)]])
        total = rotation @ np.diag([1, np.exp(1j * np.radians(plate.retardance_deg))]) @ rotation.T @ total
    alpha, beta = total[0].conj()
    coherence = 2 * alpha.conjugate() * beta
    return np.array([coherence.real, coherence.imag, abs(alpha) ** 2 - abs(beta) ** 2])


def random_plates(rng, order, retardance_error_deg):
    qwp, hwp = (
        Plate(
            zero_deg=rng.uniform(-180, 180),
            retardance_deg=nominal + retardance_error_deg * rng.uniform(-1, 1),
            sense=int(rng.choice([1, -1])),
        )
        for nominal in (90, 180)
    )
    return Analyser(order, qwp, hwp)

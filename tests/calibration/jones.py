"""Jones matrices written out from the conventions, as a check on the Bloch-sphere optics."""

import numpy as np

from calibration.analyser import Analyser, Plate, Polarizer

ORDERS = [("qwp", "hwp"), ("hwp", "qwp")]


def jones_matrix(optics, *angles_deg):
    """Multiply the elements' matrices. The readings are listed as qwp, hwp, polarizer."""
    names = [name for name in ("qwp", "hwp", "polarizer") if name in optics.order]
    readings = dict(zip(names, angles_deg, strict=True))
    total = np.eye(2)
    for name in optics.order:
        element = getattr(optics, name)
        theta = np.radians(element.sense * (readings[name] - element.zero_deg))
        rotation = np.array([[np.cos(theta), -np.sin(theta)], [np.sin(theta), np.cos(theta)]])
        across = 0 if name == "polarizer" else np.exp(1j * np.radians(element.retardance_deg))
        ellipticity = np.radians(getattr(element, "ellipticity_deg", 0.0))
        modes = rotation @ (np.cos(ellipticity) * np.eye(2) + 1j * np.sin(ellipticity) * np.eye(2)[::-1])
        total = modes @ np.diag([1, across]) @ modes.conj().T @ total
    return total


def bloch_of(rho):
    return np.array([2 * rho[1, 0].real, 2 * rho[1, 0].imag, (rho[0, 0] - rho[1, 1]).real])


def jones_axis(analyser, *angles_deg):
    total = jones_matrix(analyser, *angles_deg)
    passed = total if "polarizer" in analyser.order else total[:1]  # a splitter passes H
    return bloch_of(passed.conj().T @ passed)


def random_plates(rng, order, retardance_error_deg):
    elements = {
        name: Plate(
            zero_deg=rng.uniform(-180, 180),
            retardance_deg=nominal + retardance_error_deg * rng.uniform(-1, 1),
            sense=int(rng.choice([1, -1])),
        )
        for name, nominal in (("qwp", 90), ("hwp", 180))
        if name in order
    }
    if "polarizer" in order:
        elements["polarizer"] = Polarizer(zero_deg=rng.uniform(-180, 180), sense=int(rng.choice([1, -1])))
    return Analyser(order, **elements)

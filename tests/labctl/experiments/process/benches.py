"""Benches with a preparation, and Jones calculus that shares nothing with labctl."""

import numpy as np

import labctl

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
SHRINKING = {"rotation_deg": "random", "depolarization": 0.02}
ORDINARY = {
    "preparation": {
        "hwp": {"zero_error_deg": 0.8, "retardance_error_deg": -2.0},
        "qwp": {"zero_error_deg": -0.6, "retardance_error_deg": 1.5},
    },
    "arm": [
        {
            "qwp": {"zero_error_deg": 0.7},
            "hwp": {"retardance_error_deg": 1.8},
            "leak_h": 0.03,
            "efficiency_ratio": 0.88,
        }
    ],
}
FLAWS = {
    "preparation": {
        "hwp": {"zero_error_deg": 3.0, "retardance_error_deg": -4.0},
        "qwp": {"zero_error_deg": -2.0, "retardance_error_deg": 3.0},
    },
    "arm": [{"hwp": {"zero_error_deg": 1.0}, "leak_h": 0.02, "efficiency_ratio": 0.9}],
}


def bench(
    channel=None,
    *,
    preparing=("hwp", "qwp"),
    analysing=("qwp", "hwp"),
    detectors=2,
    herald=False,
    ideal=None,
    **simulation,
):
    """Unless told, the bench is declared to be ideal if it is."""

    def mounts(names, prefix):
        return {name: {"driver": "elliptec", "port": prefix + name} for name in names}

    ports = dict(zip(("transmitted", "reflected")[:detectors], (3, 4), strict=False))
    content = {
        "ideal_optics": not simulation.keys() & FLAWS.keys() if ideal is None else ideal,
        "arm": [mounts(analysing, "a") | ports],
        "counter": {"driver": "tdc1", "port": "c"} | ({"herald": 1, "window_ns": 2.0} if herald else {}),
        "simulation": {"rate_hz": 20_000, **simulation} | ({"channel": channel} if channel else {}),
    }
    return content | ({"preparation": mounts(preparing, "p")} if preparing else {})


def simulated(content, seed=1, **keywords):
    return labctl.Lab(content, dry_run=True, seed=seed, progress=False, **keywords)


def measure(content, seed=1, **options):
    return simulated(content, seed).measure("process", recorded=False, **options)


def random_kraus(rng, count):
    isometry = np.linalg.qr(rng.standard_normal((2 * count, 2)) + 1j * rng.standard_normal((2 * count, 2)))[0]
    return isometry.reshape(count, 2, 2)


def transfer_of(kraus):
    return np.einsum("iab,kbc,jcd,kad->ij", PAULI, kraus, PAULI, np.conj(kraus)).real / 2


def largest_miss(result):
    """Return the largest error of the transfer matrix, in standard errors."""
    return (
        abs(result.pauli_transfer - result.true_pauli_transfer) / (result.pauli_transfer_std + 1e-12)
    ).max()

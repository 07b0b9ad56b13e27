"""Time on the bench of a default calibration, on random ordinary optics and Thorlabs K10CR1 mounts."""

import argparse

import numpy as np

import labctl
from benchmarks.common import on_all_cores, print_table, rng_for
from benchmarks.flawed_benches import PLATES, ordinary_arm

BENCHES = {
    "One arm, two detectors, 100,000/s": (1, 2, {"rate_hz": 1e5}),
    "Pairs, one detector an arm, 5,000/s": (2, 1, {"rate_hz": 5000.0, "heralding_efficiency": 0.2}),
}


def calibration_seconds(name, seed):
    (arms, detectors, source), rng = BENCHES[name], rng_for(name, seed)
    tables = [
        {plate: {"driver": "apt", "stage": "K10CR1", "port": f"{plate}{arm}"} for plate in PLATES}
        | {port: 2 * arm + number for number, port in enumerate(("transmitted", "reflected")[:detectors], 1)}
        for arm in range(arms)
    ]
    bench = {
        "arm": tables,
        "counter": {"driver": "tdc1", "port": "counter", "window_ns": 10.0},
        "simulation": source | {"arm": [ordinary_arm(rng) for _ in tables]},
    }
    return labctl.calibrate(bench, "H" * arms, dry_run=True, seed=seed, progress=False).seconds


def row(name, benches):
    seconds = list(on_all_cores(calibration_seconds, [(name, seed) for seed in range(benches)]))
    return name, benches, f"{np.median(seconds):.0f}", f"{max(seconds):.0f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=10)
    benches = parser.parse_args().benches
    print_table(("Bench", "Benches", "Median (s)", "Longest (s)"), (row(name, benches) for name in BENCHES))

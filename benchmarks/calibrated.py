"""Precision and error bars on random flawed benches, each calibrated with H light by `labctl.calibrate`."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import mean_and_error, print_table, state_of_radius
from intervals import PHOTONS, bench_with, inside, share

from labctl import calibrate, infidelity
from labctl.experiments.tomography import simulate
from labctl.inference import quantities

RADII = 0.5, 0.99, 1.0
FULL_PHOTONS = 10**7
SHORT_PHOTONS = 10**5
"""So few that the calibration's error rivals the run's, and intervals that left it out would fail."""


def calibrated_bench(rng, photons):
    """Zeros off by up to 1°, retardances by 2°, 3 % of H reflected, and detectors unequal by up to 15 %."""
    plates = {
        plate: {"zero_error_deg": rng.uniform(-1, 1), "retardance_error_deg": rng.uniform(-2, 2)}
        for plate in ("qwp", "hwp")
    }
    bench = bench_with(arm=[plates | {"leak_h": 0.03, "efficiency_ratio": rng.uniform(0.85, 1.15)}])
    seed = int(rng.integers(2**31))
    return bench, calibrate(bench, "H", photons=photons, dry_run=True, seed=seed).calibration


def run(bench, calibration, state, rng, design="aif"):
    seed = int(rng.integers(2**31))
    return simulate(
        bench, state=state, seed=seed, photons=PHOTONS, calibration=calibration, design=design
    ).result


def hits(result, state, rng):
    """Say which intervals hold the truth, and whether the run warns of anything but its short calibration."""
    radius, target = np.linalg.norm(state), state_of_radius(rng, 1.0)
    return (
        np.mean(np.abs(result.bloch - state) <= 1.96 * result.bloch_std),
        inside(result.estimate.fidelity(target), 1 - infidelity(state, target)),
        inside(result.estimate.fidelity(state / radius), (1 + radius) / 2),
        inside(result.quantities["purity"], quantities.purity(state)),
        any("limited by the calibration" not in warning for warning in result.warnings),
    )


def one_bench(photons, number):
    """Return the infidelities at |s| = 0.99, in the order of their columns, and the hits at each radius."""
    rng = np.random.default_rng([photons, number])
    bench, calibration = calibrated_bench(rng, photons)
    states = {radius: state_of_radius(rng, radius) for radius in RADII}
    results = {radius: run(bench, calibration, state, rng) for radius, state in states.items()}
    losses = [results[0.99].true_infidelity, results[0.99].expected_infidelity]
    losses += [run(bench, None, states[0.99], rng, design).true_infidelity for design in ("aif", "xyz")]
    return losses, [hits(results[radius], states[radius], rng) for radius in RADII]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=1200, help="a quarter as many get a short calibration")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    precision, coverage = [], []
    with ProcessPoolExecutor(arguments.workers) as pool:
        for photons, benches in (FULL_PHOTONS, arguments.benches), (SHORT_PHOTONS, arguments.benches // 4):
            losses, hit = zip(
                *pool.map(partial(one_bench, photons), range(benches), chunksize=10), strict=True
            )
            true, _, uncalibrated, _ = np.mean(losses, axis=0)
            label = f"{photons:,}", benches
            precision.append(
                (*label, *map(mean_and_error, np.transpose(losses)), f"{uncalibrated / true:.0f}")
            )
            for radius, columns in zip(RADII, np.transpose(hit, (1, 2, 0)), strict=True):
                coverage.append((*label, radius, *map(share, columns)))

    sizes = "Calibration photons", "Benches"
    print(f"Mean infidelity at |s| = 0.99 and N = {PHOTONS:,}. Targets: at most 3.2e-5, and a ratio of 40.\n")
    losses = "Calibrated", "As the run expects", "Uncalibrated", "Uncalibrated XYZ"
    print_table((*sizes, *losses, "Uncalibrated over calibrated"), precision)
    print("Percent of runs. Targets: coverage 93 to 97, warnings in at most 2.\n")
    intervals = "Bloch ± 1.96 σ", "Fidelity, any target", "Fidelity, aligned", "Purity"
    print_table((*sizes, "Radius", *intervals, "Warnings"), coverage)

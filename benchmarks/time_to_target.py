"""Time on the bench to reach an infidelity of 1e-4 at |s| = 0.99: the default run against XYZ.

XYZ gets every advantage: just three moves, and exactly the photons with which its true mean infidelity
equals the adaptive runs'. Times are on the simulator's clock.
"""

import itertools

import numpy as np

from benchmarks.common import ideal_bench, mean_and_error, on_all_cores, print_table, rng_for, state_of_radius
from labctl.base.pauli import port_operators
from labctl.bench.file import load_bench
from labctl.experiments.tomography import simulate
from labctl.inference.estimate import Estimate
from labctl.inference.losses import infidelity
from labctl.inference.observations import observe

TARGET, RADIUS, RUNS = 1e-4, 0.99, 200
RATES_HZ = (1e2, 2e3, 1e4, 1e5, 1e6)
MOVES_S = (0.1, 0.4, 1.5, 6.0)


def xyz_curve(rng):
    """Return photon numbers, and XYZ's mean infidelity at each."""
    photons = np.geomspace(3e4, 3e6, 7)
    operators = port_operators(np.eye(3))
    losses = np.empty((len(photons), 10_000))
    for row, per_axis in enumerate((photons / 3).astype(int)):
        for run in range(losses.shape[1]):
            state = state_of_radius(rng, RADIUS)
            plus = rng.binomial(per_axis, (1 + state) / 2)
            estimate = Estimate(observe(np.column_stack([plus, per_axis - plus]), operators))
            losses[row, run] = infidelity(estimate.bloch, state)
    return photons, losses.mean(axis=1)


def compare(rate_hz, move_s, curve):
    rng = rng_for(rate_hz, move_s)
    bench = ideal_bench(rate_hz=rate_hz, move_seconds=move_s, speed_deg_s=1e12)
    results = [
        simulate(bench, state=state_of_radius(rng, RADIUS), seed=seed, target_infidelity=TARGET).result
        for seed in rng.integers(2**31, size=RUNS).tolist()
    ]
    losses = [result.true_infidelity for result in results]
    seconds = np.mean([result.run.seconds for result in results])
    photons, xyz_losses = curve
    xyz_photons = np.exp(np.interp(-np.log(np.mean(losses)), -np.log(xyz_losses), np.log(photons)))
    xyz_seconds = 3 * move_s + xyz_photons / rate_hz
    settings = np.mean([result.run.settings for result in results])
    figures = f"{settings:.1f}", f"{seconds:.3g}", f"{xyz_seconds:.3g}", f"{xyz_seconds / seconds:.2f}"
    return f"{rate_hz:,.0f}", move_s, mean_and_error(np.multiply(losses, 1e4), ".2f"), *figures


def pairs_on_slow_mounts(seed):
    """Reach 2e-3 on two ideal arms of Thorlabs K10CR1 mounts, with one detector each and 5,000 pairs/s."""
    arms = [
        {plate: {"driver": "apt", "stage": "K10CR1", "port": f"{plate}{arm}"} for plate in ("qwp", "hwp")}
        | {"transmitted": arm}
        for arm in (1, 2)
    ]
    keys = {
        "ideal_optics": True,
        "arm": arms,
        "counter": {"driver": "abacus", "port": "counter", "window_ns": 10.0},
        "simulation": {"rate_hz": 5000.0, "heralding_efficiency": 0.2},
    }
    run = simulate(load_bench(keys), state="phi+:0.98", target_infidelity=2e-3, seed=seed)
    return run.result.run.seconds, run.trials["move_s"].sum(), 1e3 * run.result.true_infidelity


if __name__ == "__main__":
    cases = itertools.product(RATES_HZ, MOVES_S, [xyz_curve(np.random.default_rng(3))])
    print_table(
        ("Photons/s", "Move (s)", "True infidelity × 10⁴", "Settings", "Time (s)", "XYZ (s)", "Times faster"),
        on_all_cores(compare, cases),
    )
    figures = np.transpose(list(on_all_cores(pairs_on_slow_mounts, zip(range(20)))))
    headings = "Pairs on slow mounts: time (s)", "Moving (s)", "True infidelity × 10³"
    print_table(headings, [[mean_and_error(each) for each in figures]])

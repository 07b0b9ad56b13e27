"""Time on the bench to reach an infidelity of 1e-4 at |s| = 0.99: the default run against XYZ.

XYZ gets every advantage: just three moves, and exactly the photons with which its true mean infidelity
equals the adaptive runs'. Times are on the simulator's clock.
"""

import numpy as np
from common import ideal_bench, mean_and_error, print_table, state_of_radius

from labctl.base.pauli import port_operators
from labctl.experiments.tomography import simulate
from labctl.inference.estimate import Estimate
from labctl.inference.losses import infidelity
from labctl.inference.observations import observe

TARGET, RADIUS, RUNS = 1e-4, 0.99, 300
RATES_HZ = (1e2, 2e3, 1e4, 1e5, 1e6)
MOVES_S = (0.1, 0.2, 0.4, 1.5, 6.0)


def xyz_curve(rng):
    """Return photon numbers, and XYZ's mean infidelity at each."""
    photons = np.geomspace(3e4, 3e6, 7)
    operators = port_operators(np.eye(3))
    losses = np.empty((len(photons), 20_000))
    for row, per_axis in enumerate((photons / 3).astype(int)):
        for run in range(losses.shape[1]):
            state = state_of_radius(rng, RADIUS)
            plus = rng.binomial(per_axis, (1 + state) / 2)
            estimate = Estimate(observe(np.column_stack([plus, per_axis - plus]), operators))
            losses[row, run] = infidelity(estimate.bloch, state)
    return photons, losses.mean(axis=1)


def compare(rate_hz, move_s, curve, rng):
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


if __name__ == "__main__":
    rng = np.random.default_rng(3)
    curve = xyz_curve(rng)
    print_table(
        ("Photons/s", "Move (s)", "True infidelity × 10⁴", "Settings", "Time (s)", "XYZ (s)", "Times faster"),
        (compare(rate_hz, move_s, curve, rng) for rate_hz in RATES_HZ for move_s in MOVES_S),
    )
    print("Targets: at least 4 times faster at 2,000/s and 0.4 s; nowhere under 0.87 (15 % slower).")

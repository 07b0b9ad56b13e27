"""Time on the bench to reach a precision, beside the last release. Times are on the simulator's clock.

Only the public interface is used, so that the same functions run under both versions.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from release import in_release

import labctl
from labctl.bench.description import Bench

RUNS, GRID_RUNS = 20, 10
RATES_HZ = (1e2, 2e3, 1e4, 1e5, 1e6)
MOVES_S = (0.1, 0.2, 0.4, 1.5, 6.0)


def k10cr1_bench():
    """Two arms of Thorlabs K10CR1 mounts with one detector each, and 5,000 pairs/s."""
    arms = [
        {plate: {"driver": "apt", "stage": "K10CR1", "port": f"{plate}{arm}"} for plate in ("qwp", "hwp")}
        | {"transmitted": arm + 1}
        for arm in range(2)
    ]
    return {
        "arm": arms,
        "counter": {"driver": "abacus", "port": "counter", "window_ns": 10.0},
        "simulation": {"rate_hz": 5000.0, "heralding_efficiency": 0.2},
    }


def measured(bench, states, target):
    """Return the time, the time spent moving, the settings and the true infidelity of a run on each state."""
    rows = []
    if "ideal_optics" in Bench.model_fields:  # the last release always takes them to be
        bench = bench | {"ideal_optics": True}
    with tempfile.TemporaryDirectory() as folder:
        for seed, state in enumerate(states):
            out = Path(folder, str(seed))
            result = labctl.run(
                bench, dry_run=True, state=state, target_infidelity=target, seed=seed, out=out, progress=False
            )
            moving_s = float(labctl.load(out).trials["move_s"].sum())
            rows.append((result.run.seconds, moving_s, result.run.settings, result.true_infidelity))
    return rows


def grid_seconds(runs):
    """Return the mean time to an infidelity of 1e-4 at |s| = 0.99, where all moves take the same time."""
    states = np.random.default_rng(1).standard_normal((runs, 3))
    states *= 0.99 / np.linalg.norm(states, axis=1, keepdims=True)
    arm = {plate: {"driver": "elliptec", "port": plate} for plate in ("qwp", "hwp")}
    bench = {
        "arm": [arm | {"transmitted": 3, "reflected": 4}],
        "counter": {"driver": "tdc1", "port": "counter"},
    }
    cells = []
    for rate_hz, move_s in itertools.product(RATES_HZ, MOVES_S):
        bench["simulation"] = {"rate_hz": rate_hz, "move_seconds": move_s, "speed_deg_s": 1e12}
        cells.append(float(np.mean(measured(bench, states, 1e-4), axis=0)[0]))
    return cells


def slow_rows():
    from common import mean_and_error, turned_bell_state

    rng = np.random.default_rng(1)
    turned = [(turned_bell_state(rng) * 0.98 / 0.99).tolist() for _ in range(RUNS // 5)]
    for name, states in (("Φ+", ["phi+:0.98"] * RUNS), ("Random frames", turned)):
        arguments = k10cr1_bench(), states, 2e-3
        for version, rows in (("0.2", in_release(measured, *arguments)), ("Now", measured(*arguments))):
            seconds, moving_s, settings, losses = np.transpose(rows)
            figures = mean_and_error(seconds, ".1f"), f"{moving_s.mean():.1f}", f"{settings.mean():.1f}"
            yield name, version, len(rows), *figures, mean_and_error(1e3 * losses, ".2f")


if __name__ == "__main__":
    from common import print_table

    headings = ("State", "Version", "Runs", "Time (s)", "Moving (s)", "Settings", "True infidelity × 10³")
    print_table(headings, slow_rows())
    ratios = np.divide(grid_seconds(GRID_RUNS), in_release(grid_seconds, GRID_RUNS)).reshape(
        len(RATES_HZ), -1
    )
    print("The time now, over the release's:")
    print_table(
        ("Photons/s", *(f"{move_s:g} s a move" for move_s in MOVES_S)),
        (
            (f"{rate_hz:,.0f}", *(f"{each:.3f}" for each in row))
            for rate_hz, row in zip(RATES_HZ, ratios, strict=True)
        ),
    )

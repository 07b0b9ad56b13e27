"""Whole dry runs of bell and scan: how often intervals hold the truth, and S falsely violates."""

import argparse

import numpy as np

from benchmarks.common import ideal_bench, on_all_cores, print_table
from labctl.base.states import parse_state
from labctl.designs.urs import random_axes
from labctl.experiments.bell import BellTest
from labctl.experiments.scan import FringeScan
from labctl.experiments.tomography import simulate
from labctl.lab import session
from labctl.lab.planning import plan

SOURCE = {"rate_hz": 20_000, "heralding_efficiency": 0.2, "move_seconds": 0.4}
UNEQUAL = {"arm": [{"efficiency_ratio": 0.7}, {"efficiency_ratio": 0.6}]}
SWINGING = {"brightness_drift": 0.1, "brightness_period_s": 7.3}


def with_window(bench, window_ns):
    """The window and the pump are known, or the intervals would rightly be wider."""
    counter = bench.counter.model_copy(update={"window_ns": window_ns, "window_std_ns": 0.0})
    return bench.model_copy(update={"counter": counter, "pump_rate_hz": 0.0})


def measure(experiment, bench, seed, **options):
    return session.in_memory(experiment, plan(experiment, bench, dry_run=True, seed=seed, **options))


def s_covered(bench, seed, **options):
    found = measure(BellTest, bench, seed, state="phi+:0.95", **options).corrected.s
    return [found.low <= 0.95 * 8**0.5 <= found.high]


def visibility_covered(bench, seed, **options):
    state = "phi+:0.95" if len(bench.arm) == 2 else 0.95 * parse_state("D", 1)
    fringes = measure(FringeScan, bench, seed, state=state, step_deg=20, **options).fringes
    found = [(fringe.corrected or fringe.raw).visibility for fringe in fringes]
    return [each.low <= 0.95 <= each.high for each in found]


def product_violates(bench, seed):
    """Pure product states lie right on the bound, S = 2, at their best settings."""
    rng = np.random.default_rng(seed)
    state = np.kron(*(np.append(1.0, random_axes(rng)) for _ in range(2)))[1:]
    earlier = simulate(bench, state=state, photons=2000, seed=seed).result
    result = measure(BellTest, bench, seed + 10**6, state=state, source=earlier, dwell=0.1)
    return [result.violates]


FOUR, TWO = ideal_bench(2, **SOURCE, **UNEQUAL), ideal_bench(2, 1, **SOURCE)
TWO_SWINGING = ideal_bench(2, 1, **SOURCE, **SWINGING)
CASES = {
    "S covered": [
        ("Four unequal detectors", s_covered, FOUR, {"dwell": 0.2}),
        ("Two detectors, 5 % accidentals", s_covered, with_window(TWO, 100.0), {"dwell": 0.2}),
        ("Two detectors, brightness swinging by ±10 %", s_covered, TWO_SWINGING, {}),
    ],
    "Visibility covered": [
        (
            "Pairs, two detectors, 5 % accidentals",
            visibility_covered,
            with_window(TWO, 100.0),
            {"dwell": 0.2},
        ),
        ("Pairs, brightness swinging by ±10 %", visibility_covered, TWO_SWINGING, {}),
        ("One photon, one detector", visibility_covered, ideal_bench(1, 1, **SOURCE), {"dwell": 0.1}),
    ],
    "Reported to violate": [("Product states, four unequal detectors", product_violates, FOUR, {})],
}


def row(kind, index, runs):
    (name, outcomes, bench, options), found = CASES[kind][index], []
    while len(found) < runs:
        found += outcomes(bench, len(found), **options)
    share = np.mean(found)
    return (
        kind,
        name,
        len(found),
        f"{100 * share:.1f} ± {100 * np.sqrt(share * (1 - share) / len(found)):.1f}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    runs = parser.parse_args().runs
    cases = [(kind, index, runs) for kind in CASES for index in range(len(CASES[kind]))]
    print_table(("Figure", "Bench", "Results", "Share (%)"), on_all_cores(row, cases))

"""The processor time of choosing a setting, and of a final result.

Learning is taking in a setting's trials, with any new fit. A result includes its intervals and tests.
"""

import argparse
import time
from unittest.mock import patch

import numpy as np

from benchmarks.common import ideal_bench, print_table, state_of_radius
from benchmarks.flawed_benches import ordinary_arm
from labctl.experiments.tomography import simulate
from labctl.experiments.tomography.experiment import Tomography

TIMING = {"rate_hz": 10_000.0, "move_seconds": 0.4, "speed_deg_s": 1e12}


def timed(method, times_s):
    def wrapper(*arguments):
        began_s = time.process_time()
        try:
            return method(*arguments)
        finally:
            times_s.append(time.process_time() - began_s)

    return wrapper


def median_times_ms(arms, flawed, runs):
    """Return the times of choosing and learning a setting, and of the result. One run loads the kernels."""
    rng, rows = np.random.default_rng(1), []
    for seed in range(runs + 1):
        flaws = {"arm": [ordinary_arm(rng) for _ in range(arms)]} if flawed else {}
        state = state_of_radius(rng, 0.99) if arms == 1 else "phi+:0.98"
        choices_s, lessons_s, results_s = [], [], []
        with (
            patch.object(Tomography, "next_step", timed(Tomography.next_step, choices_s)),
            patch.object(Tomography, "learn", timed(Tomography.learn, lessons_s)),
            patch.object(Tomography, "analyse", staticmethod(timed(Tomography.analyse, results_s))),
        ):
            result = simulate(ideal_bench(arms, **flaws, **TIMING), state=state, seed=seed).result
        timed(result.to_dict, results_s)()
        rows.append((*np.divide([sum(choices_s), sum(lessons_s)], result.run.settings), sum(results_s)))
    return (1e3 * np.median(rows[1:], axis=0)).tolist()


def row(arms, flawed, runs):
    times_ms = (f"{each:.3g}" for each in median_times_ms(arms, flawed, runs))
    return ("One photon", "Pairs")[arms - 1], "Ordinary" if flawed else "Ideal", *times_ms


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    print_table(
        ("State", "Optics", "Choosing (ms)", "Learning (ms)", "A result (ms)"),
        (row(arms, flawed, runs) for arms in (1, 2) for flawed in (False, True)),
    )

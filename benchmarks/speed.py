"""The cost of a trial: ask + tell against plain NumPy, and against the length of the run."""

import time

import numpy as np

from benchmarks.baseline import PlainTomograph
from benchmarks.common import bures_state, print_table
from labctl import Tomograph

ROUNDS = 7


def seconds_per_trial(new_tomograph, photons, runs, rng):
    """Time ask and tell alone: record a run, then replay its outcomes with nothing else in the loop."""
    total_s = 0.0
    for _ in range(runs):
        state, tomograph, outcomes = bures_state(rng), new_tomograph(), []
        for chance in rng.random(photons).tolist():
            axis = tomograph.ask()
            plus = int(chance < (1 + axis @ state) / 2)
            tomograph.tell(axis, plus, 1 - plus)
            outcomes.append((plus, 1 - plus))
        began_s = time.process_time()
        tomograph = new_tomograph()
        for plus, minus in outcomes:
            tomograph.tell(tomograph.ask(), plus, minus)
        total_s += time.process_time() - began_s
    return total_s / (runs * photons)


if __name__ == "__main__":
    rng = np.random.default_rng(5)
    seconds_per_trial(Tomograph, 100, 1, rng)
    cases = ((PlainTomograph, 10**3, 2), (Tomograph, 10**3, 40), (Tomograph, 10**5, 1))
    rounds = [[seconds_per_trial(*case, rng) for case in cases] for _ in range(ROUNDS)]
    plain, short, long = 1e6 * np.median(rounds, axis=0)
    print_table(
        ("Ask + tell", "µs a trial", "Ratio"),
        [
            ("Plain NumPy, 10³ trials", f"{plain:.0f}", ""),
            ("labctl, 10³ trials", f"{short:.1f}", f"{plain / short:.0f} times faster"),
            ("labctl, 10⁵ trials", f"{long:.1f}", f"{long / short:.2f} of the cost at 10³"),
        ],
    )

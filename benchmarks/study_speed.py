"""A study's speed against plain NumPy, its gain from a second core, and its memory against the runs.

All trajectories are AIF on Bures states, with 1,000 single photons and the exact estimate at the end.
"""

import statistics
import time
import tracemalloc

import numpy as np

import labctl
from benchmarks import baseline
from benchmarks.common import print_table
from labctl.studies.ensembles import parse_ensemble

PHOTONS, ROUNDS = 1000, 5


def study(runs, workers, photons=PHOTONS):
    labctl.study(design="aif", photons=[photons], runs=runs, workers=workers, progress=False)


def plain(runs):
    rng = np.random.default_rng(0)
    for state in parse_ensemble("bures", 1).draw(rng, runs):
        baseline.trajectory(state, PHOTONS, rng)


def per_second(clock, work, runs, *arguments):
    began = clock()
    work(runs, *arguments)
    return runs / (clock() - began)


def peak_megabytes(runs, workers):
    """Return the most that this process allocates at once; with one worker it does all the work itself."""
    tracemalloc.start()
    study(runs, workers, photons=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def rows():
    study(2, 2)
    rounds = [
        (per_second(time.process_time, study, 1000, 1), per_second(time.process_time, plain, 8))
        for _ in range(ROUNDS)
    ]
    ours, theirs = map(statistics.median, zip(*rounds, strict=True))
    yield (
        "Trajectories/s on a core: labctl, NumPy",
        f"{ours:.0f}, {theirs:.1f}",
        f"{ours / theirs:.0f}",
    )
    rounds = [[per_second(time.perf_counter, study, 40_000, cores) for cores in (2, 1)] for _ in range(3)]
    two, one = map(statistics.median, zip(*rounds, strict=True))
    yield "Trajectories/s with start-up: two cores, one", f"{two:.0f}, {one:.0f}", f"{two / one:.2f}"
    for workers in (1, 2):
        many, few = (peak_megabytes(runs, workers) for runs in (100_000, 10_000))
        figures = f"{many:.2f}, {few:.2f}", f"{many / few:.2f}"
        yield f"Peak MB with {workers} worker(s): 10⁵ runs, 10⁴", *figures


if __name__ == "__main__":
    print_table(("Measure", "Figures", "Ratio"), rows())

"""Photons times mean infidelity, for one photon (the limit is 9/4) and for pairs."""

import numpy as np
from common import (
    bures_state,
    full_rank_pair,
    ideal_bench,
    mean_and_error,
    print_table,
    state_of_radius,
    turned_bell_state,
)

from labctl import Tomograph, infidelity
from labctl.experiments.tomography import simulate


def pure_state(rng):
    return state_of_radius(rng, 1.0)


def single_photons(design, runs, target, photons=1000):
    rng, losses = np.random.default_rng(1), []
    for seed in range(runs):
        state, tomograph = bures_state(rng), Tomograph(design, seed=seed)
        for chance in rng.random(photons).tolist():
            axis = tomograph.ask()
            plus = int(chance < (1 + axis @ state) / 2)
            tomograph.tell(axis, plus, 1 - plus)
        losses.append(photons * infidelity(tomograph.estimate().bloch, state))
    return "Bures, one photon a trial", design, f"{photons:,}", runs, mean_and_error(losses), photons, target


def whole_runs(label, draw_state, design, photons, runs, target="", detectors=2):
    """Go through the real loop. Moves take no time, which makes the planner use the most settings."""
    rng = np.random.default_rng(2)
    states = [draw_state(rng) for _ in range(runs)]
    bench = ideal_bench(1 if len(states[0]) == 3 else 2, detectors, move_seconds=0.0, speed_deg_s=1e12)
    results = [
        simulate(bench, state=state, design=design, photons=photons, seed=seed).result
        for seed, state in enumerate(states)
    ]
    losses = [result.photons * result.true_infidelity for result in results]
    settings = max(result.run.settings for result in results)
    return label, design, f"{photons:,}", runs, mean_and_error(losses), settings, target


def rows():
    yield single_photons("aif", 8000, "≤ 2.45")
    yield whole_runs("Bures", bures_state, "aif", 10**6, 4000, "≤ 2.5 in ≤ 60 settings")
    yield whole_runs("Bures", bures_state, "xyz", 10**6, 4000)
    yield whole_runs("Pure", pure_state, "aif", 10**6, 1000)
    yield whole_runs("Pure", pure_state, "xyz", 10**6, 1000)
    yield whole_runs("Bures, one detector", bures_state, "aif", 10**6, 500, detectors=1)
    yield whole_runs("Bures, one detector", bures_state, "xyz", 10**6, 500, detectors=1)
    for photons in (10**5, 10**6):
        yield whole_runs("Bell, V = 0.99", turned_bell_state, "aif", photons, 200, "≤ 45 in ≤ 100 settings")
        yield whole_runs("Bell, V = 0.99", turned_bell_state, "xyz", photons, 200)
    yield whole_runs("Full-rank pairs", full_rank_pair, "aif", 10**5, 200, "≤ xyz")
    yield whole_runs("Full-rank pairs", full_rank_pair, "xyz", 10**5, 200)


if __name__ == "__main__":
    print_table(("States", "Design", "N", "Runs", "N × infidelity", "Most settings", "Target"), rows())

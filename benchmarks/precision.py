"""Photons times mean infidelity, for one photon (the limit is 9/4) and for pairs."""

import itertools

import numpy as np

from benchmarks.common import (
    bures_state,
    full_rank_pair,
    ideal_bench,
    mean_and_error,
    on_all_cores,
    print_table,
    state_of_radius,
    turned_bell_state,
)
from labctl import Tomograph, infidelity
from labctl.experiments.tomography import simulate


def pure_state(rng):
    return state_of_radius(rng, 1.0)


def single_photons(runs=4000, photons=1000):
    rng, losses = np.random.default_rng(1), []
    for seed in range(runs):
        state, tomograph = bures_state(rng), Tomograph(seed=seed)
        for chance in rng.random(photons).tolist():
            axis = tomograph.ask()
            plus = int(chance < (1 + axis @ state) / 2)
            tomograph.tell(axis, plus, 1 - plus)
        losses.append(photons * infidelity(tomograph.estimate().bloch, state))
    return "Bures, a new axis for each photon", f"{photons:,}", runs, mean_and_error(losses), "", ""


def whole_runs(label, draw_state, photons, runs, detectors):
    """Go through the real loop. Moves take no time, which makes the planner use the most settings."""
    rng = np.random.default_rng(2)
    states = [draw_state(rng) for _ in range(runs)]
    bench = ideal_bench(1 if len(states[0]) == 3 else 2, detectors, move_seconds=0.0, speed_deg_s=1e12)

    def measured(design, seed):
        result = simulate(bench, state=states[seed], design=design, photons=photons, seed=seed).result
        return result.photons * result.true_infidelity, result.run.settings

    (losses, settings), (xyz_losses, _) = (
        np.transpose([measured(design, seed) for seed in range(runs)]) for design in ("aif", "xyz")
    )
    return (
        label,
        f"{photons:,}",
        runs,
        mean_and_error(losses),
        f"{settings.max():.0f}",
        mean_and_error(xyz_losses),
    )


CASES = [
    ("Bures", bures_state, 10**6, 2000, 2),
    ("Pure", pure_state, 10**6, 500, 2),
    ("Bures, one detector", bures_state, 10**6, 300, 1),
    ("Bell pairs of visibility 0.99", turned_bell_state, 10**6, 100, 2),
    ("Random pairs of full rank", full_rank_pair, 10**5, 100, 2),
]

if __name__ == "__main__":
    rows = itertools.chain([single_photons()], on_all_cores(whole_runs, CASES))
    print_table(("States", "N", "Runs", "`aif`", "Most settings", "`xyz`"), rows)

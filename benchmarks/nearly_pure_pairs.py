"""How often 95 % intervals hold the truth for tables of pairs whose small eigenvalues may be zero.

Each table has the 36 usual settings. Each photon is turned a little, so that the fidelity is not just 1.
"""

import argparse
import itertools

import numpy as np
from scipy.linalg import expm
from scipy.stats import unitary_group

from benchmarks.common import on_all_cores, print_table, rng_for
from benchmarks.intervals import inside, share
from benchmarks.poor_fits import faulty_table
from labctl import Estimate
from labctl.base.pauli import PAULI, bloch_from_rho
from labctl.inference.merits import fidelity_to, reported_merits

BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
STATES = {
    "Pure": BELL,
    "Visibility 0.99": 0.99 * BELL + 0.01 * np.eye(4) / 4,
    "Dephased by 4 %": 0.96 * BELL + 0.04 * np.diag(BELL.diagonal()),
}
TURN_RAD = 0.12
"""About each axis of each photon's Poincaré sphere, rms."""


def turned(rho, first, second):
    return np.kron(first, second) @ rho @ np.kron(first, second).conj().T


def hits(rho, random_frames, pairs_per_setting, rng):
    slips = expm(0.5j * np.tensordot(rng.normal(0, TURN_RAD, (2, 3)), PAULI[1:], 1))
    frames = unitary_group.rvs(2, size=2, random_state=rng) if random_frames else [np.eye(2)] * 2
    state, target = (bloch_from_rho(turned(each, *frames)) for each in (turned(rho, *slips), BELL))
    estimate = Estimate(faulty_table("Pairs, 36 × 1", "", state, rng, pairs_per_setting))
    merits = fidelity_to(target), *(reported_merits(2)[name] for name in ("purity", "concurrence"))
    return [inside(estimate.merit(merit), merit.function(state)) for merit in merits]


def row(name, random_frames, runs):
    columns, rng = [], rng_for(name, random_frames)
    for pairs_per_setting in 1000, 30_000:
        held = [hits(STATES[name], random_frames, pairs_per_setting, rng) for _ in range(runs)]
        columns.append(" / ".join(map(share, np.transpose(held))))
    return name, "Random" if random_frames else "The lab's", *columns


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=50)
    cases = itertools.product(STATES, (False, True), [parser.parse_args().runs])
    print("Percent of intervals that hold the fidelity / the purity / the concurrence.\n")
    print_table(("State", "Frames", "1,000 pairs a setting", "30,000"), on_all_cores(row, cases))

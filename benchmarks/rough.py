"""Precision and error bars on random rough benches, each calibrated with 10⁷ photons of H light."""

import argparse
from typing import NamedTuple

import numpy as np
from common import (
    ideal_bench,
    mean_and_error,
    print_table,
    state_of_radius,
    turned_bell_state,
    use_fewer_draws,
)
from flawed_benches import rough_arm
from intervals import MOVE_S, RATE_HZ, inside, share

from labctl import calibrate, infidelity
from labctl.experiments.tomography import simulate
from labctl.inference import quantities

CALIBRATION_PHOTONS = 10**7
RUN_PHOTONS = 10**5, 10**6
RADIUS = 0.99


class Kind(NamedTuple):
    """A kind of rough bench. The last three fields are flaws beyond the usual four."""

    arms: int = 1
    detectors: int = 2
    harmonic: int = 0
    """The order of a further error of 0.1° in each mount's angle."""
    creep_deg: float = 0.0
    """How far one mount's zero moves in the time that a calibration counts. It goes on during the run."""
    backlash_deg: float = 0.0


KINDS = {
    "two": ("Two detectors", Kind()),
    "one": ("One detector", Kind(detectors=1)),
    "pairs": ("Pairs", Kind(arms=2)),
    "learnt": ("With 0.2° of backlash and a 5th harmonic", Kind(harmonic=5, backlash_deg=0.2)),
    "harmonic": ("With an 11th harmonic", Kind(harmonic=11)),
    "slow-creep": ("With a zero that creeps by 0.05°", Kind(creep_deg=0.05)),
    "creep": ("With a zero that creeps by 0.2°", Kind(creep_deg=0.2)),
    "lone-creep": ("One detector, and a creep of 0.2°", Kind(detectors=1, creep_deg=0.2)),
    "lone-pairs": ("Pairs, one detector an arm", Kind(arms=2, detectors=1)),
    "lone-slow-creep": ("One detector, and a creep of 0.05°", Kind(detectors=1, creep_deg=0.05)),
    "lone-harmonic": ("One detector, and an 11th harmonic", Kind(detectors=1, harmonic=11)),
    "fine": ("With a 29th harmonic", Kind(harmonic=29)),
    "lone-fine": ("One detector, and a 29th harmonic", Kind(detectors=1, harmonic=29)),
}


def calibrated_bench(kind, rng):
    """Return a bench as it is just after its calibration, and that calibration."""
    arms = [rough_arm(rng, kind.harmonic) for _ in range(kind.arms)]
    creeping = arms[0][rng.choice(["qwp", "hwp"])]
    creeping["zero_creep_deg_s"] = kind.creep_deg * RATE_HZ / CALIBRATION_PHOTONS

    def bench():
        timing = {"rate_hz": RATE_HZ, "move_seconds": MOVE_S, "speed_deg_s": 1e12}
        flaws = {"landing_scatter_deg": 0.03, "flicker": 0.02, "backlash_deg": kind.backlash_deg}
        return ideal_bench(kind.arms, kind.detectors, arm=arms, **timing, **flaws)

    seed = int(rng.integers(2**31))
    found = calibrate(
        bench(), "H" * kind.arms, photons=CALIBRATION_PHOTONS, input_extinction=1e5, dry_run=True, seed=seed
    )
    creeping["zero_error_deg"] += creeping["zero_creep_deg_s"] * found.seconds
    return bench(), found.calibration


def one_run(bench, calibration, photons, rng):
    """Return N × the true and the expected infidelity, which intervals hold the truth, and any warning."""
    one = len(bench.arm) == 1
    state = state_of_radius(rng, RADIUS) if one else turned_bell_state(rng)
    seed = int(rng.integers(2**31))
    result = simulate(bench, state=state, seed=seed, photons=photons, calibration=calibration).result
    target = state_of_radius(rng, 1.0) if one else state / 0.99
    return (
        photons * result.true_infidelity,
        photons * result.expected_infidelity,
        np.mean(np.abs(result.bloch - state) <= 1.96 * result.bloch_std),
        inside(result.estimate.fidelity(target), 1 - infidelity(state, target)),
        inside(result.quantities["purity"], quantities.purity(state)),
        bool(result.warnings),
    )


def rows(name, benches, runs):
    """Yield a row for each number of photons. Errors are those of the means over benches."""
    (title, kind), figures = KINDS[name], []
    for number in range(benches):
        rng = np.random.default_rng([list(KINDS).index(name), number])
        bench, calibration = calibrated_bench(kind, rng)
        figures.append([[one_run(bench, calibration, n, rng) for _ in range(runs)] for n in RUN_PHOTONS])
    for photons, columns in zip(RUN_PHOTONS, np.transpose(figures, (1, 3, 0, 2)), strict=True):
        true, expected, bloch, fidelity, purity, warned = columns
        yield (
            *(title, f"{photons:,}", f"{benches} × {runs}"),
            *(mean_and_error(true.mean(axis=1)), f"{expected.mean():.3g}"),
            mean_and_error(100 * bloch.mean(axis=1), ".1f"),
            *map(share, (fidelity, purity, warned, np.maximum(bloch, warned))),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=f"any of {', '.join(KINDS)}")
    parser.add_argument("--benches", type=int, default=100)
    parser.add_argument("--runs", type=int, default=2, help="on each bench, for each number of photons")
    arguments = parser.parse_args()
    use_fewer_draws()
    print("Targets with two detectors: N × infidelity of at most 3.2 at 10⁵ photons, and 10 at 10⁶.")
    print("In percent: coverage 93 to 97, for pairs 93 or more. With further flaws, 90 cover or warn.\n")
    losses = "N × infidelity", "As the run expects"
    shares = "Bloch ± 1.96 σ", "Fidelity", "Purity", "Warnings", "Bloch covered, or a warning"
    print_table(
        ("Bench", "N", "Benches × runs", *losses, *shares),
        (row for name in arguments.kinds for row in rows(name, arguments.benches, arguments.runs)),
    )

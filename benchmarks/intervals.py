"""How often 95 % intervals hold the truth on an ideal bench, and how often the fit's tests raise an alarm."""

import numpy as np

from benchmarks.common import ideal_bench, on_all_cores, print_table, rng_for, state_of_radius
from labctl import infidelity
from labctl.base.pauli import bloch_from_rho, rho_from_bloch
from labctl.experiments.tomography import simulate
from labctl.inference import quantities
from labctl.inference.merits import reported_merits
from labctl.studies.ensembles import parse_ensemble

PHOTONS, RADII = 100_000, (0.5, 0.99, 1.0)
RATE_HZ, MOVE_S, TURN_DEG = 10_000.0, 0.4, 5.0
PAIRS = {"Full rank": "euclid", "Bell, V = 0.99": "rotated:phi+:0.99", "Bell, pure": "rotated:phi+"}
PAIR_FIGURES = "purity", "concurrence", "negativity", "entropy", "chsh"


def bench_with(arms=1, **simulation):
    return ideal_bench(arms, rate_hz=RATE_HZ, move_seconds=MOVE_S, speed_deg_s=1e12, **simulation)


def inside(quantity, truth):
    return quantity.low - 1e-7 <= truth <= quantity.high + 1e-7


def share(hits):
    return f"{100 * np.mean(hits):.1f}"


def one_photon(radius, runs=1000):
    bench, hits, rng = bench_with(), [], rng_for("one photon", radius)
    for seed in rng.integers(2**31, size=runs).tolist():
        state, target = state_of_radius(rng, radius), state_of_radius(rng, 1.0)
        result = simulate(bench, state=state, seed=seed, photons=PHOTONS).result
        aligned = state / radius
        hits.append(
            (
                np.mean(np.abs(result.bloch - state) <= 1.96 * result.bloch_std),
                inside(result.estimate.fidelity(target), 1 - infidelity(state, target)),
                inside(result.estimate.fidelity(aligned), (1 + radius) / 2),
                inside(result.quantities["purity"], quantities.purity(state)),
                bool(result.warnings),
            )
        )
    return radius, runs, *map(share, np.transpose(hits))


def pairs(label, runs=100):
    bench, merits, hits, rng = bench_with(arms=2), reported_merits(2), [], rng_for(label)
    for state in parse_ensemble(PAIRS[label], 2).draw(rng, runs):
        result = simulate(bench, state=state, seed=int(rng.integers(2**31)), photons=PHOTONS).result
        components = np.mean(np.abs(result.bloch - state) <= 1.96 * result.bloch_std)
        held = [inside(result.quantities[name], merits[name].function(state)) for name in PAIR_FIGURES]
        leading = np.linalg.eigh(rho_from_bloch(state))[1][:, -1]
        nearest = bloch_from_rho(np.outer(leading, leading.conj()))
        fidelity = inside(result.estimate.fidelity(nearest), 1 - infidelity(state, nearest))
        hits.append((components, fidelity, *held, bool(result.warnings)))
    return label, runs, *map(share, np.transpose(hits))


def turning(radius, runs=500):
    """Turn the Bloch vector steadily through 5° between the start and the end of the run."""
    seconds = np.mean([simulate(bench_with(), seed=n, photons=PHOTONS).result.run.seconds for n in range(50)])
    alarms, rng = [], rng_for("turning", radius)
    for seed in rng.integers(2**31, size=runs).tolist():
        state = state_of_radius(rng, radius)
        axis = np.cross(state, rng.standard_normal(3)).tolist()
        bench = bench_with(state_drift_deg_s=float(TURN_DEG / seconds), state_drift_axis=axis)
        alarms.append(bool(simulate(bench, state=state, seed=seed, photons=PHOTONS).result.warnings))
    return radius, runs, share(alarms)


if __name__ == "__main__":
    print("Percent of runs.\n")
    headings = "Bloch ± 1.96 σ", "Fidelity, any target", "Fidelity, aligned", "Purity", "Warnings"
    print_table(("Radius", "Runs", *headings), on_all_cores(one_photon, zip(RADII)))
    print_table(("Radius, turning 5°", "Runs", "Warnings"), on_all_cores(turning, zip(RADII)))
    headings = "Bloch ± 1.96 σ", "Fidelity, nearest pure state", *PAIR_FIGURES, "Warnings"
    print_table(("Pairs", "Runs", *headings), on_all_cores(pairs, zip(PAIRS)))

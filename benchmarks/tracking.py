"""How closely `track` follows a wandering state, beside repeated XYZ tomography at its best dwell.

Both count on the same simulated fibres. The infidelity is that of the latest estimate to the simulator's
state, averaged over all moments, those during moves included.
"""

import argparse
import time

import numpy as np

from benchmarks.common import ideal_bench, mean_and_error, on_all_cores, print_table, state_of_radius
from labctl.base.arrays import Floats
from labctl.bench.description import Bench
from labctl.bench.fields import estimate_fields
from labctl.bench.pointing import mount_angles
from labctl.experiments.track.experiment import Tracking
from labctl.inference.losses import infidelity
from labctl.inference.quantities import nearest_physical
from labctl.lab import session
from labctl.lab.apparatus import Apparatus
from labctl.lab.open_bench import OpenBench
from labctl.lab.planning import plan
from labctl.records.header import Header
from labctl.records.log import open_log
from simulators.bench import SimulatedBench

SETTLED_S = 45.0
"""The averages begin here, by when XYZ at its longest dwell has an estimate."""
XYZ_DWELLS_S = (0.4, 0.8, 1.2, 1.6, 2.4, 3.2, 4.8, 6.4, 9.6, 14.4)


def fibre_bench(walk_deg_per_root_s: float) -> Bench:
    """Return a bench with 20,000 photons/s and 0.4 s a move."""
    channel = {"rotation_deg": "random", "walk_deg_per_root_s": walk_deg_per_root_s}
    return ideal_bench(rate_hz=20_000, move_seconds=0.4, speed_deg_s=1e9, channel=[channel])


def truth(simulator: SimulatedBench | None, times_s: Floats) -> Floats:
    """Return the simulated state at each time."""
    assert simulator
    return np.array([simulator.true_bloch(time_s) for time_s in times_s])


def mean_infidelity(times_s: Floats, estimates: Floats, moments_s: Floats, states: Floats) -> float:
    """Compare the states at some moments with the estimates that were the latest then."""
    latest = np.searchsorted(times_s, moments_s, side="right") - 1
    assert latest.min() >= 0
    return float(infidelity(estimates[latest], states).mean())


def repeated_xyz(header: Header, dwell_s: float, seconds: float) -> tuple[Floats, Floats]:
    """Count along x, y and z in turn. Each gate renews its component, and the vector is cut to length 1."""
    apparatus = Apparatus(OpenBench().instruments(header), header.bench, open_log())
    analysers = [arm.analyser for arm in header.bench.arm]
    bloch, times_s, estimates = np.zeros(3), [0.0], [np.zeros(3)]
    while times_s[-1] < seconds:
        axis = len(times_s) % 3
        apparatus.move(mount_angles(analysers, [np.eye(3)[axis]], apparatus.commanded))
        singles = apparatus.count(dwell_s).singles
        bloch[axis] = (singles[1] - singles[2]) / (singles[1] + singles[2])
        times_s.append(apparatus.clock.now_s())
        estimates.append(bloch.copy())
    return np.array(times_s), nearest_physical(np.array(estimates))


def one_fibre(walk_deg_per_root_s: float, seed: int, seconds: float) -> list[float]:
    """Return track's infidelity, coverage, walk and time per step, and XYZ's infidelity at each dwell."""
    state = state_of_radius(np.random.default_rng(seed), 0.99)
    header = plan(
        Tracking, fibre_bench(walk_deg_per_root_s), dry_run=True, state=state, seed=seed, seconds=seconds
    )
    bench, began_s = OpenBench(), time.process_time()
    result = session.in_memory(Tracking, header, bench=bench)
    step_ms = 1e3 * (time.process_time() - began_s) / result.trials
    trials = result.measurement.trials
    known = np.isfinite(trials["estimate_time_s"])
    times_s = trials["estimate_time_s"][known]
    estimates, stds = (
        np.stack([trials[name + end][known] for name in estimate_fields(1)], axis=1) for end in ("", "_std")
    )
    covered = abs(estimates - truth(bench.simulator, times_s)) <= 1.96 * stds
    moments_s = np.arange(SETTLED_S, seconds, 0.23)
    states = truth(bench.simulator, moments_s)
    xyz = [mean_infidelity(*repeated_xyz(header, each, seconds), moments_s, states) for each in XYZ_DWELLS_S]
    own = mean_infidelity(times_s, estimates, moments_s, states)
    return [own, covered.mean(), result.walk_deg_per_root_s, step_ms, *xyz]


def row(walk_deg_per_root_s: float, runs: int, seconds: float) -> list[str]:
    """Compare the two on many fibres."""
    own, covered, learnt, step_ms, *by_dwell = np.transpose(
        list(on_all_cores(one_fibre, [(walk_deg_per_root_s, seed, seconds) for seed in range(runs)]))
    )
    best = int(np.argmin(np.mean(by_dwell, axis=1)))
    ratio = by_dwell[best].mean() / own.mean()
    ratio_std = ratio * np.std(by_dwell[best] / by_dwell[best].mean() - own / own.mean(), ddof=1) / runs**0.5
    return [
        f"{walk_deg_per_root_s:g}",
        mean_and_error(own, ".2e"),
        f"{mean_and_error(by_dwell[best], '.2e')} at {XYZ_DWELLS_S[best]:g} s",
        f"{ratio:.1f} ± {ratio_std:.1f}",
        mean_and_error(100 * covered),
        mean_and_error(learnt),
        f"{step_ms.mean():.1f}",
    ]


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=200.0)
    arguments = parser.parse_args()
    print_table(
        ["Walk (°/√s)", "track", "XYZ at its best dwell", "Ratio", "Covered (%)", "Walk learnt", "ms a step"],
        (row(walk, arguments.runs, arguments.seconds) for walk in (0.1, 0.5)),
    )


if __name__ == "__main__":
    main()

"""Three to six photons: precision, time to choose, error bars and the cost of a whole result.

Name the parts to run, such as `coverage:4-pure-*`. Times are CPU times.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import time
from fnmatch import fnmatch
from functools import partial, reduce
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from scipy.stats import unitary_group

import labctl
from benchmarks.common import ideal_bench, mean_and_error, on_all_cores, print_table, rng_for
from benchmarks.flawed_benches import ordinary_arm
from benchmarks.real_optics import (
    CIRCULAR_DEG,
    IN_MEMORY,
    LINEAR_DEG,
    dry,
    holds,
    infidelity,
    projector,
    readings_of,
)
from labctl.experiments.tomography.route import Route

RATE_HZ, VISIBILITY = 10_000.0, 0.98
BASES = {"x": "D", "y": "R", "z": "H"}
KETS = {"x": [[1, 1], [1, -1]], "y": [[1, 1j], [1, -1j]], "z": [[2**0.5, 0], [0, 2**0.5]]}
SPIN_FLIP = np.fliplr(np.diag([-1, 1, 1, -1]))


def named_ket(name, photons):
    return np.eye(2**photons)[[0, -1] if name == "ghz" else 2 ** np.arange(photons)].sum(axis=0)


def in_random_frames(ket, rng):
    return reduce(np.kron, unitary_group.rvs(2, size=int(np.log2(len(ket))), random_state=rng)) @ ket


def with_noise(ket, visibility):
    return visibility * projector(ket) + (1 - visibility) * np.eye(len(ket)) / len(ket)


def bench_of(photons, optics, rng):
    """Return a bench whose moves take no time. Ordinary optics are not calibrated."""
    flaws = {"arm": [ordinary_arm(rng) for _ in range(photons)]} if optics == "ordinary" else {}
    bench = ideal_bench(photons, rate_hz=RATE_HZ, move_seconds=0.0, speed_deg_s=1e12, **flaws)
    return bench.model_dump(exclude_unset=True)


def pauli_settings(photons):
    return ["".join(each) for each in itertools.product(BASES, repeat=photons)]


def pauli_counts(rho, total, rng):
    """Return the counts of each port at the Pauli settings, on ideal optics."""
    settings, rows = pauli_settings(int(np.log2(len(rho)))), []
    for setting in settings:
        kets = reduce(np.kron, [np.array(KETS[basis]) / 2**0.5 for basis in setting])
        rows.append(((kets.conj() @ rho) * kets).sum(axis=1).real.clip(min=0))
    return rng.poisson(total / len(settings) * np.array(rows))


def counts_on(bench, rho, total, rng):
    """Return the same from a simulated bench."""
    settings, rows = pauli_settings(len(bench["arm"])), []
    angles_deg = LINEAR_DEG | CIRCULAR_DEG[rng.integers(2)]
    ports = list(itertools.product(*[(arm["transmitted"], arm["reflected"]) for arm in bench["arm"]]))
    with labctl.Lab(bench, state=rho, **dry(rng)) as lab:
        for setting in settings:
            lab.move(readings_of(angles_deg[BASES[basis]] for basis in setting))
            counted = lab.count(total / len(settings) / RATE_HZ).coincidences
            rows.append([counted[port] for port in ports])
    return np.array(rows)


def write_table(counts, path):
    photons = int(np.log2(counts.shape[1]))
    lines = [["basis", *map("".join, itertools.product("tr", repeat=photons))]]
    lines += [[name, *map(str, row)] for name, row in zip(pauli_settings(photons), counts, strict=True)]
    path.write_text("\n".join(map(",".join, lines)), encoding="ascii")
    return path


def first_pair_concurrence(rho):
    rest = len(rho) // 4
    pair = np.einsum("iaja->ij", rho.reshape(4, rest, 4, rest))
    roots = np.sqrt(np.abs(np.linalg.eigvals(pair @ SPIN_FLIP @ pair.conj() @ SPIN_FLIP)))
    concurrence = 2 * roots.max() - roots.sum()
    return concurrence if concurrence > 1e-6 else 0.0


def coverage_row(name, runs):
    """Each run has a GHZ or W state, in its own or in random frames, and 10⁴ to 10⁶ coincidences."""
    photons, purity, optics, job = name.split("-")
    photons, rng, scores = int(photons), rng_for(name), []
    for _ in range(runs):
        ket = named_ket(rng.choice(["ghz", "w"]), photons)
        ket = in_random_frames(ket, rng) if rng.random() < 0.5 else ket
        rho, total = (
            with_noise(ket, 1.0 if purity == "pure" else rng.uniform(0.8, 0.99)),
            10 ** rng.uniform(4, 6),
        )
        with TemporaryDirectory(dir=IN_MEMORY) as folder:
            if job == "run":
                options = {"state": rho, "photons": int(total), "out": Path(folder) / "run", **dry(rng)}
                result = labctl.run(bench_of(photons, optics, rng), target=ket, **options)
            else:
                if optics == "ideal":
                    counts = pauli_counts(rho, total, rng)
                else:
                    counts = counts_on(bench_of(photons, optics, rng), rho, total, rng)
                path = write_table(counts, Path(folder) / "counts.csv")
                result = labctl.load(path, target=ket, ideal_optics=optics == "ideal").result
        found, fidelity = result.quantities, np.vdot(projector(ket), rho).real
        truths = {"fidelity": fidelity, "fidelity_at_best_phase": fidelity, "purity": np.vdot(rho, rho).real}
        truths["concurrence_1_2"] = first_pair_concurrence(rho)
        held = [holds((found[key].low, found[key].high), truth) for key, truth in truths.items()]
        width = found["fidelity"].high - found["fidelity"].low
        scores.append(
            [*held, bool(result.warnings), width, infidelity(rho, result.rho) / result.expected_infidelity]
        )
    *shares, width, ratio = np.array(scores, dtype=float).T
    return (
        name,
        runs,
        *(f"{100 * each.mean():.0f} %" for each in shares),
        f"{np.median(width):.3f}",
        f"{ratio.mean():.2f}",
    )


def adaptive_row(name, runs, trials=None):
    """Each run has a GHZ state of visibility 0.98 in random frames, and 10⁶ coincidences."""
    photons, optics, design = name.split("-")
    rng, scaled, choices_s, choose = rng_for(name), [], [], Route.choose

    def timed(*arguments):
        began_s = time.process_time()
        axes = choose(*arguments)
        choices_s.append(time.process_time() - began_s)
        return axes

    for _ in range(runs):
        rho = with_noise(in_random_frames(named_ket("ghz", int(photons)), rng), VISIBILITY)
        with TemporaryDirectory(dir=IN_MEMORY) as folder, patch.object(Route, "choose", timed):
            options = {
                "state": rho,
                "design": design,
                "photons": 10**6,
                "trials": trials,
                "out": Path(folder) / "run",
            }
            result = labctl.run(bench_of(int(photons), optics, rng), **options, **dry(rng))
        scaled.append(result.photons * infidelity(rho, result.rho))
    loss = mean_and_error(scaled, ",.0f") if runs > 1 else f"{scaled[0]:,.0f}"
    return name, runs, loss, result.run.settings, f"{np.median(choices_s):.2g}", f"{max(choices_s):.2g}"


def cost_row(name, _runs):
    """Run `labctl analyze --json` on a table of a noisy GHZ state, with 1,000 coincidences a setting."""
    photons, rng = int(name), np.random.default_rng(0)
    rho = with_noise(named_ket("ghz", photons), VISIBILITY)
    with TemporaryDirectory() as folder:
        path = write_table(pauli_counts(rho, 1000 * 3**photons, rng), Path(folder) / "counts.csv")
        command = [sys.executable, "-m", "labctl", "analyze", path, "--target", "ghz", "--json"]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            low, high = json.load(process.stdout)["fidelity_interval"]
            usage = os.wait4(process.pid, 0)[2]
    truth = VISIBILITY + (1 - VISIBILITY) / 2**photons
    seconds, megabytes = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1000
    return name, f"{seconds:.1f}", f"{megabytes:,.0f}", f"{low:.4f} to {high:.4f}", f"{truth:.4f}"


ADAPTIVE = "Runs", "N × infidelity", "Settings", "Median choice (s)", "Longest choice (s)"
COVERAGE = "Runs", "Fidelity", "At best phase", "Purity", "Concurrence", "Warn", "Width", "Actual / expected"
KINDS = [*map("-".join, itertools.product(("pure", "noisy"), ("ideal", "ordinary")))]
PARTS = {  # the function, the runs of each row, and the headings
    "adaptive": (adaptive_row, {"3-ideal-aif": 10, "3-ideal-xyz": 10}, ADAPTIVE),
    "choices": (partial(adaptive_row, trials=95), {"3-ordinary-aif": 1, "4-ordinary-aif": 1}, ADAPTIVE),
    "coverage": (
        coverage_row,
        {f"3-{kind}-table": 50 for kind in KINDS}
        | {f"4-{kind}-table": 20 for kind in KINDS}
        | {f"3-{kind}-run": 30 if "noisy" in kind else 10 for kind in KINDS}
        | {"3-noisy-ideal-table": 400},
        COVERAGE,
    ),
    "cost": (cost_row, dict.fromkeys("3456", 1), ("Seconds", "MB", "Fidelity's interval", "Truth")),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--runs", type=int, help="in every row")
    arguments = parser.parse_args()
    for part, _, pattern in (each.partition(":") for each in arguments.parts):
        row, sizes, headings = PARTS[part]
        cases = [
            (name, arguments.runs or runs) for name, runs in sizes.items() if fnmatch(name, pattern or "*")
        ]
        print_table((part.capitalize(), *headings), on_all_cores(row, cases))

"""labctl beside other tools, in one run. The first use installs each of them into .venv-peers.

Fits start from counts on the Pauli settings and end at the state, and the states must agree. Each figure is
the median over rounds in which labctl and the peer take turns. With the numbers 3, 4 or 5 as arguments, it
compares the fits of that many photons instead, by CPU time and by likelihood.
"""

import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import labctl
from benchmarks.common import bures_state, full_rank_pair, ideal_bench, print_table, turned_bell_state
from benchmarks.many_photons import VISIBILITY, in_random_frames, named_ket, pauli_counts, with_noise
from benchmarks.peers.environments import python_of
from benchmarks.peers.timing import median_seconds
from benchmarks.speed import seconds_per_trial
from labctl.base.pauli import IDEAL_PORTS, bloch_from_rho, port_operators, setting_operators
from labctl.inference.observations import observe
from labctl.inference.products import product_operators

ROUNDS = 3
ELLIPTEC_MOVE_S = 0.3
TABLES = {3: 8, 4: 4, 5: 2}
PEERS_OF_MANY = {  # with the most photons that each is tried on, and those from which it gets one table
    "qiskit-experiments, least squares": ("qiskit", {"fitter": "cvxpy_gaussian_lstsq"}, 5, 6),
    "qiskit-experiments, linear inversion": ("qiskit", {"fitter": "linear_inversion"}, 5, 6),
    "root-tomography": ("root", {}, 4, 4),
    "Quantum-Tomography": ("kwiat", {}, 3, 3),
}


def ask_peer(peer, **job):
    script = Path(__file__).with_name("peers") / f"time_{peer}.py"
    done = subprocess.run([python_of(peer), script], input=json.dumps(job), capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{peer} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def peer_s(peer, **job):
    return ask_peer(peer, **job)["seconds"]


def ask_and_tell_s(rng):
    return seconds_per_trial(labctl.Tomograph, 1000, 20, rng)


def fits(peer, states, photons_per_setting):
    """Return the time of labctl's fit, and of the peer's."""
    arms = 1 if len(states[0]) == 3 else 2
    operators = setting_operators(list(itertools.product(np.eye(3), repeat=arms)), (IDEAL_PORTS,) * arms)
    rng = np.random.default_rng(0)
    counts = [rng.multinomial(photons_per_setting, operators @ np.append(1, state)) for state in states]
    seconds, estimates = median_seconds(lambda each: labctl.Estimate(observe(each, operators)), counts)
    theirs = ask_peer(peer, counts=np.array(counts).tolist())
    gaps = [
        np.abs(estimate.rho - real - 1j * np.array(imag)).max()
        for estimate, (real, imag) in zip(estimates, theirs["rhos"], strict=True)
    ]
    if np.median(gaps) > 0.002:
        raise SystemExit(f"{peer} and labctl found different states: {gaps}")
    return seconds, theirs["seconds"]


def journalled_trial_s(trials=20_000):
    """Time a whole `labctl.run`, set-up and final analysis included, with a new setting at every trial."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"dry_run": True, "per_trial": 1, "trials": trials, "seed": 1}
        runs = (Path(folder) / str(number) for number in itertools.count())
        return median_seconds(lambda _: labctl.run(ideal_bench(), out=next(runs), **options), [0])[0] / trials


def pair_step_s(rng):
    """Time the refit and the choice of the next setting, over the 100 settings of a run."""
    state, tomograph = np.append(1, turned_bell_state(rng)), labctl.Tomograph(arms=2, seed=0)

    def step(_):
        axes = tomograph.ask(1000)
        shares = setting_operators(axes, (IDEAL_PORTS,) * 2) @ state
        tomograph.tell_pair(axes, *rng.multinomial(1000, shares))
        if next(settings) > 9:
            tomograph.estimate()

    settings = itertools.count(1)
    return median_seconds(step, range(100))[0]


def rows(rng):
    photons = [bures_state(rng) for _ in range(300)]
    pairs = [draw(rng) for draw in (turned_bell_state, full_rank_pair) for _ in range(8)]
    contests = (
        ("One-photon fit", "root-tomography", lambda: fits("root", photons, 1000)),
        ("One-photon fit", "Quantum-Tomography", lambda: fits("kwiat", photons, 1000)),
        ("Two-photon fit", "root-tomography", lambda: fits("root", pairs, 10_000)),
        ("Two-photon fit", "Quantum-Tomography", lambda: fits("kwiat", pairs, 10_000)),
        ("Ask + tell", "QInfer", lambda: (ask_and_tell_s(rng), peer_s("qinfer", steps=100))),
        ("Trial, journalled", "bluesky", lambda: (journalled_trial_s(), peer_s("bluesky", points=300))),
        ("Trial, journalled", "QCoDeS", lambda: (journalled_trial_s(), peer_s("qcodes", points=5000))),
        ("Two-photon fit + choice", "an Elliptec move", lambda: (pair_step_s(rng), ELLIPTEC_MOVE_S)),
    )
    for task, peer, contest in contests:
        ours_ms, theirs_ms = 1e3 * np.median([contest() for _ in range(ROUNDS)], axis=0)
        yield task, peer, f"{ours_ms:.2g}", f"{theirs_ms:.3g}", f"{theirs_ms / ours_ms:,.1f}"


def rows_of_many(photons):
    """Fit noisy GHZ states with 1,000 counts a setting, of which every other is in random frames."""
    rng, ghz = np.random.default_rng(photons), named_ket("ghz", photons)
    kets = [in_random_frames(ghz, rng) if number % 2 else ghz for number in range(TABLES[photons])]
    tables = [pauli_counts(with_noise(ket, VISIBILITY), 1000 * 3**photons, rng) for ket in kets]
    axes = np.array(list(itertools.product(np.eye(3), repeat=photons))).swapaxes(0, 1)

    def fit(counts):
        return labctl.Estimate(observe(counts, product_operators([port_operators(each) for each in axes])))

    for name, (peer, job, most_photons, slow_from) in PEERS_OF_MANY.items():
        if photons > most_photons:
            continue
        own = tables[:1] if (once := photons >= slow_from) else tables
        ours_s, estimates = median_seconds(fit, own, time.process_time)
        theirs = ask_peer(peer, counts=np.array(own).tolist(), cpu_time=True, once=once, **job)
        gains = []
        for estimate, (real, imag) in zip(estimates, theirs["rhos"], strict=True):
            data, other = estimate.observations, bloch_from_rho(real + 1j * np.array(imag))
            ours, others = (
                (data.operators @ np.append(1, each))[data.counts > 0] for each in (estimate.bloch, other)
            )
            gains.append(data.counts[data.counts > 0] @ np.log(ours / others.clip(min=1e-300)))
        times = (
            f"{1e3 * ours_s:,.1f}",
            f"{1e3 * theirs['seconds']:,.0f}",
            f"{theirs['seconds'] / ours_s:,.1f}",
        )
        yield photons, name, len(own), *times, f"{min(gains):.3g}"


if __name__ == "__main__":
    times = "labctl (ms)", "Other (ms)", "Times faster"
    if sys.argv[1:]:
        many = (row for photons in sys.argv[1:] for row in rows_of_many(int(photons)))
        print_table(("Photons", "Against", "Tables", *times, "Least gain in log L"), many)
    else:
        print_table(("Task", "Against", *times), rows(np.random.default_rng(6)))

"""How soon `compensate` undoes a random fibre, beside SciPy's Nelder-Mead, and how well `--hold` keeps it so.

The plates are a QWP, a HWP and a QWP, with random zeros and with retardances up to 5° off. The true fidelity
is the simulator's. Nelder-Mead is spared the question of when to stop: it is done as soon as the plates first
stand within 0.002 of the best fidelity. Its dwell and first simplex are the best of a grid, on these fibres.

The other tables are for squeezers, paddles and cells before fixed detectors.
"""

import argparse
import itertools
import resource
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize

from benchmarks.common import ideal_bench, mean_and_error, on_all_cores, print_table
from benchmarks.flawed_benches import ordinary_arm
from labctl.base.arrays import Floats
from labctl.base.states import parse_state
from labctl.bench.description import Bench
from labctl.bench.file import load_bench
from labctl.bench.pointing import mount_angles
from labctl.experiments.compensate.experiment import Compensate
from labctl.lab import session
from labctl.lab.apparatus import Apparatus
from labctl.lab.experiment import Gate
from labctl.lab.open_bench import OpenBench
from labctl.lab.planning import plan
from labctl.records.header import Header
from labctl.records.log import open_log

TOLERANCE = 0.002
CASES = {1: ("H", 0.99), 2: ("phi+", 0.98)}
"""By the number of photons: the target, and the visibility of the source."""
DWELLS_S = {1: (0.01, 0.03, 0.1), 2: (0.03, 0.1, 0.3)}
SIMPLEXES_DEG = {1: (12.0, 20.0, 30.0, 45.0), 2: (20.0, 45.0)}
GIVE_UP_S = {1: 120.0, 2: 400.0}
FIBRE_ROWS = {
    "squeezers": ("squeezer", "HVDARL", 1, 180.0, 3.0),
    "paddles": ("paddle", "HVDARL", 1, 180.0, 10.0),
    "cells": ("retarder", "HVDARL", 1, 30.0, 10.0),
    "two-bases": ("squeezer", "HVDA", 1, 30.0, 10.0),
    "pairs": ("squeezer", "HVDA", 2, 30.0, 10.0),
}
"""The elements, each arm's detectors, the arms, the largest turn of a piece of fibre, and a time to beat."""
ROLES = [f"arm1.compensator{number}" for number in (1, 2, 3)]


def planned(
    arms: int,
    seed: int,
    off_deg: float = 5.0,
    optics: Callable | None = None,
    **options: Any,
) -> Header:
    """Return a run on a random fibre with random plates, at 20,000 photons/s and 0.4 s a move.

    The analysers are ideal, unless `optics` draws their flaws.
    """
    rng, (target, visibility) = np.random.default_rng(seed), CASES[arms]
    flaws = [
        {"zero_error_deg": rng.uniform(-90, 90), "retardance_error_deg": rng.uniform(-off_deg, off_deg)}
        for _ in ROLES
    ]
    channels = [{"rotation_deg": "random"}] * arms
    bench = ideal_bench(arms, rate_hz=20_000, move_seconds=0.4, speed_deg_s=1e9, channel=channels)
    tables = bench.model_dump(exclude_unset=True)
    tables["arm"][0]["compensator"] = [
        {"plate": plate, "driver": "elliptec", "port": port}
        for plate, port in zip(("qwp", "hwp", "qwp"), ROLES, strict=True)
    ]
    tables["ideal_optics"] = optics is None
    tables["simulation"]["arm"] = [optics(rng) if optics else {} for _ in range(arms)]
    tables["simulation"]["arm"][0]["compensator"] = flaws
    options |= {"state": f"{target}:{visibility}", "target": target, "seed": seed}
    return plan(Compensate, Bench.model_validate(tables), dry_run=True, **options)


def shortfall(bench: OpenBench, arms: int, time_s: float | None = None) -> float:
    """Return how far the true fidelity lies below that of the source itself."""
    assert bench.simulator
    target, visibility = parse_state(CASES[arms][0], arms), CASES[arms][1]
    return float((visibility * target - bench.simulator.true_bloch(time_s)) @ target / 2**arms)


def observed(look: Callable[[Gate], None]) -> type[Compensate]:
    """Return a `compensate` that calls a function after each gate."""

    class Observed(Compensate):
        def learn(self, gate: Gate) -> None:
            look(gate)
            super().learn(gate)

    return Observed


def timed(header: Header) -> list[float]:
    """Return when a run was first close, from when it stayed so, when it ended, and its final shortfall.

    Then follow the computer's time until it was first close, and whether it claimed to be close.
    """
    bench, course, arms = OpenBench(), [], len(header.bench.arm)

    def look(gate: Gate) -> None:
        course.append(
            (gate.trial["time_s"] - gate.trial["seconds"], shortfall(bench, arms), time.process_time())
        )

    result = session.in_memory(observed(look), header, bench=bench)
    times_s, shortfalls, cpu_s = np.transpose(course)
    close = shortfalls <= TOLERANCE
    stays = np.logical_and.accumulate(close[::-1])[::-1]
    end_s = result.run.seconds
    first_s, stays_s = (times_s[each].min(initial=end_s) for each in (close, stays))
    return [
        first_s,
        stays_s,
        end_s,
        shortfalls[-1],
        cpu_s[close].min(initial=cpu_s[-1]) - cpu_s[0],
        result.reached,
    ]


def nelder_mead(header: Header, dwell_s: float, simplex_deg: float) -> float:
    """Return when the plates were first close. A simplex that has collapsed is made anew where it ended."""
    bench, arms = OpenBench(), len(header.bench.arm)
    apparatus = Apparatus(bench.instruments(header), header.bench, open_log())
    analysers = [arm.analyser for arm in header.bench.arm]
    # The fidelity to H takes one setting, and that to phi+ the correlations XX, −YY and ZZ.
    terms = [(2, 1.0)] if arms == 1 else [(0, 1.0), (1, -1.0), (2, 1.0)]

    def infidelity(angles_deg: Floats) -> float:
        total, plates = 1.0, dict(zip(ROLES, angles_deg.tolist(), strict=True))
        for axis, sign in terms:
            apparatus.move(plates | mount_angles(analysers, [np.eye(3)[axis]] * arms, apparatus.commanded))
            if shortfall(bench, arms) <= TOLERANCE or apparatus.clock.now_s() > GIVE_UP_S[arms]:
                raise TimeoutError  # either way, its time is up
            reading = apparatus.count(dwell_s)
            if arms == 1:
                counts = [reading.singles[channel] for channel in (1, 2)]
            else:
                counts = [reading.coincidences[pair] for pair in ((1, 3), (1, 4), (2, 3), (2, 4))]
            total += sign * np.dot(counts, [1, -1, -1, 1][: len(counts)]) / sum(counts)
        return float(1 - total / 2**arms)

    start = np.zeros(3)
    with suppress(TimeoutError):
        while True:
            options = {"initial_simplex": start + simplex_deg * np.eye(4, 3, -1), "xatol": 1.0, "fatol": 1.0}
            start = minimize(infidelity, start, method="Nelder-Mead", options=options).x
    return apparatus.clock.now_s()


def search_row(arms: int, off_deg: float, runs: int, with_peer: bool) -> list[str]:
    """Compare the two on many fibres."""
    first_s, stays_s, end_s, shortfalls, *_ = np.transpose(
        [timed(planned(arms, seed, off_deg)) for seed in range(runs)]
    )
    row = [
        f"{arms}, ±{off_deg:g}°",
        f"{np.count_nonzero(shortfalls <= TOLERANCE)} of {runs}",
        mean_and_error(first_s),
        f"{mean_and_error(stays_s)}, at most {stays_s.max():.1f}",
        f"{mean_and_error(end_s)}, at most {end_s.max():.1f}",
    ]
    if not with_peer:
        return [*row, "", ""]
    headers = [planned(arms, seed, off_deg) for seed in range(runs)]
    grid = {
        each: np.array([nelder_mead(header, *each) for header in headers])
        for each in itertools.product(DWELLS_S[arms], SIMPLEXES_DEG[arms])
    }
    (dwell_s, simplex_deg), peer_s = min(grid.items(), key=lambda item: item[1].mean())
    ratio = peer_s.mean() / first_s.mean()
    ratio_std = ratio * np.std(peer_s / peer_s.mean() - first_s / first_s.mean(), ddof=1) / runs**0.5
    peer = f"{mean_and_error(peer_s)}, median {np.median(peer_s):.1f} ({dwell_s:g} s, {simplex_deg:g}°)"
    return [*row, peer, f"{ratio:.1f} ± {ratio_std:.1f}"]


def flawed_row(arms: int, optics: Callable, runs: int) -> list[object]:
    """Compare what is reported through uncalibrated analysers with the truth."""
    best, scores = CASES[arms][1] + (1 - CASES[arms][1]) / 2**arms, []
    for seed in range(runs):
        bench = OpenBench()
        result = session.in_memory(Compensate, planned(arms, seed, optics=optics), bench=bench)
        short = shortfall(bench, arms)
        scores.append(
            (
                short,
                result.run.seconds,
                result.fidelity_interval[0] <= best - short <= result.fidelity_interval[1],
                result.best_fidelity_interval[0] <= best <= result.best_fidelity_interval[1],
                short <= TOLERANCE,
                result.reached,
                result.reached and short > TOLERANCE,
                bool(result.warnings),
            )
        )
    shortfalls, seconds, *counts = np.transpose(scores)
    means = mean_and_error(shortfalls, ".2e"), mean_and_error(seconds)
    return [arms, optics.__name__, runs, *means, *(int(each.sum()) for each in counts)]


def fibre_elements(kind: str, rng: np.random.Generator, fibre_deg: float) -> tuple[list[dict], list[dict]]:
    """Return a compensator's entries, and flaws of which labctl is told nothing."""
    if kind == "squeezer":
        entries = [{"driver": "epc", "port": "epc", "channel": number} for number in (1, 2, 3, 4)]
        flaws = [
            {"stroke_deg": rng.uniform(720, 1260), "hysteresis": rng.uniform(0.08, 0.15)} for _ in entries
        ]
    elif kind == "paddle":
        entries = [{"driver": "mpc", "port": "mpc", "paddle": number} for number in (1, 2, 3)]
        flaws = [
            {"zero_error_deg": rng.uniform(-90, 90), "retardance_error_deg": rng.uniform(-25, 25)}
            for _ in entries
        ]
    else:
        entries = [{"driver": "lcc25", "port": f"lcc{number}"} for number in (1, 2, 3, 4)]
        flaws = [
            {"peak_retardance_deg": rng.uniform(400, 600), "threshold_v": rng.uniform(1.5, 2.5)}
            for _ in entries
        ]
    fibres = [
        {"fibre_deg": rng.uniform(0, fibre_deg), "fibre_seed": int(rng.integers(2**31))} for _ in entries
    ]
    return [each | {"plate": kind} for each in entries], [a | b for a, b in zip(flaws, fibres, strict=True)]


def on_fixed_detectors(
    kind: str, names: str, arms: int, seed: int, fibre_deg: float, walk: float = 0.0, **options: Any
) -> Header:
    """Return a run at 20,000 photons/s on uncalibrated detectors, with each device at its driver's speed."""
    rng, (target, visibility) = np.random.default_rng(seed), CASES[arms]
    tables: list[dict] = [
        {"detectors": {name: 8 * arm + n for n, name in enumerate(names, 1)}} for arm in range(arms)
    ]
    flaws: list[dict] = [
        {"detectors": {name: {"efficiency": rng.uniform(0.85, 1)} for name in names}} for _ in tables
    ]
    tables[0]["compensator"], flaws[0]["compensator"] = fibre_elements(kind, rng, fibre_deg)
    channels = [{"rotation_deg": "random", "walk_deg_per_root_s": walk}, {"rotation_deg": "random"}][:arms]
    bench = {
        "arm": tables,
        "pump_rate_hz": 0,
        "counter": {"driver": "swabian", "serial": "1", "window_ns": 1.0},
        "simulation": {"rate_hz": 20_000, "channel": channels, "arm": flaws},
    }
    options |= {"state": f"{target}:{visibility}", "target": target, "seed": seed}
    return plan(Compensate, load_bench(bench), dry_run=True, **options)


def fibre_row(kind: str, names: str, arms: int, fibre_deg: float, limit_s: float, runs: int) -> list[object]:
    """Time the search on fixed detectors. The computer's time is given beside the bench's."""
    headers = [on_fixed_detectors(kind, names, arms, seed, fibre_deg) for seed in range(runs)]
    found = list(on_all_cores(timed, zip(headers)))
    first_s, stays_s, end_s, shortfalls, cpu_s, reached = np.transpose(found)
    return [
        f"{kind}s, {arms} × {names}",
        f"{np.count_nonzero(shortfalls <= TOLERANCE)} of {runs}",
        f"{mean_and_error(first_s)}, median {np.median(first_s):.2f}",
        f"{np.count_nonzero(first_s <= limit_s)} in {limit_s:g} s",
        mean_and_error(stays_s),
        mean_and_error(end_s),
        mean_and_error(cpu_s),
        f"{reached.sum():.0f}, wrongly {np.count_nonzero(reached * (shortfalls > TOLERANCE))}",
    ]


def day_row(seed: int, hours: float) -> list[object]:
    """Hold pairs in two bases, and look at the true error rates once a second, from the first gate on."""
    bench, looks = OpenBench(), np.zeros((round(3600 * hours), 2))
    header = on_fixed_detectors("squeezer", "HVDA", 2, seed, 30.0, 0.5, hold=True, seconds=3600 * hours)
    seconds, memory_mb, began_s = iter(range(len(looks))), list[float](), time.process_time()
    due_s = next(seconds)

    def look(gate: Gate) -> None:
        nonlocal due_s
        while due_s < gate.trial["time_s"] and due_s < len(looks):
            looks[due_s] = (CASES[2][1] - bench.simulator.true_bloch(due_s)[[14, 4]]) / 2
            due_s = next(seconds, len(looks))
        if gate.trial["trial"] % 1000 == 0:
            memory_mb.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)

    with tempfile.TemporaryDirectory() as folder:
        result = session.start(observed(look), header, f"{folder}/run", bench=bench)
    return [
        hours,
        f"{100 * np.mean(looks.max(axis=1) <= 0.005):.3f}",
        f"{100 * np.mean(looks.mean(axis=1) <= 0.005):.3f}",
        f"{100 * looks[60:].mean():.3f}",
        result.jumps,
        result.trials,
        f"{time.process_time() - began_s:.0f}",
        f"{memory_mb[0]:.0f} to {memory_mb[-1]:.0f}" if memory_mb else "",
    ]


def plate_tables(runs: int, peer: bool) -> None:
    """Print the tables for waveplates."""
    cases = [(1, 5.0, runs, peer), (2, 5.0, runs // 3, peer)]
    headings = ["Photons, retardance", "Ended within 0.002", "First within (s)", "Stays within (s)"]
    print_table(
        [*headings, "With the check (s)", "Nelder-Mead (s)", "Ratio"], on_all_cores(search_row, cases)
    )
    headings = ["Photons", "Analysers", "Runs", "Shortfall", "Seconds", "Fidelity held", "Best held"]
    print_table(
        [*headings, "Within 0.002", "Said to be", "Wrongly", "Warn"],
        on_all_cores(flawed_row, [(1, ordinary_arm, runs), (2, ordinary_arm, runs // 3)]),
    )


def main() -> None:
    """Print one kind of table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="plates", choices=["plates", *FIBRE_ROWS, "day"])
    parser.add_argument("--runs", type=int, help="By default 100, or with plates 30 and 10 for pairs.")
    parser.add_argument("--hours", type=int, default=24, help="Of the day.")
    parser.add_argument("--seed", type=int, default=0, help="Of the day.")
    parser.add_argument("--no-peer", action="store_true", help="Leave out Nelder-Mead, which is slow.")
    arguments = parser.parse_args()
    if arguments.table == "plates":
        plate_tables(arguments.runs or 30, not arguments.no_peer)
    elif arguments.table == "day":
        headings = ["Hours", "Both within 0.5 points (%)", "Their mean (%)", "Mean excess (points)", "Jumps"]
        print_table(
            [*headings, "Gates", "CPU (s)", "Memory (MB)"], [day_row(arguments.seed, arguments.hours)]
        )
    else:
        headings = ["Bench", "Ended within 0.002", "First within (s)", "In time", "Stays within (s)"]
        print_table(
            [*headings, "With the check (s)", "CPU until first within (s)", "Said to be reached"],
            [fibre_row(*FIBRE_ROWS[arguments.table], arguments.runs or 100)],
        )


if __name__ == "__main__":
    main()

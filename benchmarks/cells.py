"""Two calibrated liquid-crystal cells: their precision, their error bars after a drift, and their speed.

Each bench has its own unknown curves and ordinary flaws. It is calibrated once, and then serves for many
runs, each with its own state of |s| = 0.99.
"""

import argparse
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import labctl
from benchmarks import flawed_benches as draw
from benchmarks.common import ideal_bench, on_all_cores, print_table, rng_for, state_of_radius
from benchmarks.real_optics import (
    CALIBRATION_PHOTONS,
    PHOTONS,
    RADIUS,
    density_matrix,
    state_score,
    targets_for,
    with_error,
)
from labctl.bench.file import load_bench
from labctl.experiments.tomography.experiment import Tomography
from labctl.lab.planning import plan
from labctl.lab.session import in_memory

RATE_HZ, TARGET, DRIFT = 1e5, 1e-4, 0.01
SETTLE_S = 0.02
"""With the 10 ms that the controller takes, a switch lasts 30 ms."""
EXTINCTION = 1e5


def bench_keys(kind, flaws):
    keys = ideal_bench().model_dump(exclude_unset=True)
    if kind == "cells":
        entry = {"plate": "retarder", "driver": "lcc25", "settle_s": SETTLE_S}
        analyser = [entry | {"axis_deg": axis_deg, "port": f"cell{axis_deg}"} for axis_deg in (0, 45)]
        keys["arm"] = [{"analyser": analyser, "transmitted": 1, "reflected": 2}]
    if kind == "mounts on one bus":
        for address, plate in enumerate(draw.PLATES):
            keys["arm"][0][plate] |= {"port": "bus", "address": str(address)}
    simulation = {"rate_hz": RATE_HZ, "input_extinction": EXTINCTION, "arm": [flaws]}
    return keys | {"ideal_optics": False, "simulation": simulation}


def calibrated(kind, rng, folder):
    """Return the flaws of a random bench, and its calibration."""
    flaws = draw.ordinary_cells(rng) if kind == "cells" else draw.ordinary_arm(rng)
    options = {
        "dry_run": True,
        "progress": False,
        "input_extinction": EXTINCTION,
        "photons": CALIBRATION_PHOTONS,
    }
    for light in "HD" if kind == "cells" else "H":
        result = labctl.calibrate(bench_keys(kind, flaws), light, seed=int(rng.integers(2**31)), **options)
        options["source"] = path = Path(folder, f"{kind}{rng.integers(2**31)}.json")
        result.calibration.save(path)
    return flaws, result.calibration


def one_run(kind, flaws, calibration, rng, drift=0.0, **limit):
    """Return the score of a run, its photons, its time on the bench and the computer's time."""
    if drift:
        changed = [each | {"retardance_change": drift * rng.choice([-1, 1])} for each in flaws["analyser"]]
        flaws = flaws | {"analyser": changed}
    bench, rho = load_bench(bench_keys(kind, flaws)), density_matrix(state_of_radius(rng, RADIUS))
    targets, seed = targets_for(rho, rng), int(rng.integers(2**31))
    header = plan(
        Tomography,
        bench,
        dry_run=True,
        calibration=calibration,
        state=rho,
        target=targets[0],
        seed=seed,
        **limit,
    )
    began_s = time.process_time()
    result = in_memory(Tomography, header).measurement.result
    cpu_s = time.process_time() - began_s
    *figures, warnings = state_score(result, rho, targets)
    return *figures, bool(warnings), result.photons, result.run.seconds, cpu_s, result.run.seconds + cpu_s


TIMED = {"time": {"target_infidelity": TARGET}}
ROWS = {
    "cells": {"precision": {"photons": PHOTONS}, "drifted": {"photons": PHOTONS, "drift": DRIFT}} | TIMED,
    "mounts": TIMED,
    "mounts on one bus": TIMED,
}
COLUMNS = {
    "Infidelity": ".2e",
    "N × infidelity": ".2f",
    "Expected": ".2e",
    **dict.fromkeys(["Elements held", "Fidelity, nearest", "Fidelity, unrelated", "Purity", "Warn"], ".1%"),
    "Photons": ".0f",
    **dict.fromkeys(["Bench (s)", "CPU (s)", "Both (s)"], ".3f"),
}


def one_bench(kind, number, runs):
    """Calibrate a bench, and return the figures of its runs in each row of that kind."""
    rng = rng_for(kind, number)
    with TemporaryDirectory() as folder:
        bench = calibrated(kind, rng, folder)
    one_run(kind, *bench, rng, photons=PHOTONS)  # loads the compiled kernels
    return {
        name: np.array([one_run(kind, *bench, rng, **options) for _ in range(runs)])
        for name, options in ROWS[kind].items()
    }


def rows(kind, benches, runs):
    found = list(on_all_cores(one_bench, [(kind, number, runs // benches) for number in range(benches)]))
    for name in ROWS[kind]:
        columns = [
            with_error([each[name][:, place] for each in found], form)
            for place, form in enumerate(COLUMNS.values())
        ]
        yield kind, name, sum(len(each[name]) for each in found), *columns


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--benches", type=int, default=10)
    arguments = parser.parse_args()
    lines = (row for kind in ROWS for row in rows(kind, arguments.benches, arguments.runs))
    print_table(["Analyser", "Row", "Runs", *COLUMNS], lines)


if __name__ == "__main__":
    main()

"""How well `calibrate`, with H and then D light, finds the curves of two liquid-crystal cells.

Each bench has its own cells, with axes off by up to 2°, and 100,000 photons a second. A curve's error is
taken at evenly spaced retardances, less its mean, which trades against the other cell's ellipticity.
The row meadowlark needs LABCTL_REFERENCE_DATA to name a folder that has lc_meadowlark.csv.
"""

import argparse
import os
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import labctl
from benchmarks.common import on_all_cores, print_table
from labctl.analysis.optics.wording import curve_std_deg
from simulators.cell import nematic_curve

ROWS = {
    "usual": ((380, 650), 2),
    "one-detector": ((380, 650), 1),
    "half-wave": ((200, 300), 2),
    "thick": ((900, 1800), 2),
    "meadowlark": (None, 2),
}
"""The range of the cells' retardance at 0 V, and the number of detectors."""


def drawn(rng, peaks_deg, detectors):
    """Return a bench, and the true curve of each of its cells."""
    entries, flaws, curves = [], [], []
    for axis_deg, name in (0, "A"), (45, "B"):
        entry = {"plate": "retarder", "axis_deg": axis_deg, "driver": "lcc25", "port": name, "settle_s": 0.03}
        flaw = {"axis_error_deg": rng.uniform(-2, 2)}
        if peaks_deg:
            shape = rng.uniform(*peaks_deg), rng.uniform(1.0, 2.2), int(rng.integers(10**6))
            flaw |= zip(("peak_retardance_deg", "threshold_v", "curve_seed"), shape, strict=True)
            curves.append(np.vectorize(nematic_curve(*shape)))
        else:
            table = Path(os.environ["LABCTL_REFERENCE_DATA"], "lc_meadowlark.csv")
            entry |= {"curve": str(table), "curve_column": name, "range_v": [0, 20]}
        entries.append(entry)
        flaws.append(flaw)
    arm = {"analyser": entries, "transmitted": 1} | ({"reflected": 2} if detectors == 2 else {})
    simulation = {"rate_hz": 1e5, "arm": [{"analyser": flaws, "leak_h": 0.03, "leak_v": 5e-4}]}
    counter = {"driver": "tdc1", "port": "counter"}
    return {"wavelength_nm": 546, "arm": [arm], "counter": counter, "simulation": simulation}, curves


def one_bench(name, number):
    """Return each cell's rms error and claimed error, the lab time, and whether there was a warning."""
    bench, curves = drawn(np.random.default_rng([list(ROWS).index(name), number]), *ROWS[name])
    with TemporaryDirectory() as folder:
        calibrate = partial(labctl.calibrate, bench, dry_run=True, progress=False)
        first = calibrate("H", seed=2 * number, out=Path(folder, "h.json"))
        result = calibrate("D", seed=2 * number + 1, source=first.path)
    (arm,), figures = result.arms, []
    curves = curves or [each.retardance_at for each in arm.declared.retarders.values()]
    for (cell, retarder), truth in zip(arm.analyser.retarders.items(), curves, strict=True):
        degrees = np.linspace(*retarder.curve.range_deg, 400)
        claimed_deg = curve_std_deg(arm, cell, retarder.curve, degrees)
        figures += [
            np.std(degrees - truth(retarder.curve.volts_at(degrees))),
            np.sqrt(np.mean(claimed_deg**2)),
        ]
    return *figures, first.seconds + result.seconds, bool(result.warnings)


def cells(name, runs):
    figures = np.array(list(on_all_cores(one_bench, [(name, number) for number in range(runs)])))
    rms_deg = [f"{each:.2f}" for each in np.sqrt((figures[:, :4] ** 2).mean(axis=0))]
    worst = f"{figures[:, [0, 2]].max():.2f}"
    return name, runs, *rms_deg, worst, f"{figures[:, 4].mean():.0f}", int(figures[:, 5].sum())


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--runs", type=int, default=4)
    arguments = parser.parse_args()
    headings = ["Row", "Benches", "First cell (°)", "Claimed", "Second cell (°)", "Claimed", "Worst (°)"]
    print_table([*headings, "Lab time (s)", "Warn"], (cells(name, arguments.runs) for name in arguments.rows))


if __name__ == "__main__":
    main()

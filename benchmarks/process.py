"""Process tomography: N × infidelity of the Choi state, and how often the 95 % intervals hold the truth.

Each run is a whole dry run on a new random channel, at 20,000 photons/s and 0.4 s a move.
"""

import argparse

import numpy as np

import labctl
from benchmarks.common import ideal_bench, mean_and_error, on_all_cores, print_table
from labctl.analysis.channel_targets import parse_target
from labctl.inference.channels import forms

SHRINKING = {"rotation_deg": "random", "depolarization": 0.02}
FLAWS = {
    "preparation": {
        "hwp": {"zero_error_deg": 0.8, "retardance_error_deg": -2.0},
        "qwp": {"zero_error_deg": -0.6, "retardance_error_deg": 1.5},
    },
    "arm": [
        {
            "qwp": {"zero_error_deg": 0.7, "retardance_error_deg": -1.2},
            "hwp": {"zero_error_deg": -0.5, "retardance_error_deg": 1.8},
            "leak_h": 0.03,
            "leak_v": 5e-4,
            "efficiency_ratio": 0.9,
        }
    ],
}
# The channel, what else is simulated, and the design.
CASES = {
    "Shrinks to 0.98": (SHRINKING, {}, "adaptive"),
    "The same, standard settings": (SHRINKING, {}, "standard"),
    "Amplitude damping of 0.3": ({"rotation_deg": "random", "amplitude_damping": 0.3}, {}, "adaptive"),
    "A pure rotation": ({"rotation_deg": "random"}, {}, "adaptive"),
    "Shrinks, with 1 dB of loss": (SHRINKING | {"loss_db": 1.0}, {}, "adaptive"),
    "Shrinks, flawed optics, calibrated": (SHRINKING, FLAWS, "adaptive"),
}
CALIBRATION_PHOTONS = 1_000_000


def measure(channel, flaws, design, photons, seed):
    """Return the result of one run. A flawed bench is first calibrated, anew for each run."""
    timing = {"rate_hz": 20_000, "move_seconds": 0.4, "speed_deg_s": 1e9}
    bench = ideal_bench().model_dump(exclude_none=True)
    bench["preparation"] = {name: {"driver": "elliptec", "port": name} for name in ("hwp", "qwp")}
    bench["ideal_optics"] = not flaws
    bench["simulation"] = timing | flaws | {"channel": channel}
    with labctl.Lab(bench, dry_run=True, seed=seed, progress=False) as lab:
        if flaws:
            lab.calibrate("H", photons=CALIBRATION_PHOTONS)
            lab.calibrate(preparation=True, photons=CALIBRATION_PHOTONS)
        return lab.measure("process", recorded=False, photons=photons, design=design)


def covered(result):
    """Return the share of the elements of the transfer matrix and of χ that is covered, and each figure."""
    choi = forms.choi_of_transfer(result.true_pauli_transfer)
    rotation, missed = forms.nearest_rotation(choi), result.chi - forms.chi(choi)
    figures = {
        "fidelity": forms.process_fidelity(choi, parse_target("identity")),
        "rotation_deg": rotation.angle_deg,
        "rotation_fidelity": rotation.fidelity,
    }
    elements = [
        (result.pauli_transfer - result.true_pauli_transfer, result.pauli_transfer_std),
        (np.array([missed.real, missed.imag]), np.array([result.chi_std.real, result.chi_std.imag])),
    ]
    shares = [np.mean((np.abs(error) <= 1.96 * std)[std > 1e-12]) for error, std in elements]
    bounds = [(result.quantities[name], truth) for name, truth in figures.items()]
    return shares + [each.low - 1e-12 <= truth <= each.high + 1e-12 for each, truth in bounds]


def row(name, runs, photons):
    """Return a line of the table."""
    results = [measure(*CASES[name], photons, seed) for seed in range(runs)]
    shares = [
        *np.mean([covered(each) for each in results], axis=0),
        np.mean([not each.trace_preserving for each in results]),
        np.mean([each.poor_fit is not None for each in results]),
    ]
    return (
        name,
        mean_and_error([each.photons * each.true_infidelity for each in results]),
        f"{np.mean([each.photons * each.expected_infidelity for each in results]):.0f}",
        f"{np.mean([each.run.seconds for each in results]):.0f} s",
        *(f"{100 * share:.1f} %" for share in shares),
    )


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--photons", type=int, default=100_000)
    parser.add_argument("--only", default="", help="part of the name of the cases to run")
    arguments = parser.parse_args()
    headings = ["Channel", "N × infidelity", "Expected", "Bench time", "Transfer matrix", "χ"]
    headings += ["Fidelity to identity", "Rotation angle", "Fidelity to rotation", "Loss found", "Poor fit"]
    names = [name for name in CASES if arguments.only in name]
    print_table(headings, on_all_cores(row, [(name, arguments.runs, arguments.photons) for name in names]))


if __name__ == "__main__":
    main()

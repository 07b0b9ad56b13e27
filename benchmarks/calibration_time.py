"""Time and precision of a default calibration on Thorlabs K10CR1 mounts, beside the last release.

Both versions calibrate the same random flawed benches through the public interface. Each calibration is then
used on the same adaptive runs. What it truly adds is the infidelity between the estimate that it gives, and
the estimate that the exact optics give from the same counts.
"""

import argparse

import numpy as np
from release import in_release

import labctl

RUNS, RUN_PHOTONS = 2, 300_000
BENCHES = {
    "Pairs, one detector an arm, 5,000/s": (2, 1, {"rate_hz": 5000.0, "heralding_efficiency": 0.2}),
    "One arm, two detectors, 100,000/s": (1, 2, {"rate_hz": 1e5}),
}


def flawed_bench(rng, arms, detectors, source):
    """Zeros off by up to 10°, retardances by 2°, 3 % of H reflected, and up to 0.2 % of V transmitted."""
    tables, flaws = [], []
    for arm in range(arms):
        mounts = {
            each: {"driver": "apt", "stage": "K10CR1", "port": f"{each}{arm}"} for each in ("qwp", "hwp")
        }
        channels = dict(
            zip(("transmitted", "reflected")[:detectors], (2 * arm + 1, 2 * arm + 2), strict=False)
        )
        tables.append(mounts | channels)
        flaws.append(
            {
                each: {"zero_error_deg": rng.uniform(-10, 10), "retardance_error_deg": rng.uniform(-2, 2)}
                for each in mounts
            }
            | {"leak_h": 0.03, "leak_v": rng.uniform(1e-4, 2e-3), "efficiency_ratio": rng.uniform(0.85, 1.15)}
        )
    counter = {"driver": "tdc1", "port": "counter", "window_ns": 10.0}
    return {"arm": tables, "counter": counter, "simulation": source | {"arm": flaws}}


def calibrated(benches):
    """Return the time on the bench and the calibration file's content, for each bench."""
    from labctl.bench.description import Bench

    found = (
        labctl.calibrate(Bench.model_validate(bench), "H" * len(bench["arm"]), dry_run=True, seed=seed)
        for seed, bench in enumerate(benches)
    )
    return [(each.seconds, each.calibration.to_dict()) for each in found]


def exact_calibration(bench):
    """Return the calibration that the simulated flaws amount to."""
    arms = []
    for flaws in bench["simulation"]["arm"]:
        plates = {
            name: {
                "zero_deg": flaws[name]["zero_error_deg"],
                "retardance_deg": deg + flaws[name]["retardance_error_deg"],
            }
            for name, deg in (("qwp", 90), ("hwp", 180))
        }
        arms.append({"analyser": flaws | plates})
    return {"format": "labctl-calibration", "format_version": 1, "arms": arms}


def added_infidelities(rng, described, contents):
    """Return for each calibration the true and the predicted added infidelity, as means over a few runs."""
    from common import state_of_radius, turned_bell_state

    from calibration.file import Calibration
    from labctl.bench.description import Bench
    from labctl.bench.model import BenchModel
    from labctl.experiments.tomography import simulate

    bench, figures = Bench.model_validate(described), []
    exact, *calibrations = (
        Calibration.from_dict(each, "It") for each in (exact_calibration(described), *contents)
    )
    for _ in range(RUNS):
        state = state_of_radius(rng, 0.99) if len(bench.arm) == 1 else turned_bell_state(rng) * 0.98 / 0.99
        run = simulate(
            bench, state=state, seed=int(rng.integers(2**31)), photons=RUN_PHOTONS, calibration=exact
        )
        best, *others = (BenchModel(bench, each).estimate(run.trials) for each in (exact, *calibrations))
        figures.append(
            [(labctl.infidelity(each.bloch, best.bloch), each.calibration_infidelity) for each in others]
        )
    return np.mean(figures, axis=0)


def rows(name, count):
    from common import mean_and_error

    rng = np.random.default_rng(list(BENCHES).index(name))
    benches = [flawed_bench(rng, *BENCHES[name]) for _ in range(count)]
    versions = {"0.2": in_release(calibrated, benches), "Now": calibrated(benches)}
    added = [
        added_infidelities(rng, bench, [content for _, content in found])
        for bench, *found in zip(benches, *versions.values(), strict=True)
    ]
    before_s = np.mean([seconds for seconds, _ in versions["0.2"]])
    for (version, found), losses in zip(versions.items(), np.transpose(added, (1, 2, 0)), strict=True):
        seconds = [seconds for seconds, _ in found]
        gates = [arm["sweeps"][0]["gates"] for _, content in found for arm in content["arms"]]
        counting_s = sum(gate["seconds"] for sweep in gates for gate in sweep) / count
        yield (
            *(name, version, mean_and_error(seconds, ".0f"), f"{np.median(seconds):.0f}"),
            *(
                f"{np.mean(seconds) / before_s:.2f}",
                f"{counting_s:.0f}",
                f"{np.mean([*map(len, gates)]):.0f}",
            ),
            *(mean_and_error(1e6 * each) for each in losses),
        )


if __name__ == "__main__":
    from common import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=40, help="of pairs; one arm gets twice as many")
    count = parser.parse_args().benches
    print("Target: at most half the release's time, with no more infidelity added.\n")
    times = "Time (s)", "Median", "Over 0.2", "Counting (s)", "Settings an arm"
    print_table(
        ("Bench", "Version", *times, "Truly added × 10⁶", "Predicted × 10⁶"),
        (row for name, (arms, _, _) in BENCHES.items() for row in rows(name, count * 2 // arms)),
    )

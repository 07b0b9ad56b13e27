"""Precision and error bars of labctl's default answer on random flawed benches, through its public API.

Each run has 100,000 photons and its own state: |s| = 0.99 in a random direction, or a Bell state of
visibility 0.98. An interval that misses the truth counts as a miss even if the run warns.
"""

import argparse
import itertools
import re
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import labctl
from benchmarks import flawed_benches as draw
from benchmarks.common import ideal_bench, on_all_cores, print_table, state_of_radius

PHOTONS, CALIBRATION_PHOTONS = 10**5, 10**7
RUNS_PER_SWEEP = 5
"""A calibration serves this many runs for each input that it took."""
RADIUS, VISIBILITY, DEPOLARIZATION = 0.99, 0.98, 0.02
TIMING = {"rate_hz": 10_000.0, "move_seconds": 0.4, "speed_deg_s": 1e12}
IN_MEMORY = next(filter(Path.is_dir, [Path("/dev/shm")]), None)

PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
BELL_KETS = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1, -1, 0]]) / np.sqrt(2)
LINEAR_DEG = {"H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, -22.5)}
CIRCULAR_DEG = {"R": (45, 0), "L": (-45, 0)}, {"R": (0, -22.5), "L": (0, 22.5)}
"""The angles of QWP and HWP. Labs use either way to R and L, and their tables do not say which."""
JAMES_SETTINGS = "HH HV VV VH RH RV DV DH DR DD RD HD VD VL HL RL"
"""From James, Kwiat, Munro and White, Phys. Rev. A 64, 052312."""


class Score(NamedTuple):
    """How one result compares with the truth. A figure that the job does not give is NaN."""

    infidelity: float
    scaled_infidelity: float
    expected_infidelity: float
    elements_held: float
    nearest_fidelity_held: float
    unrelated_fidelity_held: float
    purity_held: float
    warnings: list[str]


def usual_state(rng, arms):
    if arms == 1:
        return density_matrix(state_of_radius(rng, RADIUS))
    return VISIBILITY * projector(rng.choice(BELL_KETS)) + (1 - VISIBILITY) * np.eye(4) / 4


def density_matrix(bloch):
    return np.tensordot([1, *bloch], PAULI, 1) / 2


def projector(ket):
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket)


def targets_for(rho, rng):
    """Return the pure state that is nearest to the truth, and a random one."""
    real, imaginary = rng.standard_normal((2, len(rho)))
    return projector(np.linalg.eigh(rho)[1][:, -1]), projector(real + 1j * imaginary)


def infidelity(rho, sigma):
    weights, kets = np.linalg.eigh(rho)
    root = kets * np.sqrt(weights.clip(0))
    return 1 - np.sqrt(np.linalg.eigvalsh(root.conj().T @ sigma @ root).clip(0)).sum() ** 2


def share_held(error, std):
    """Return the share of a matrix's real and imaginary parts that lie within 1.96 standard errors."""
    error, std = (np.array([each.real, each.imag]) for each in (error, std))
    fixed = (std < 1e-12) & (np.abs(error) < 1e-12)
    return np.mean((np.abs(error) <= 1.96 * std)[~fixed])


def holds(interval, truth):
    return interval[0] - 1e-9 <= truth <= interval[1] + 1e-9


def interval_of(result, name):
    """Return a figure's 95 % interval. If it has only a standard error, that is 1.96 of them each way."""
    values = result.to_dict()
    return values.get(f"{name}_interval") or values[name] + 1.96 * values[f"{name}_std"] * np.array([-1, 1])


def state_score(result, rho, targets, unrelated_interval=None):
    """Score a result whose own target is the nearest pure state."""
    if unrelated_interval is None:
        unrelated = result.estimate.fidelity(targets[1])
        unrelated_interval = unrelated.low, unrelated.high
    loss = infidelity(rho, result.rho)
    return Score(
        loss,
        result.photons * loss,
        result.expected_infidelity,
        share_held(result.rho - rho, result.rho_std),
        holds(interval_of(result, "fidelity"), np.vdot(targets[0], rho).real),
        holds(unrelated_interval, np.vdot(targets[1], rho).real),
        holds(interval_of(result, "purity"), np.vdot(rho, rho).real),
        result.warnings,
    )


def dry(rng):
    return {"dry_run": True, "seed": int(rng.integers(2**31)), "progress": False}


def run(bench, rho, rng, out):
    targets = targets_for(rho, rng)
    result = labctl.run(bench, state=rho, target=targets[0], photons=PHOTONS, out=out, **dry(rng))
    return state_score(result, rho, targets)


def track(bench, rho, rng, out):
    """Follow a steady state, for which the counting errors become smallest beside those of the optics."""
    targets = targets_for(rho, rng)
    result = labctl.track(bench, state=rho, target=targets[0], photons=PHOTONS, out=out, **dry(rng))
    unrelated = labctl.load(out, target=targets[1]).result
    return state_score(result, rho, targets, interval_of(unrelated, "fidelity"))


def readings_of(arms):
    """Name the mounts' readings, given those of each arm's two plates."""
    return {
        f"arm{number}.{plate}": angle_deg
        for number, angles_deg in enumerate(arms, 1)
        for plate, angle_deg in zip(draw.PLATES, angles_deg, strict=True)
    }


def table(settings, bench, rho, rng, _out):
    """Count in the transmitted ports for equal times, and analyse nothing but the letters and the counts."""
    targets, angles_deg = targets_for(rho, rng), LINEAR_DEG | CIRCULAR_DEG[rng.integers(2)]
    seconds = PHOTONS * len(rho) / (len(settings) * bench["simulation"]["rate_hz"])
    counts = {}
    with labctl.Lab(bench, state=rho, **dry(rng)) as lab:
        for setting in settings:
            lab.move(readings_of(angles_deg[letter] for letter in setting))
            reading = lab.count(seconds)
            counts[setting] = reading.singles[1] if len(setting) == 1 else reading.coincidences[1, 3]
    return state_score(labctl.load(counts, target=targets[0]).result, rho, targets)


def process(bench, _rho, rng, out):
    """Measure a random rotation that also depolarizes, behind a preparation with flaws of its own.

    The elements are those of the transfer matrix. The targets are the nearest rotation and the identity.
    """
    flaws = draw.ordinary_arm(rng)
    simulation = bench["simulation"] | {
        "preparation": {plate: flaws[plate] for plate in draw.PLATES},
        "channel": {"rotation_deg": "random", "depolarization": DEPOLARIZATION},
    }
    preparation = {plate: {"driver": "elliptec", "port": plate} for plate in draw.PLATES}
    bench = bench | {"preparation": preparation, "simulation": simulation}
    result = labctl.process(bench, photons=PHOTONS, out=out, **dry(rng))
    truth = result.true_pauli_transfer
    return Score(
        result.true_infidelity,
        result.photons * result.true_infidelity,
        result.expected_infidelity,
        share_held(result.pauli_transfer - truth, result.pauli_transfer_std),
        holds(interval_of(result, "rotation_fidelity"), 1 - 0.75 * DEPOLARIZATION),
        holds(interval_of(result, "fidelity"), np.trace(truth) / 4),
        np.nan,
        result.warnings,
    )


class Row(NamedTuple):
    """A job on a kind of bench."""

    job: Callable = run
    arms: int = 1
    detectors: int = 2
    flaws: Callable | None = draw.ordinary_arm
    """None stands for labctl's built-in perfect bench."""
    simulation: Mapping = {}
    window_ns: float | None = None
    calibration: Mapping | None = None
    """Further options of `calibrate`, if the bench is calibrated."""
    inputs: str = "H"
    """The light of each of its sweeps."""
    efficiency_change: float = 0.0
    runs: int = 100


def _usual_table(arms):
    return partial(table, [*map("".join, itertools.product("HVDARL", repeat=arms))])


CALIBRATED = Row(calibration={})
PURE = {"input_extinction": 1e5}
UNSTEADY = {"landing_scatter_deg": 0.03, "flicker": 0.02}
ROUGH = Row(flaws=draw.rough_arm, simulation=UNSTEADY | PURE, calibration=PURE)
FIXED = Row(flaws=draw.fixed_arm, simulation={"flicker": 0.1, "flicker_time_s": 0.5})
ROWS = {
    "ordinary": Row(runs=200),
    "ordinary-one-detector": Row(detectors=1, runs=200),
    "ordinary-pairs": Row(arms=2),
    "table-6": Row(_usual_table(1), detectors=1),
    "table-16": Row(partial(table, JAMES_SETTINGS.split()), arms=2, detectors=1),
    "table-36": Row(_usual_table(2), arms=2, detectors=1),
    "track": Row(track),
    "process": Row(process),
    "priors": Row(flaws=draw.data_sheet_arm, runs=200),
    "priors-one-detector": Row(detectors=1, flaws=draw.data_sheet_arm, runs=200),
    "priors-pairs": Row(arms=2, flaws=draw.data_sheet_arm),
    "triple-flaws": Row(flaws=partial(draw.ordinary_arm, size=3), runs=200),
    "dark-counts": Row(flaws=draw.noisy_arm, simulation={"rate_hz": 1e5}),
    "calibrated": CALIBRATED._replace(runs=400),
    "calibrated-1000": CALIBRATED._replace(simulation={"input_extinction": 1000}),
    "calibrated-efficiencies": CALIBRATED._replace(efficiency_change=0.03),
    "calibrated-colours": CALIBRATED._replace(simulation={"retardance_spread": 0.02}),
    "calibrated-elliptical": CALIBRATED._replace(flaws=draw.elliptical_arm),
    "calibrated-dark-counts": CALIBRATED._replace(flaws=draw.noisy_arm, simulation={"rate_hz": 1e5}),
    "calibrated-pump-pairs": CALIBRATED._replace(
        arms=2, window_ns=2.0, simulation={"pump_rate_hz": 80e6, "rate_hz": 2e4, "heralding_efficiency": 0.2}
    ),
    "calibrated-rough": CALIBRATED._replace(flaws=draw.rough_arm, simulation=UNSTEADY),
    "declared-pure": Row(simulation=PURE, calibration=PURE, runs=200),
    "declared-pure-rough": ROUGH,
    "rough-one-detector": ROUGH._replace(detectors=1),
    "rough-backlash": ROUGH._replace(
        flaws=partial(draw.rough_arm, harmonic=5), simulation=ROUGH.simulation | {"backlash_deg": 0.2}
    ),
    "rough-fine": ROUGH._replace(flaws=partial(draw.rough_arm, harmonic=29)),
    "fixed-detectors": FIXED,
    "fixed-detectors-calibrated": FIXED._replace(calibration={}, efficiency_change=0.02),
    "fixed-detectors-six-inputs": FIXED._replace(calibration={}, inputs="HDRVAL", efficiency_change=0.02),
    "perfect": Row(flaws=None, runs=200),
}


def described(row, arms):
    """Return the keys of a bench file that declares perfect optics, and simulates those arms."""
    bench = ideal_bench(row.arms, row.detectors).model_dump(exclude_unset=True)
    if "detectors" in arms[0]:
        bench["arm"] = [
            {"detectors": {name: channel for channel, name in enumerate(arms[0]["detectors"], 1)}}
        ]
        bench["counter"] = {"driver": "swabian", "serial": "1"}
    if row.window_ns:
        bench["counter"]["window_ns"] = row.window_ns
    return bench | {"ideal_optics": False, "simulation": TIMING | row.simulation | {"arm": arms}}


def one_bench(name, seed, number, runs):
    """Draw a bench and calibrate it if the row says so. Return each run's score."""
    row, rng = ROWS[name], np.random.default_rng([seed, zlib.crc32(name.encode()), number])
    arms = [row.flaws(rng) for _ in range(row.arms)] if row.flaws else []
    calibration, scores = {}, []
    with TemporaryDirectory(dir=IN_MEMORY) as folder:
        if row.calibration is not None:
            options = dry(rng) | row.calibration | {"photons": CALIBRATION_PHOTONS}
            for state in row.inputs:
                calibration["calibration"] = path = str(Path(folder, f"{state}.json"))
                labctl.calibrate(described(row, arms), state * row.arms, **options).calibration.save(path)
                options |= dry(rng) | {"source": path} if len(row.inputs) > 1 else {}
        for index in range(runs):
            now = [draw.with_changed_efficiencies(rng, arm, row.efficiency_change) for arm in arms]
            bench = described(row, now) | calibration if arms else None
            scores.append(row.job(bench, usual_state(rng, row.arms), rng, Path(folder, str(index))))
    return scores


def with_error(by_bench, form):
    """Write a mean over runs. Its standard error allows for runs that share a bench."""
    values = np.concatenate(by_bench)
    if np.isnan(values).all():
        return ""
    benches, mean = len(by_bench), values.mean()
    squares = sum(np.sum(each - mean) ** 2 for each in by_bench)
    error = np.sqrt(squares * benches / (benches - 1)) / len(values) if benches > 1 else np.nan
    return f"{mean:{form}} ± {error:{form.replace('2e', '1e')}}"


def cells(name, arguments, warnings):
    """Return a line of the table, and count the row's warnings by how they begin, numbers apart."""
    row = ROWS[name]
    runs = arguments.runs or row.runs
    shared = 1 if row.calibration is None else RUNS_PER_SWEEP * len(row.inputs)
    sizes = [min(shared, runs - start) for start in range(0, runs, shared)]
    benches = list(on_all_cores(partial(one_bench, name, arguments.seed), enumerate(sizes)))
    figures = [
        np.array([(*score[:-1], bool(score.warnings)) for score in bench]) * [1e5, 1, 1e5, *[100] * 5]
        for bench in benches
    ]
    for score in itertools.chain(*benches):
        warnings.update((name, re.sub(r"\d[\d.,e+-]*", "#", text)[:100]) for text in score.warnings)
    forms = *[".2f"] * 3, *[".1f"] * 5
    return (
        name,
        runs,
        *(with_error([each[:, index] for each in figures], form) for index, form in enumerate(forms)),
    )


def main():
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"The rows are {', '.join(ROWS)}.")
    parser.add_argument("rows", nargs="*", default=["*"], help="names, or patterns such as 'table-*'")
    parser.add_argument("--runs", type=int, help="in every row")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := [each for each in arguments.rows if not any(fnmatch(name, each) for name in ROWS)]:
        parser.error(f"There is no row {unknown[0]}. {parser.epilog}")
    names = [name for name in ROWS if any(fnmatch(name, each) for each in arguments.rows)]
    headings = ["Row", "Runs", "Infidelity × 10⁵", "N × infidelity", "Expected × 10⁵", "Elements held (%)"]
    headings += ["Fidelity, nearest (%)", "Fidelity, unrelated (%)", "Purity (%)", "Warn (%)"]
    warnings = Counter()
    print_table(headings, (cells(name, arguments, warnings) for name in names))
    print_table(["Row", "Warning", "Runs"], [(*key, count) for key, count in sorted(warnings.items())])


if __name__ == "__main__":
    main()

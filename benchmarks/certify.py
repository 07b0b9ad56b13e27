"""How many photons `labctl certify` needs, and how often its verdict and its interval are wrong.

python -m benchmarks.certify [ROW ...] [--runs N]. Each is a whole dry run, at 99 % confidence.
"""

import argparse
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import labctl
from benchmarks.common import ideal_bench, mean_and_error, on_all_cores, print_table
from benchmarks.flawed_benches import PLATES, data_sheet_arm, ordinary_arm
from labctl.base.pauli import IDEAL_PORTS, bloch_from_rho, matrix_from_pauli, setting_operators
from labctl.base.states import parse_state
from labctl.bench.model import BenchModel
from labctl.experiments.certify.experiment import Certify
from labctl.experiments.certify.options import CertifyOptions
from labctl.experiments.certify.settings import StrategySettings
from labctl.lab import session
from labctl.lab.planning import plan

TIMING = {"rate_hz": 10_000.0, "move_seconds": 0.4, "speed_deg_s": 1e12, "brightness_period_s": 7.0}


def with_white_noise(case, header, flaws):
    return parse_state(case.target, case.arms) * (1 - (1 - case.fidelity) / (1 - 0.5**case.arms))


def most_flattered(case, header, flaws):
    """Return the pure pair of that fidelity that lies nearest to what these plates take for the target."""
    options, model = header.options_as(CertifyOptions), BenchModel(header.bench)
    settings, analysers = StrategySettings(options, model), []
    for analyser, arm in zip(model.analysers, flaws, strict=True):
        errors = {
            f"{p}_{name}_deg": arm[p][f"{name}_error_deg"] for p in PLATES for name in ("zero", "retardance")
        }
        analysers.append(analyser.with_parameters({k: analyser.parameters[k] + v for k, v in errors.items()}))
    axes = [
        [each.axis(*(readings[f"arm{n}.{p}"] for p in PLATES)) for n, each in enumerate(analysers, 1)]
        for readings in settings.readings
    ]
    operators = setting_operators(axes, [IDEAL_PORTS] * 2)
    score = sum(each.scores @ operators[each.settings, each.ports] for each in settings.by_basis)
    seeming, target = np.linalg.eigh(matrix_from_pauli(score))[1][:, 0], np.array([1, 0, 0, 1]) / np.sqrt(2)
    away = seeming / (target @ seeming) - target
    ket = np.sqrt(case.fidelity) * target + np.sqrt(1 - case.fidelity) * away / np.linalg.norm(away)
    return bloch_from_rho(np.outer(ket, ket.conj()))


def without_leaks(rng):
    return data_sheet_arm(rng) | {"leak_h": 0.0, "leak_v": 0.0}


class Case(NamedTuple):
    """A source, a threshold and a kind of bench. Without `flaws` the optics are ideal."""

    fidelity: float
    above: float
    runs: int
    flaws: Callable[..., dict[str, Any]] | None = None
    target: str = "phi+"
    arms: int = 2
    detectors: int = 2
    source: Callable[..., Any] = with_white_noise
    drift: float = 0.0
    ideal_optics: bool | None = None
    calibrated: bool = False


FLATTERED = partial(Case, 0.9799, 0.98, 100, without_leaks, source=most_flattered)
CASES = {
    "bell": Case(0.99, 0.98, 1000),
    "bell-below": Case(0.9799, 0.98, 1000),
    "bell-above": Case(0.9801, 0.98, 100),
    "bell-drift": Case(0.9799, 0.98, 100, drift=0.3),
    "lone-drift": Case(0.9799, 0.98, 100, detectors=1, drift=0.1),
    "bell-lone": Case(0.99, 0.98, 50, detectors=1),
    "ordinary-below": Case(0.9799, 0.98, 1000, ordinary_arm),
    "ordinary-above": Case(0.9801, 0.98, 100, ordinary_arm),
    "ordinary-0.9": Case(0.99, 0.9, 50, ordinary_arm),
    "flattered": FLATTERED(),
    "flattered-as-ideal": FLATTERED(ideal_optics=True),
    "flattered-0.8": Case(0.799, 0.8, 100, without_leaks, source=most_flattered),
    "calibrated": Case(0.99, 0.98, 10, ordinary_arm, calibrated=True),
    "one": Case(0.99, 0.98, 100, target="D", arms=1),
    "ghz3": Case(0.99, 0.98, 50, target="ghz", arms=3),
    "ghz4": Case(0.99, 0.98, 20, target="ghz", arms=4),
    "w3": Case(0.99, 0.98, 20, target="w", arms=3),
}


def certified(case, seed):
    rng = np.random.default_rng(seed)
    flaws = [case.flaws(rng) for _ in range(case.arms)] if case.flaws else None
    bench = ideal_bench(
        case.arms, case.detectors, **TIMING, brightness_drift=case.drift, **({"arm": flaws} if flaws else {})
    )
    calibration = None
    if case.calibrated:
        light = {"input": "H" * case.arms, "input_extinction": 1e5, "photons": 10**7}
        calibration = labctl.calibrate(bench, dry_run=True, seed=seed, **light).calibration
    options = {"target": case.target, "above": case.above, "ideal_optics": case.ideal_optics}
    header = plan(Certify, bench, dry_run=True, seed=seed, calibration=calibration, **options)
    state = case.source(case, header, flaws)
    return session.in_memory(Certify, header.model_copy(update={"true_bloch": state.tolist()}))


def row(name, runs):
    case, verdicts, photons, held = CASES[name], Counter(), [], 0
    for seed in range(runs := runs or case.runs):
        result = certified(case, seed)
        verdicts[result.verdict] += 1
        photons.append(result.photons)
        held += result.fidelity_interval[0] <= case.fidelity <= result.fidelity_interval[1]
    counts = [verdicts[each] for each in ("pass", "fail", "undecided")]
    return name, case.fidelity, case.above, runs, *counts, mean_and_error(photons, ",.0f"), held


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(CASES))
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    headings = [
        "Row",
        "Fidelity",
        "Threshold",
        "Runs",
        "Pass",
        "Fail",
        "Undecided",
        "Photons",
        "Intervals that hold",
    ]
    print_table(headings, on_all_cores(row, [(name, arguments.runs) for name in arguments.rows or CASES]))

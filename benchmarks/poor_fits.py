"""When a fit is poor, how often the cause named is the true one, and how often the intervals hold the truth.

Tables are simulated here from kets and Jones matrices, and runs by the simulator. All are analysed with the
default tolerances, and count towards the coverage whether or not their fit is poor.
"""

import argparse
import functools
import itertools
from collections import Counter

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.common import (
    full_rank_pair,
    ideal_bench,
    on_all_cores,
    print_table,
    rng_for,
    state_of_radius,
    turned_bell_state,
    use_fewer_draws,
)
from benchmarks.flawed_benches import ordinary_arm
from calibration.analyser import Analyser, AxisAnalyser
from calibration.tolerances import Tolerances
from labctl.analysis.result import Result
from labctl.base.pauli import PAULI, bloch_from_rho, rho_from_bloch
from labctl.base.states import parse_state
from labctl.experiments.tomography import simulate
from labctl.inference.estimate import Estimate
from labctl.inference.merits import fidelity_to, reported_merits
from labctl.inference.model import Arm, Model, axes_of
from labctl.inference.observations import observe
from labctl.inference.priors import with_optics

AXES = dict(zip("DRHALV", np.vstack([np.eye(3), -np.eye(3)]), strict=True))
JAMES = ["HH", "HV", "VV", "VH", "RH", "RV", "DV", "DH", "DR", "DD", "RD", "HD", "VD", "VL", "HL", "RL"]
LAYOUTS = {  # settings, and detectors in each arm
    "Pairs, 36 × 1": (["".join(each) for each in itertools.product("HVDARL", repeat=2)], 1),
    "Pairs, 16 × 1": (JAMES, 1),
    "Pairs, 9 × 4": (["".join(each) for each in itertools.product("HDR", repeat=2)], 2),
    "One photon, 6 × 1": (list("HVDARL"), 1),
    "One photon, 6 × 2": (list("HVDARL"), 2),
}
PHOTONS_PER_SETTING = 400_000


def projectors(axes, detectors):
    """Return (settings, ports, d, d) for (settings, arms, 3) axes."""
    ports = (PAULI[0] + np.einsum("p,sak,kij->sapij", [1, -1][:detectors], axes, PAULI[1:])) / 2
    if axes.shape[1] == 1:
        return ports[:, 0]
    return np.einsum("spij,sqkl->spqikjl", ports[:, 0], ports[:, 1]).reshape(len(axes), -1, 4, 4)


def faulty_table(layout, faults, state, rng, photons_per_setting=PHOTONS_PER_SETTING):
    """Return the observations of a table, as a user who knows of no fault would declare them."""
    settings, detectors = LAYOUTS[layout]
    arms = len(settings[0])

    def by_letter(values):
        return np.array([[values[arm][letter] for arm, letter in enumerate(each)] for each in settings])

    def each_letter(value):
        return by_letter([{letter: value(letter) for letter in AXES} for _ in range(arms)])

    declared = axes = each_letter(AXES.get)
    gains, when = np.ones((len(settings), detectors**arms)), np.linspace(-0.5, 0.5, len(settings))
    if "axes" in faults:
        axes = each_letter(lambda letter: Rotation.from_rotvec(rng.normal(0, 0.012, 3)).apply(AXES[letter]))
    if "throughput" in faults:
        passed = np.abs(declared) * rng.uniform(0.5, 1.0, (arms, 3))
        gains *= passed.sum(axis=2).prod(axis=1)[:, None]
    if "coupling" in faults:
        gains *= each_letter(lambda _: rng.normal(1, 0.03)).prod(axis=1)[:, None]
    if "brightness" in faults:
        gains *= 1 + 0.04 * np.sin(rng.uniform(1, 8) * when + rng.uniform(0, 2 * np.pi))[:, None]
    if "turning" in faults:
        turns = Rotation.from_rotvec(when[:, None] * state_of_radius(rng, np.radians(8)))
        axes = np.concatenate([turns.apply(axes[:, 0])[:, None], axes[:, 1:]], axis=1)
    if "typo" in faults:
        gains.flat[rng.integers(gains.size)] *= rng.choice([0.1, 0.8, 1.25])
    if "scatter" in faults:
        gains *= rng.normal(1, 0.02, gains.shape)
    shares = np.einsum("spij,ji->sp", projectors(axes, detectors), rho_from_bloch(state)).real
    operators = np.insert(bloch_from_rho(projectors(declared, detectors)), 0, 1.0, axis=-1) / 2**arms
    return observe(rng.poisson(photons_per_setting * gains * shares.clip(0)), operators)


def random_state(arms, rng):
    if arms == 1:
        return state_of_radius(rng, rng.choice([0.7, 0.99]))
    return turned_bell_state(rng) if rng.random() < 0.5 else full_rank_pair(rng)


def target_near(state, rng):
    """Return a pure state some way from the true one, so that a turn changes the fidelity to it."""
    ket = np.linalg.eigh(rho_from_bloch(state))[1][:, -1]
    ket = ket + 0.15 * rng.standard_normal((len(ket), 2)) @ [1, 1j]
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def table_result(layout, faults, rng):
    arms = len(LAYOUTS[layout][0][0])
    state = random_state(arms, rng)
    data = faulty_table(layout, faults, state, rng)
    axes = axes_of(data.operators[:, 0])
    named = [Arm(f"arm{arm}", AxisAnalyser(), axes[:, arm], LAYOUTS[layout][1]) for arm in range(arms)]
    estimate = Estimate(with_optics(Model(data, named), Tolerances()))
    details = {"trials": estimate.trials, "photons": estimate.photons, "analysers": [Analyser()] * arms}
    return Result(estimate, target=target_near(state, rng), **details), state


def run_result(detectors, faults, rng):
    """Run adaptively on ordinary optics. A drifting state is judged at a random moment."""
    simulation = {"rate_hz": 20_000.0, "move_seconds": 0.4, "speed_deg_s": 1e12}
    if "brightness" in faults:
        simulation |= {"brightness_drift": 0.04, "brightness_period_s": rng.uniform(50, 300)}
    if "turning" in faults:
        simulation |= {"state_drift_deg_s": 0.1, "state_drift_axis": state_of_radius(rng, 1).tolist()}
    state, bench = random_state(1, rng), ideal_bench(1, detectors, arm=[ordinary_arm(rng)], **simulation)
    options = {"seed": int(rng.integers(2**31)), "photons": 10**6, "target": target_near(state, rng)}
    result = simulate(bench, state=state, **options).result
    if "turning" in faults:
        angle = np.radians(simulation["state_drift_deg_s"]) * rng.uniform(0, result.run.seconds)
        state = Rotation.from_rotvec(angle * np.array(simulation["state_drift_axis"])).apply(state)
    return result, state


def cell(name, faults, causes, runs):
    use_fewer_draws()
    rng = rng_for(name, faults)
    layout = name if name in LAYOUTS else int(name.split()[1])
    make = functools.partial(table_result if name in LAYOUTS else run_result, layout, faults, rng)
    verdicts, held = Counter(), []
    for result, state in (make() for _ in range(runs)):
        if poor_fit := result.poor_fit:
            verdicts[bool(set(poor_fit.candidates) & set(causes.split())), poor_fit.cause == "ambiguous"] += 1
        merits = fidelity_to(parse_state(result.target, result.arms)), reported_merits(result.arms)["purity"]
        figures = [(result.estimate.merit(merit), merit.function(state)) for merit in merits]
        components = np.mean(np.abs(result.bloch - state) <= 1.96 * result.bloch_std)
        held.append([*(each.low - 1e-7 <= truth <= each.high + 1e-7 for each, truth in figures), components])
    named = [verdicts[each] for each in ((True, False), (True, True), (False, True), (False, False))]
    return (
        name,
        faults,
        f"{100 * sum(named) / runs:.0f}",
        " / ".join(f"{100 * count / max(sum(named), 1):.0f}" for count in named),
        *(f"{share:.0f}" for share in 100 * np.mean(held, axis=0)),
    )


CELLS = [  # the data, their faults, and the causes that it is right to name
    ("Pairs, 36 × 1", "throughput", "throughput"),
    ("Pairs, 36 × 1", "axes", "axes"),
    ("Pairs, 36 × 1", "scatter", "unexplained"),
    ("Pairs, 36 × 1", "typo", "outlier"),
    ("One photon, 6 × 1", "throughput", "throughput"),
    ("Run, 2 detectors", "turning", "state_drift"),
    ("Run, 1 detector", "brightness", "brightness_drift"),
]
MORE_CELLS = [
    ("Pairs, 36 × 1", "brightness", "brightness_drift"),
    ("Pairs, 36 × 1", "coupling", "throughput"),
    ("Pairs, 36 × 1", "turning", "state_drift"),
    ("Pairs, 36 × 1", "throughput, axes", "throughput"),
    ("Pairs, 16 × 1", "axes", "axes"),
    ("Pairs, 16 × 1", "throughput", "throughput"),
    ("Pairs, 9 × 4", "throughput", "throughput"),
    ("Pairs, 9 × 4", "turning", "state_drift"),
    ("One photon, 6 × 1", "scatter", "unexplained"),
    ("One photon, 6 × 2", "axes", "axes"),
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="in each cell")
    parser.add_argument("--more", action="store_true", help="a second set of faults")
    arguments = parser.parse_args()
    print("Percent of all results, and for the verdicts percent of the poor fits.\n")
    verdicts = "Named / listed / not listed / misnamed"
    cases = [(*each, arguments.runs) for each in (MORE_CELLS if arguments.more else CELLS)]
    print_table(
        ("Data", "Fault", "Poor fits", verdicts, "Fidelity", "Purity", "Bloch"), on_all_cores(cell, cases)
    )

"""A poor fit is put down to its real cause, and its wide error bars hold the truth."""

import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import labctl
from calibration.analyser import Analyser
from calibration.file import ArmCalibration, Calibration
from labctl.analysis.checks import assumptions_of
from labctl.analysis.result import Result
from labctl.bench.file import load_bench
from labctl.experiments.tomography import simulate
from labctl.inference.causes.pooling import gather
from labctl.inference.turning import turned_states
from tests.commands import invoke, invoke_json
from tests.labctl.inference.counting import NINE, observed
from tests.labctl.physics import SIGMA, bloch_of, born, projectors, random_axes, random_rho

EXAMPLES = Path(__file__).parents[2] / "examples"
SIX = np.array([[0, 0, 1], [0, 0, -1], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]], dtype=float)
PLACES = np.array(list(itertools.product(range(6), repeat=2)))
THIRTY_SIX, WHEN = SIX[PLACES], np.linspace(-0.5, 0.5, 36)


def result_of(counts, operators, times_s=None, **details):
    estimate = labctl.Estimate(observed(counts, operators, **details))
    analysers = [Analyser()] * (operators.shape[-1] // 2)
    return Result(
        estimate, trials=len(counts), photons=estimate.photons, analysers=analysers, times_s=times_s
    )


def faulty(rng, rho, declared=THIRTY_SIX, detectors=1, gains=1.0, axes=None, times_s=None):
    means = 4e5 * gains * born(projectors(declared if axes is None else axes, detectors), rho)
    return result_of(rng.poisson(means), projectors(declared, detectors), times_s)


def tilted(rng, declared_places=PLACES):
    """Give each of each arm's six axes its own error of about a degree."""
    arms = [Rotation.from_rotvec(rng.normal(0, 0.015, (6, 3))).apply(SIX) for _ in declared_places.T]
    return np.stack([axes[places] for axes, places in zip(arms, declared_places.T, strict=True)], axis=1)


def turning(axes, when):
    first = Rotation.from_rotvec(when[:, None] * [0.1, 0.15, 0.05]).apply(axes[:, 0].copy())
    return np.concatenate([first[:, None], axes[:, 1:]], axis=1)


FAULTS = {
    "throughput": lambda rng: {"gains": np.array([1, 1, 0.7, 0.7, 0.9, 0.9])[PLACES[:, :1]]},
    "axes": lambda rng: {"axes": tilted(rng)},
    "brightness_drift": lambda rng: {"gains": 1 + 0.05 * np.sin(4 * WHEN[:, None])},
    "state_drift": lambda rng: {"axes": turning(THIRTY_SIX, WHEN)},
    "detectors": lambda rng: {"declared": NINE, "detectors": 2, "gains": np.kron([1, 0.8], [1, 1.1])},
    "outlier": lambda rng: {"gains": np.where(np.arange(36) == 14, 0.1, 1)[:, None]},
    "unexplained": lambda rng: {"gains": rng.normal(1, 0.04, (36, 1))},
}
DETAILS = {
    "detectors": "0.80 in arm 1 and 1.10 in arm 2",
    "outlier": "trial 15, DD, is 0.10 times",
    "unexplained": "None of the ordinary causes",
}


@pytest.mark.parametrize("cause", FAULTS)
def test_each_fault_is_named(cause):
    rng = np.random.default_rng(5)
    result = faulty(rng, random_rho(rng, 4, 2), **FAULTS[cause](rng))
    assert (result.poor_fit.cause, result.poor_fit.also) == (cause, [])
    (warning,) = result.warnings
    assert DETAILS.get(cause, "The likely cause is") in warning


def test_a_leaking_splitter_is_named_with_its_share_and_the_wide_bars_hold_the_purity():
    rng = np.random.default_rng(12)
    rho, operators = random_rho(rng, 4, 2), projectors(random_axes(rng, 20, 2), 2)
    first, second = (np.array([[1 - leak, leak], [0, 1]]) for leak in (0.04, 0.015))
    result = result_of(rng.poisson(4e6 * born(operators, rho) @ np.kron(first, second)), operators)
    assert (result.poor_fit.cause, result.poor_fit.also) == ("leakage", [])
    shares = re.search(r"reflects (\S+) % in arm 1 and (\S+) % in arm 2", result.warnings[0]).groups()
    assert list(map(float, shares)) == pytest.approx([4, 1.5], abs=0.15)
    narrow, wide = result.quantities["purity"], result.wide_quantities["purity"]
    assert narrow.high < np.trace(rho @ rho).real < wide.high


def test_a_run_on_uncalibrated_optics_finds_their_three_flaws_together():
    bench = load_bench(EXAMPLES / "realistic.toml")
    result = simulate(bench, photons=10**6, seed=3).result
    assert {result.poor_fit.cause, *result.poor_fit.also} == {"axes", "detectors", "leakage"}
    ratio, leak = re.search(r"one's is (\S+)\).* reflects (\S+) %", result.poor_fit.explanation).groups()
    assert (float(ratio), float(leak)) == (pytest.approx(0.9, abs=0.02), pytest.approx(3, abs=0.7))
    assert np.all(np.abs(result.bloch - bench.simulation.state) < 2.5 * result.bloch_wide_std)


def test_two_faults_at_once_are_both_named():
    rng = np.random.default_rng(6)
    found = faulty(rng, random_rho(rng, 4, 2), **FAULTS["throughput"](rng), axes=tilted(rng)).poor_fit
    assert (found.cause, found.also) == ("throughput", ["axes"])


@pytest.mark.slow
def test_errors_of_the_axes_that_leave_no_residual_are_covered_too():
    rng, narrow, wide = np.random.default_rng(7), [], []
    while len(wide) < 20:
        rho = random_rho(rng, 2)
        result = faulty(rng, rho, SIX[:, None], 2, axes=tilted(rng, np.arange(6)[:, None]))
        if result.poor_fit:
            errors = np.abs(result.bloch - bloch_of(rho))
            narrow.append(errors < 1.96 * result.bloch_std)
            wide.append(errors < 1.96 * result.bloch_wide_std)
    assert np.mean(narrow) < 0.6
    assert np.mean(wide) > 0.9


def test_a_long_run_is_pooled_and_still_explained():
    rng = np.random.default_rng(8)
    rho, axes, times_s = random_rho(rng, 2), random_axes(rng, 3000, 1), np.arange(3000.0)
    result = faulty(rng, rho, axes, 2, gains=0.002 * np.array([1, 0.8]), times_s=times_s)
    pooled = gather(result.estimate, times_s).data
    assert pooled.counts.size <= 240
    assert pooled.counts.sum() == result.photons
    assert result.poor_fit.cause == "detectors"
    assert np.all(np.abs(result.bloch - bloch_of(rho)) < 2.5 * result.bloch_wide_std)


def test_a_meters_readings_are_explained():
    rng = np.random.default_rng(9)
    operators = projectors(random_axes(rng, 20, 1), 1)
    watts = 1e-3 * born(operators, random_rho(rng, 2)) * np.linspace(1, 1.1, 20)[:, None]
    assert result_of(rng.normal(watts, 1e-6), operators, variance=1e-12).poor_fit.cause == "brightness_drift"


def test_a_good_fit_searches_for_nothing(monkeypatch):
    monkeypatch.setattr("labctl.analysis.poor_fit.diagnose", pytest.fail)
    rng = np.random.default_rng(10)
    found = faulty(rng, random_rho(rng, 2), SIX[:, None]).to_dict()
    assert found["poor_fit"] is None
    assert (found["bloch_wide_std"], found["purity_wide_interval"]) == (
        found["bloch_std"],
        found["purity_interval"],
    )


def test_turning_a_pair_is_a_local_unitary():
    rng = np.random.default_rng(11)
    rho, turns = random_rho(rng, 4), rng.normal(size=(2, 3))
    quaternions = Rotation.from_rotvec(turns).as_quat()
    unitary = np.kron(*(w * SIGMA[0] - 1j * np.tensordot(v, SIGMA[1:], 1) for *v, w in quaternions))
    expected = bloch_of(unitary @ rho @ unitary.conj().T)
    assert turned_states(bloch_of(rho)[None], turns[None])[0] == pytest.approx(expected)


def test_throughput_by_basis_hardly_widens_the_error_bars(reference_data):
    found = invoke_json(
        "analyze", reference_data.parent / "cases/13a_throughput_by_basis.csv", "--target", "phi+"
    )
    assert found["poor_fit"]["cause"] == "throughput"
    assert "the H/V basis of arm 2 passes 0.56" in found["warnings"][0]
    for name in ("fidelity", "purity", "concurrence", "entropy", "chsh"):
        assert found[f"{name}_std"] <= found[f"{name}_wide_std"] < 1.5 * found[f"{name}_std"]


def test_the_wide_interval_holds_the_fidelity_that_tilted_axes_hide(reference_data):
    result = labctl.load(reference_data.parent / "cases/13b_axis_errors.csv", target="phi+").result
    narrow, wide = result.quantities["fidelity"], result.wide_quantities["fidelity"]
    assert result.poor_fit.cause == "axes"
    assert wide.low < narrow.high < 0.8735 < wide.high
    assert f"{wide.std:.4f}" in result._repr_html_()


def test_counts_that_no_physical_state_gives(tmp_path):
    path = tmp_path / "counts.csv"
    path.write_text("setting,counts\nH,9000\nV,1000\nD,9500\nR,5000\n")
    shown = " ".join(invoke("analyze", path).output.split())
    assert "no physical state gives these counts" in shown
    assert "degrees of freedom" not in shown
    assert re.search(r"Bloch x \(D-A\) \S+ ± 0\.0\d+ wide error bar \S+ ± 0\.[1-9]", shown)


def test_a_calibrations_assumptions_make_one_short_note_or_none():
    harmless = ArmCalibration(Analyser(), assumptions=("Dead times are as declared.",))
    mirrored = ArmCalibration(
        Analyser(), assumptions=("The QWP's fast axis, not its slow one, is horizontal.",)
    )
    assert assumptions_of(Calibration((harmless,))) == []
    (note,) = assumptions_of(Calibration((harmless, mirrored)))
    assert note.startswith("The calibration could not check the QWP's fast axis in arm 2. Its report")

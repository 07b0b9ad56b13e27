"""Runs on optics that nobody has calibrated: they calibrate themselves, and know what they cannot reach."""

import numpy as np
import pytest

import labctl
from benchmarks.common import ideal_bench, state_of_radius
from benchmarks.flawed_benches import ordinary_arm
from calibration.tolerances import Tolerances
from labctl.bench.model import BenchModel
from labctl.experiments.tomography import simulate
from labctl.experiments.tomography.experiment import Tomography
from labctl.experiments.tomography.options import TomographyOptions

TIMING = {"rate_hz": 1e5, "move_seconds": 0.1, "speed_deg_s": 1e12}


def ordinary(rng, arms=1, detectors=2, **more):
    return ideal_bench(arms, detectors, arm=[ordinary_arm(rng) | more for _ in range(arms)], **TIMING)


@pytest.mark.parametrize("detectors", [1, 2])
def test_the_default_answer_is_right_where_the_textbook_one_is_not(detectors):
    rng, pulls, losses = np.random.default_rng(1), [], []
    for seed in range(6):
        bench, state = ordinary(rng, detectors=detectors), state_of_radius(rng, 0.99)
        measured = simulate(bench, state=state, seed=seed)
        textbook = BenchModel(bench.model_copy(update={"ideal_optics": True})).estimate(measured.trials)
        pulls.append([np.abs(each.bloch - state) / each.bloch_std for each in (measured.result, textbook)])
        losses.append(measured.result.true_infidelity)
        assert not measured.result.warnings
    default, textbook = np.mean(np.array(pulls) < 1.96, axis=(0, 2))
    assert default > 0.93 > 0.8 > textbook
    assert np.mean(losses) < 1.5e-4


@pytest.mark.slow
def test_with_one_detector_the_error_bars_allow_for_a_source_that_flickers():
    # Optics that are known this well leave the source as the largest error.
    exact = dict.fromkeys(("ellipticity_deg", "retardance_spread", "leak_v", "dark_hz", "dead_time_ns"), 0.0)
    known = {"ideal_optics": False, "tolerances": Tolerances(zero_deg=0.02, retardance_deg=0.05, **exact)}
    bench = ideal_bench(1, 1, flicker=0.03, **TIMING)
    rng, pulls = np.random.default_rng(1), []
    for seed in range(24):
        state = state_of_radius(rng, 0.9)
        measured = simulate(bench.model_copy(update=known), state=state, seed=seed, photons=10**6)
        textbook = BenchModel(bench).estimate(measured.trials)
        pulls.append([np.abs(each.bloch - state) / each.bloch_std for each in (measured.result, textbook)])
    default, textbook = np.mean(np.array(pulls) < 1.96, axis=(0, 2))
    assert default > 0.9 > 0.75 > textbook
    assert np.mean(np.array(pulls)[:, 0] ** 2) > 0.5


def test_pairs_calibrate_themselves():
    bench = ordinary(np.random.default_rng(2), arms=2)
    result = simulate(bench, state="phi+:0.98", target="phi+", seed=1).result
    assert result.true_infidelity < 2.5e-3
    assert result.quantities["fidelity"].low < 0.985 < result.quantities["fidelity"].high
    assert sum(result.error_budget["fidelity"].values()) == pytest.approx(1)


def test_the_azimuth_keeps_the_error_of_the_zeros_that_no_counts_can_show():
    result = simulate(ordinary(np.random.default_rng(3)), state=[0.7, 0, 0.7], seed=1, photons=10**7).result
    # A turn about the beam moves both zeros alike, and each is known to 1°. Turning the HWP alone does too.
    assert 0.7 < result.polarization.quantities["azimuth_deg"].std < 2.0
    assert result.error_budget["expected_infidelity"]["optics"] > 0.95
    assert "The precision is limited by" in result.notes[-1]


def test_the_note_does_not_ask_for_dark_rates_that_are_declared():
    only_darks = Tolerances(**dict.fromkeys(Tolerances.model_fields, 0.0) | {"dark_hz": 600.0})
    bench = ideal_bench(1, 2, arm=[{"dark_hz": 1000.0}], **TIMING)
    for declared_hz in 0.0, 1000.0:
        arm = bench.arm[0].model_copy(update={"dark_hz": (declared_hz,) * 2})
        own = bench.model_copy(update={"ideal_optics": False, "tolerances": only_darks, "arm": (arm,)})
        note = simulate(own, state="D:0.9", design="xyz", seed=1, photons=10**7).result.notes[-1]
        assert "--input dark" in note
        assert ("declare dark_hz" in note) == (not declared_hz)


def test_undeclared_dark_counts_lengthen_the_interval_but_do_not_flatter_the_source():
    result = simulate(ordinary(np.random.default_rng(4), dark_hz=500.0), state="D", seed=1).result
    assert result.purity < 0.992
    assert result.quantities["purity"].high > 0.9995


@pytest.mark.parametrize("design", ["aif", "xyz", "urs"])
def test_a_target_out_of_reach_is_foretold_and_ends_the_run_with_the_true_figure(design):
    bench = ordinary(np.random.default_rng(5))
    (warning,) = Tomography.rehearse(TomographyOptions(seed=1, target_infidelity=1e-5), BenchModel(bench))
    assert "probably out of reach" in warning
    result = simulate(bench, state=[0.5, -0.3, 0.6], seed=1, design=design, target_infidelity=1e-5).result
    assert result.run.status == "calibration_limited"
    assert result.error_budget["expected_infidelity"]["counting"] < 0.25
    assert result.true_infidelity < 4 * result.expected_infidelity
    assert f"{result.expected_infidelity:.2g}"[:5] in result.run.reason


def test_a_target_within_reach_is_reached():
    bench = ordinary(np.random.default_rng(6))
    assert not Tomography.rehearse(TomographyOptions(seed=1, target_infidelity=1e-3), BenchModel(bench))
    result = simulate(bench, state=[0.5, -0.3, 0.6], seed=1, target_infidelity=1e-3).result
    assert result.run.status == "completed"
    assert result.expected_infidelity <= 1.01e-3


def test_a_pure_state_over_a_background_does_not_stop_on_a_lucky_fluctuation():
    keys = ideal_bench(**TIMING).model_dump(exclude_unset=True)
    keys["arm"][0]["dark_hz"] = 3000.0
    rng, bench = np.random.default_rng(7), labctl.Lab(keys).bench
    results = [
        simulate(bench, state=state_of_radius(rng, 1), seed=seed, target_infidelity=1e-3).result
        for seed in range(20)
    ]
    assert np.mean([each.true_infidelity for each in results]) < 1.2e-3

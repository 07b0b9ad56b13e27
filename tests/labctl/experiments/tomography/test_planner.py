"""Whole runs on the simulator's clock: limits are met, blocks suit the bench, and flaws are modelled."""

import numpy as np
import pytest

from labctl.bench.description import Bench
from labctl.experiments.tomography import simulate

STATE = 0.99 * np.array([0.48, -0.6, 0.64])


def bench(arms=1, detectors=2, arm=None, counter=None, ideal_optics=True, **simulation):
    tables = [
        {plate: {"driver": "elliptec", "port": f"{plate}{index}"} for plate in ("qwp", "hwp")}
        | dict(zip(("transmitted", "reflected")[:detectors], (2 * index + 1, 2 * index + 2), strict=False))
        | (arm or {})
        for index in range(arms)
    ]
    counter = {"driver": "tdc1", "port": "counter", "window_ns": 1e-3} | (counter or {})
    simulation = {"move_seconds": 0.4, "speed_deg_s": 1e12} | simulation
    return Bench.model_validate(
        {"ideal_optics": ideal_optics, "arm": tables, "counter": counter, "simulation": simulation}
    )


def runs(number, *arguments, state=STATE, **options):
    return [simulate(*arguments, state=state, seed=seed, **options).result for seed in range(number)]


@pytest.mark.parametrize("design", ["aif", "xyz", "urs"])
@pytest.mark.parametrize("rate_hz", [100.0, 1e6])
def test_each_limit_is_met_closely(design, rate_hz):
    def run(**limit):
        return runs(1, bench(rate_hz=rate_hz), design=design, **limit)[0]

    assert 20_000 <= run(photons=20_000).photons < 21_000
    assert run(trials=7).trials == 7
    assert 30 <= run(seconds=30.0).run.seconds < 30.5
    assert run(target_infidelity=1e-3).expected_infidelity <= 1e-3
    assert run(photons=10**9, trials=5).trials == 5


def test_the_papers_scheme_moves_at_every_trial_and_takes_empty_gates_in_its_stride():
    measurement = simulate(bench(), state=STATE, seed=1, per_trial=1, photons=300)
    counts = measurement.observations.counts.sum(axis=1)
    assert measurement.result.run.settings == len(counts)
    assert counts.mean() == pytest.approx(1, abs=0.2)
    assert counts.min() == 0
    assert counts.sum() == measurement.result.photons


def test_a_million_photons_reach_the_quantum_limit_in_few_settings():
    results = runs(40, bench(move_seconds=0.0), photons=10**6)
    assert max(each.run.settings for each in results) <= 60
    assert np.mean([1e6 * each.expected_infidelity for each in results]) == pytest.approx(2.25, rel=0.03)
    assert np.mean([1e6 * each.true_infidelity for each in results]) == pytest.approx(2.25, rel=0.35)


def test_a_target_is_reached_in_truth_and_far_sooner_than_by_xyz():
    slow = bench(rate_hz=2000.0)
    adaptive, fixed = (runs(30, slow, design=name, target_infidelity=1e-4) for name in ("aif", "xyz"))
    assert np.mean([each.true_infidelity for each in adaptive]) == pytest.approx(1e-4, rel=0.4)
    assert np.mean([each.run.seconds for each in fixed]) > 4 * np.mean(
        [each.run.seconds for each in adaptive]
    )


def test_when_moves_outlast_all_counting_three_settings_are_enough():
    [result] = runs(1, bench(rate_hz=1e6, move_seconds=6.0), target_infidelity=1e-4)
    assert result.run.settings == 3


def test_a_dim_run_to_a_target_spends_no_slow_moves_on_an_early_state():
    for result in runs(3, bench(rate_hz=100.0, move_seconds=6.0), target_infidelity=1e-4):
        assert result.run.settings <= 7
        assert result.run.seconds < 295  # 225 s of it are needed to count at the quantum limit


def test_a_bell_state_takes_at_most_a_hundred_settings():
    [result] = runs(1, bench(arms=2, move_seconds=0.0), state="phi+:0.99", photons=10**5)
    assert result.run.settings <= 100
    assert result.true_infidelity < 2.5 * result.expected_infidelity < 2.5 * 45e-5


@pytest.mark.parametrize(("state", "arms"), [("A", 1), (STATE / 0.99, 1), ("psi-:0.98", 2), ("AV", 2)])
def test_a_lone_detector_gets_its_photons_in_good_time_though_it_prefers_the_dark(state, arms):
    [result] = runs(1, bench(arms, detectors=1, rate_hz=3000.0, move_seconds=0.0), state=state, photons=10**5)
    assert result.estimate.converged
    assert 10**5 <= result.photons < 1.1e5
    assert result.run.seconds < 1.3 * 2**arms * 10**5 / 3000
    assert result.true_infidelity < (10 if arms == 1 else 120) / 10**5


@pytest.mark.parametrize(
    ("modelled", "flaws"),
    [
        ({"arm": {"dark_hz": 900.0}}, {"rate_hz": 1e4, "optics": {"dark_hz": 900.0}}),
        ({"arm": {"dead_time_ns": 200.0}}, {"rate_hz": 5e5, "optics": {"dead_time_ns": 200.0}}),
        ({"counter": {"herald": 3, "window_ns": 50.0}}, {"rate_hz": 1e4, "heralding_efficiency": 0.1}),
        ({"counter": {"herald": 3}, "detectors": 1}, {"rate_hz": 1e4, "brightness_drift": 0.4}),
        ({}, {"rate_hz": 1e4, "brightness_drift": 0.4}),
        ({}, {"landing_error_deg": 0.05}),
    ],
    ids=["dark counts", "dead time", "accidentals", "herald normalises", "drifting source", "landing"],
)
def test_known_flaws_leave_no_bias(modelled, flaws):
    described = bench(**modelled, **{key: value for key, value in flaws.items() if key != "optics"})
    if "optics" in flaws:
        content = described.model_dump(exclude_unset=True)
        content["simulation"]["arm"] = [flaws["optics"]]
        described = Bench.model_validate(content)
    results = runs(12, described, state=0.9 * STATE, photons=300_000)
    errors = np.array([(each.bloch - 0.9 * STATE) / each.bloch_std for each in results])
    assert 0.6 < np.sqrt((errors**2).mean()) < 1.4


def test_a_turning_state_is_warned_of_and_a_steady_one_is_not():
    def warned(deg_s):
        turning = bench(rate_hz=1e4, state_drift_deg_s=deg_s, state_drift_axis=[0.8, 0.64, 0.0])
        return sum(
            any("drift" in text for text in each.warnings) for each in runs(12, turning, photons=10**5)
        )

    assert warned(0.0) <= 1
    assert warned(0.3) >= 11

"""Scatter in the likelihood and in the planner, and rough benches from their calibration to a result."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.analyser import Analyser
from calibration.file import ArmCalibration, Calibration
from calibration.scatter import Scatter
from calibration.tolerances import Tolerances
from labctl.base.pauli import port_operators
from labctl.bench.description import Bench
from labctl.bench.file import load_bench
from labctl.bench.model import BenchModel
from labctl.experiments.tomography import simulate
from labctl.inference.estimate import Estimate
from labctl.inference.model import Block, Model
from labctl.inference.observations import observe

EXAMPLE = Path(__file__).parents[2] / "examples" / "rough.toml"
NO_FLAWS = dict.fromkeys(Tolerances.model_fields, 0.0)
STATE = np.array([0.5, -0.3, 0.6])


def bench_with(detectors=2, **simulation):
    arm = {plate: {"driver": "elliptec", "port": plate} for plate in ("qwp", "hwp")} | {"transmitted": 1}
    arm |= {"reflected": 2} if detectors == 2 else {}
    counter = {"driver": "tdc1", "port": "counter"}
    return Bench.model_validate(
        {"arm": [arm], "counter": counter, "tolerances": NO_FLAWS, "simulation": simulation}
    )


def exactly(analyser=None, **scatter):
    """A calibration without errors. A dry run then simulates just what it says."""
    arm = ArmCalibration(analyser or Analyser(), scatter=Scatter(**scatter) if scatter else None)
    return Calibration((arm,), simulated=True)


def test_correlated_scatter_gives_the_estimate_and_errors_of_generalised_least_squares():
    rng, trials, gain = np.random.default_rng(0), 24, 0.004
    axes = rng.normal(size=(trials, 3))
    operators = port_operators(axes / np.linalg.norm(axes, axis=1, keepdims=True))[:, :1]
    flicker = Block(
        "flicker",
        gains=np.full((trials, 1, 1), gain),
        places=np.arange(trials),
        correlations=np.full(trials - 1, 0.7),
    )
    means = 1e6 * operators[:, 0] @ np.append(1, STATE)
    counts = rng.poisson(means * (1 + gain * flicker.correlated(rng.normal(size=trials))))
    estimate = Estimate(Model(observe(counts[:, None], operators), blocks=[flicker]))

    apart = np.abs(np.subtract.outer(*[np.arange(trials)] * 2))
    scatter = estimate.fit.sizes[0] ** 2 * gain**2 * 0.7**apart * np.outer(means, means)
    design, weights = operators[:, 0], np.linalg.inv(np.diag(means) + scatter)
    covariance = np.linalg.inv(design.T @ weights @ design)
    brightness, *stokes = covariance @ design.T @ weights @ counts
    slopes = np.column_stack([-np.array(stokes) / brightness, np.eye(3)]) / brightness
    std = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    assert estimate.bloch_std == pytest.approx(std, rel=0.06)
    assert np.abs(estimate.bloch - np.array(stokes) / brightness).max() < 0.1 * std.min()


@pytest.mark.parametrize("trials", [30, 600])
def test_the_variations_add_up_to_the_variance_of_any_result(trials):
    data = observe(np.ones((trials, 2)), port_operators(np.tile([0, 0, 1.0], (trials, 1))))
    shared = Block("coupling", gains=np.full((trials, 2, 1), 1e-3), places=np.arange(trials) // 2)
    variance = sum((each.exposure.mean() - 1) ** 2 for each in Model(data).variations([shared]))
    assert variance == pytest.approx(1e-6 / (trials / 2), rel=0.01 if trials == 30 else 0.25)


def test_the_gates_of_one_landing_share_its_error():
    calibration = exactly(landing_deg=(0.2, 0.2))
    measured = simulate(bench_with(), state=STATE, seed=1, photons=10**6, calibration=calibration)
    halves = {name: np.repeat(values, 2) for name, values in measured.trials.items()}
    halves |= {name: halves[name] / 2 for name in ("counts_1", "counts_2", "seconds")}
    split = BenchModel(bench_with(), calibration).estimate(halves)
    assert split.bloch_std == pytest.approx(measured.result.bloch_std, rel=0.01)
    assert split.scatter_infidelity > split.expected_infidelity / 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detectors", "scatter"),
    [(2, {"landing_deg": (0.2, 0.2)}), (1, {"flicker": 0.03, "flicker_time_s": 3.0})],
)
def test_error_bars_and_the_test_of_fit_hold_where_scatter_outweighs_shot_noise(detectors, scatter):
    pulls, chi_squares = [], []
    for seed in range(10):
        result = simulate(
            bench_with(detectors),
            state=STATE,
            seed=seed,
            trials=24,
            per_trial=10**5,
            calibration=exactly(**scatter),
        ).result
        pulls.append((result.bloch - STATE) / result.bloch_std)
        chi_squares.append(result.fit.chi_square / result.fit.dof)
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=0.35)
    assert np.mean(chi_squares) == pytest.approx(1, abs=0.3)
    assert ("Steady the source" if detectors == 1 else "Measure at more settings") in result.notes[-1]


def test_a_target_is_reached_by_more_settings():
    smooth, rough = (
        simulate(bench_with(), state=STATE, seed=2, target_infidelity=5e-6, calibration=calibration).result
        for calibration in (exactly(), exactly(landing_deg=(0.2, 0.2)))
    )
    assert rough.run.status == "completed"
    assert 3.5e-6 < rough.expected_infidelity <= 5e-6
    assert rough.run.settings > 3 * smooth.run.settings


def test_backlash_is_followed_through_the_journal():
    loose = Analyser().with_element("hwp", backlash_deg=0.6).with_element("qwp", backlash_deg=0.6)
    measured = simulate(bench_with(), state=STATE, seed=3, photons=10**7, calibration=exactly(loose))
    assert np.abs(measured.result.bloch - STATE).max() < 4 * measured.result.bloch_std.max() < 3e-3
    assert not measured.result.warnings
    moves = np.diff(measured.trials["hwp_commanded_deg"])
    assert (np.sign(measured.trials["hwp_travel_deg"][1:]) == np.sign(moves))[moves != 0].all()
    older = {name: values for name, values in measured.trials.items() if "travel" not in name}
    model = BenchModel(bench_with(), exactly(loose))
    inferred = model.estimate(older)
    assert (np.abs(inferred.bloch - STATE) < 4 * inferred.bloch_std).all()
    unaware = model.estimate(measured.trials | dict.fromkeys(model.fields[0].travel, 0 * older["seconds"]))
    assert (np.abs(unaware.bloch - STATE) < 4 * unaware.bloch_std).all()
    assert unaware.bloch_std.min() > 2 * measured.result.bloch_std.max()


@pytest.fixture(scope="module")
def example():
    return labctl.calibrate(EXAMPLE, "H", dry_run=True, seed=1, input_extinction=1e6).calibration


def test_the_rough_example_is_calibrated_over_whole_turns_and_then_measures_truly(example):
    (arm,) = example.arms
    assert len(arm.sweeps[0].gates) == 152
    assert sum(gate.photons for gate in arm.sweeps[0].gates) == pytest.approx(1e7, rel=0.01)
    name = "hwp_angle_cos1_deg"
    assert arm.analyser.parameters[name] == pytest.approx(
        0.18 * np.cos(np.radians(205)), abs=3 * arm.std[name]
    )
    result = simulate(load_bench(EXAMPLE), seed=5, photons=10**6, calibration=example).result
    assert result.true_infidelity < 4 * result.expected_infidelity < 3e-5
    assert result.fit.p_value > 0.01


@pytest.mark.slow
def test_advice_names_the_mounts_when_they_limit_the_calibration(example):
    (arm,) = example.arms
    arm = replace(arm, covariance=(100 * np.array(arm.covariance)).tolist())  # so that it limits runs soon
    for limit, advice in (None, "Calibrate with more photons"), ("landing", "further sweeps"):
        calibration = replace(example, arms=(replace(arm, scatter=replace(arm.scatter, limit=limit)),))
        result = simulate(load_bench(EXAMPLE), seed=1, target_infidelity=1e-7, calibration=calibration).result
        assert result.run.status == "calibration_limited"
        assert advice in result.run.reason


def test_pairs_with_one_lone_detector_do_not_spend_their_photons_at_one_setting():
    arms = [
        {plate: {"driver": "elliptec", "port": f"{plate}{arm}"} for plate in ("qwp", "hwp")} | ports
        for arm, ports in enumerate([{"transmitted": 1, "reflected": 2}, {"transmitted": 3}])
    ]
    counter = {"driver": "tdc1", "port": "counter", "window_ns": 1e-3}
    bench = Bench.model_validate({"arm": arms, "counter": counter, "pump_rate_hz": 0, "tolerances": NO_FLAWS})
    calibration = Calibration((ArmCalibration(Analyser(efficiency_ratio=0.9)),) * 2, simulated=True)
    result = simulate(bench, state="phi+:0.98", seed=1, photons=10**6, calibration=calibration).result
    assert result.expected_infidelity < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("detectors", "scatter"),
    [(1, {"flicker": 0.02, "flicker_time_s": 5.0}), (2, {"landing_deg": (0.2, 0.2)})],
)
def test_the_error_bars_of_a_scan_hold_the_scatter(tmp_path, detectors, scatter):
    exactly(**scatter).save(path := tmp_path / "optics.json")
    bench = bench_with(detectors, rate_hz=500_000).model_copy(update={"calibration": path})
    lab = labctl.Lab(bench, dry_run=True, seed=1, state=[0.5, 0.62, 0.6], progress=False)
    results = [lab.measure("scan", recorded=False, dwell=1.0) for _ in range(20)]
    fits = [result.fringes[0].raw for result in results]
    visibility, maximum_deg = np.hypot(0.5, 0.6), np.degrees(np.arctan2(0.5, 0.6)) / 2
    for misses in (
        [(fit.visibility.value - visibility) / fit.visibility.std for fit in fits],
        [(fit.maximum_deg - maximum_deg) / fit.maximum_std_deg for fit in fits],
    ):
        assert 0.55 < np.sqrt(np.mean(np.square(misses))) < 1.5
    assert sum(bool(result.warnings) for result in results) <= 1

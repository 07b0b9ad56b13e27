"""Whole dry runs on each kind of arm, and behind a preparation, a channel and a compensator."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import labctl
from labctl.bench.template import bench_template
from tests.commands import invoke, invoke_json

EXAMPLES = Path(__file__).parents[2] / "examples"
STATE = [0.5, 0.7, -0.4]

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def bench(*elements, **flaws):
    keys = tomllib.loads(bench_template("elliptec", "tdc1", 1, elements))
    return keys | {"simulation": {"state": STATE, "arm": [flaws]}}


def calibrated(keys, *inputs):
    for number, state in enumerate(inputs):
        earlier = f"{number - 1}.json" if number else None
        labctl.calibrate(keys, state, source=earlier, out=f"{number}.json", dry_run=True, seed=number)
    return keys | {"calibration": f"{number}.json"}


@pytest.mark.slow
def test_a_qwp_before_a_polarizer_is_calibrated_and_sees_the_whole_state():
    flaws = {
        "qwp": {"zero_error_deg": 4.0, "retardance_error_deg": 3.0},
        "polarizer": {"zero_error_deg": -6.0},
    }
    result = labctl.run(calibrated(bench("qwp", "polarizer", **flaws), "H"), dry_run=True, seed=1)
    assert result.blind_spot is None
    assert (np.abs(result.bloch - STATE) < 4 * result.bloch_std).all()
    assert result.bloch_std.max() < 0.01


@pytest.mark.slow
def test_a_lone_hwps_unknown_retardance_widens_the_error_bars_until_r_light_measures_it():
    keys, widths = bench("hwp", hwp={"zero_error_deg": 2.0, "retardance_error_deg": 3.0}), []
    calibrated(keys, "H", "R")
    for file in ("0.json", "1.json"):
        result = labctl.run(keys | {"calibration": file}, dry_run=True, photons=1_000_000, seed=1)
        assert np.isnan(result.bloch[1])  # even where the trace of y is known
        assert (np.abs(result.bloch - STATE)[::2] < 3.5 * result.bloch_std[::2]).all()
        widths.append(np.linalg.norm(result.bloch_std[::2]))
    assert widths[0] > 1.15 * widths[1]  # not more, since the run itself learns much of the retardance


def test_a_blind_bench_says_so_first_and_invents_nothing():
    invoke("init", "bench.toml", "--elements", "polarizer")
    options = "--dry-run --state 0.5,0.7,-0.4 --target R --target-infidelity 1e-4 --seed 1 --out run --json"
    outcome = invoke("run", "bench.toml", "--ideal-optics", *options.split())
    assert "cannot see circular polarization" in outcome.stderr
    content = json.loads(outcome.stdout)
    assert content["status"] == "completed"
    assert content["seen"]["expected_infidelity"] <= 1e-4
    assert content["bloch"] == [pytest.approx(0.5, abs=0.05), None, pytest.approx(-0.4, abs=0.05)]
    assert [content[key] for key in ("rho", "purity", "fidelity", "entropy", "true_infidelity")] == [None] * 5
    assert content["bounds"]["fidelity"][0] < 0.85 < content["bounds"]["fidelity"][1] < 0.92
    assert invoke_json("analyze", "run")["bloch"] == content["bloch"]
    measurement = labctl.load("run")
    assert "polarizer_commanded_deg" in measurement.trials
    with pytest.raises(labctl.InputError, match="cannot see circular"):
        _ = measurement.result.purity


@pytest.mark.slow
def test_two_polarizers_witness_entanglement_and_name_the_settings_of_a_bell_test():
    result = labctl.run(EXAMPLES / "polarizers.toml", dry_run=True, photons=20_000, seed=1, out="run")
    assert result.to_dict()["concurrence"] is None
    assert 0.9 < result.bounds["concurrence"][0] < 0.97
    # The bench file's zeros are 12.5° and −3°, and this state has E = 0.98 cos 2(a − b).
    a, other_a, b, other_b = (each["polarizer_deg"] for each in result.chsh_settings)
    differences_deg = np.array([a - b, a - other_b, other_a - b, other_a - other_b]) - 15.5
    assert np.cos(np.radians(2 * differences_deg)) @ [1, 1, 1, -1] == pytest.approx(8**0.5, abs=0.01)
    assert invoke("report", "run", "--out", "run.html").exit_code == 0
    assert "not determined; between" in Path("run.html").read_text("utf-8")


def test_a_resumed_dry_run_meets_the_same_channel_behind_the_same_preparation():
    with labctl.Lab(EXAMPLES / "channel.toml", dry_run=True, seed=3) as lab:
        lab.move({"preparation.hwp": 30.0})
        first = lab.run(photons=20_000, out="run")
    resumed = labctl.resume("run", photons=200_000)
    assert np.linalg.norm(first.run.true_bloch) == pytest.approx(0.98)
    assert resumed.true_infidelity < 1e-4
    assert set(labctl.load("run").trials["preparation_hwp_deg"]) == {30.0}
    other = labctl.run(EXAMPLES / "channel.toml", dry_run=True, photons=1000, seed=4)
    assert np.linalg.norm(other.run.true_bloch - first.run.true_bloch) > 0.1


@pytest.mark.slow
def test_a_calibrations_known_light_does_not_pass_the_fibre():
    arm = labctl.calibrate(EXAMPLES / "fibre.toml", "H", dry_run=True, seed=1, photons=1_000_000).arms[0]
    assert (arm.analyser.qwp.zero_deg, arm.analyser.hwp.zero_deg) == pytest.approx((12.5, -3.0), abs=0.2)


def test_a_study_refuses_a_blind_bench():
    with pytest.raises(labctl.InputError, match="compares whole states"):
        labctl.study(bench("hwp"), runs=2, photons=100, workers=1)

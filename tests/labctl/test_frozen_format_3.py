"""What release 0.3 stored gives the truth of its simulated bench, and its runs and sweeps resume."""

import shutil

import numpy as np
import pytest

import labctl
from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from tests.labctl.frozen_samples import (
    FROZEN,
    assert_the_bench_has,
    assert_the_same_figures,
    leaves,
    results_then_and_now,
    resumed,
    stored,
)

FORMAT_3 = FROZEN / "format_3"
BENCH_OF_RUN = {
    "through-cells": "tables",
    "on-fixed": "fixed",
    "polarimeter": "pax1000",
    "three": "three",
    "process": "channel",
    "monitor": "link",
    "hold": "link",
    "compensate": "paddles",
    "track": "paddles",
    "bell": "pairs",
    "scan": "pairs",
    "certify": "pairs",
    "delays": "pairs",
    "interrupted-sweep": "own",
}
FINISHED = [*(name for name in BENCH_OF_RUN if name != "interrupted-sweep"), "fixed-h-run"]
ONE_PHOTON = [0.6, -0.3, 0.7]


def assert_near(value, std, truth):
    assert (abs(np.subtract(value, truth)) < 4 * np.asarray(std)).all()


@pytest.mark.parametrize(("run", "name"), BENCH_OF_RUN.items())
def test_a_bench_file_has_the_defaults_that_it_had(run, name):
    assert_the_bench_has(stored(FORMAT_3 / run / "run.json")["bench"], FORMAT_3 / f"{name}.toml")


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_gives_its_result_again(name):
    then, now = results_then_and_now(FORMAT_3 / name)
    if name == "certify":  # which has no standard errors
        assert now["verdict"] == then["verdict"] == "pass"
        assert now["fidelity_interval"] == pytest.approx(then["fidelity_interval"], abs=0.02)
    else:
        assert_the_same_figures(then, now)


@pytest.mark.parametrize("name", ["through-cells", "on-fixed", "polarimeter"])
def test_a_run_gives_the_true_state(name):
    result = labctl.load(FORMAT_3 / name).result
    assert_near(result.bloch, result.bloch_std, ONE_PHOTON)


def test_three_arms_give_the_true_fidelity():
    now = labctl.load(FORMAT_3 / "three").result.to_dict()
    assert_near(now["fidelity"], now["fidelity_std"], 0.95 + 0.05 / 8)


@pytest.mark.parametrize("name", [name for name in FINISHED if name != "delays"])
def test_a_run_resumes_after_a_kill(name, tmp_path):
    """The bench file says where the lab's own functions are now."""
    bench = FORMAT_3 / f"{BENCH_OF_RUN[name]}.toml" if name in BENCH_OF_RUN else None
    resumed(FORMAT_3 / name, tmp_path, lost_trials=2, bench=bench)


def test_an_interrupted_run_resumes(tmp_path):
    then, _ = results_then_and_now(FORMAT_3 / "interrupted")
    assert then["status"] == "interrupted"
    now = resumed(FORMAT_3 / "interrupted", tmp_path, bench=FORMAT_3 / "pairs.toml").to_dict()
    assert now["trials"] == 14
    assert_near(now["fidelity"], now["fidelity_std"], 0.97 + 0.03 / 4)


def test_an_interrupted_calibration_of_a_preparation_resumes(tmp_path):
    now = resumed(FORMAT_3 / "cut-short-run", tmp_path).to_dict()["preparation"]
    assert_near(now["fitted"]["hwp_zero_deg"], now["fitted_std"]["hwp_zero_deg"], 4.0 + 0.6)
    assert load_calibration(tmp_path / "cut-short.json").preparation.fit


@pytest.mark.parametrize("later_release", [False, True])
def test_a_sweep_gives_its_points_from_its_lines_or_else_from_their_runs(later_release, monkeypatch):
    if later_release:
        monkeypatch.setattr("labctl.experiments.sweep.points.__version__", "99")
    sweep = labctl.load(FORMAT_3 / "sweep").result
    assert_the_same_figures(stored(FORMAT_3 / "sweep/result.json"), sweep.to_dict())
    table = sweep.to_dataframe()
    assert list(table.temp_c) == [20, 40]
    assert_near(table.degree_of_polarization, table.degree_of_polarization_std, [0.96, 0.48])


def test_an_interrupted_sweep_of_real_functions_resumes_within_its_point(tmp_path):
    lab = shutil.copytree(FORMAT_3, tmp_path / "lab")
    assert labctl.load(lab / "interrupted-sweep").result.to_dict()["status"] == "interrupted"
    table = resumed(FORMAT_3 / "interrupted-sweep", tmp_path, bench=lab / "own.toml").to_dataframe()
    assert list(table.pump_mw_read_back) == [5.25, 10.25, 20.25]
    assert list(table.counts_hz) == pytest.approx([5000, 10_000, 20_000])


@pytest.mark.parametrize("name", ["cells", "fixed"])
def test_a_calibration_corrects_a_new_run(name, tmp_path):
    result = labctl.run(FORMAT_3 / f"{name}.toml", dry_run=True, seed=2, trials=6, out=tmp_path / "run")
    assert_near(result.bloch, result.bloch_std, ONE_PHOTON)


@pytest.mark.parametrize("name", ["plates", "cells", "fixed"])
def test_a_calibration_can_be_refitted(name):
    path = FORMAT_3 / f"{name}.json"
    (then,), now = load_calibration(path).arms, labctl.calibrate(source=path).calibration
    for key, std in then.std.items():
        assert now.arms[0].analyser.parameters[key] == pytest.approx(then.analyser.parameters[key], abs=std)


def test_a_preparation_keeps_its_volts_apart_from_its_angles():
    content = stored(FORMAT_3 / "plates.json")
    angles_deg, volts = load_calibration(FORMAT_3 / "plates.json").preparation.readings
    assert [[each] for each in angles_deg] == content["preparation"]["angles_deg"]
    assert [[each] for each in volts] == content["preparation"]["volts"]
    assert 1 <= volts.min() < volts.max() <= 10 < angles_deg.max()
    content["preparation"]["volts"].pop()
    with pytest.raises(CalibrationError, match="volts must have a reading of each retarder"):
        Calibration.from_dict(content)


def test_a_gate_names_the_unit_of_its_cells():
    content = stored(FORMAT_3 / "cells.json")
    gate = content["arms"][0]["sweeps"][0]["gates"][0]
    assert list(gate["further"]) == ["retarder1_v", "retarder2_v"]
    assert not any(leaf for way, leaf in leaves(content).items() if "travel_deg" in way)
    gate["further"]["retarder1_deg"] = gate["further"].pop("retarder1_v")
    with pytest.raises(CalibrationError, match="lacks its element's unit"):
        Calibration.from_dict(content)

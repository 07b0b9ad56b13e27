"""What release 0.2 stored gives its results again, and its runs resume."""

import shutil

import pytest

import labctl
from tests.labctl.frozen_samples import (
    FROZEN,
    assert_the_bench_has,
    assert_the_same_figures,
    figures,
    leaves,
    results_then_and_now,
    resumed,
    stored,
)

FORMAT_2 = FROZEN / "format_2"
BENCH_OF_RUN = {
    "tomography": "rough",
    "rough-run": "rough",
    "preparation-run": "channel",
    "process": "channel",
    "polarizers": "polarizers",
    "scan": "polarizers",
    "bell": "polarizers",
    "monitor": "tagger",
    "delays": "tagger",
    "interrupted": "tagger",
    "track": "fibre",
    "compensate": "fibre",
    "own": "own",
    "meter": "meter",
}
FINISHED = [name for name in BENCH_OF_RUN if name != "interrupted"]


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_gives_its_result_again(name):
    then, now = results_then_and_now(FORMAT_2 / name)
    if name == "track":  # its few settings say little about the optics, which it took to be ideal
        assert now["purity_interval"][0] < then["purity"] < now["purity_interval"][1]
    else:
        assert_the_same_figures(then, now)


def test_the_histograms_give_the_delays_and_the_pump_again():
    then, now = stored(FORMAT_2 / "delays/result.json"), labctl.load(FORMAT_2 / "delays").result.to_dict()
    assert now["delays_ns"] == pytest.approx(then["delays_ns"], abs=0.05)
    assert now["pump_rate_hz"] == pytest.approx(then["pump_rate_hz"], rel=1e-3)
    assert now["tags"] == then["tags"]


def test_an_exported_table_gives_the_state_of_its_run():
    table, then = labctl.load(FORMAT_2 / "tomography.csv").result, stored(FORMAT_2 / "tomography/result.json")
    assert (abs(table.bloch - then["bloch"]) < then["bloch_std"]).all()


def test_an_interrupted_run_resumes(tmp_path):
    assert labctl.load(FORMAT_2 / "interrupted").result.run.status == "interrupted"
    result = resumed(FORMAT_2 / "interrupted", tmp_path)
    assert result.corrected.s.value == pytest.approx(0.97 * 8**0.5, abs=4 * result.s_std)


@pytest.mark.parametrize("name", [name for name in FINISHED if name not in ("own", "delays")])
def test_a_run_resumes_after_a_kill(name, tmp_path):
    resumed(FORMAT_2 / name, tmp_path, lost_trials=2)


def test_a_search_for_delays_goes_on_from_its_histograms(tmp_path):
    then = stored(FORMAT_2 / "delays/result.json")
    now = resumed(FORMAT_2 / "delays", tmp_path, seconds=then["seconds"] + 1).to_dict()
    assert now["delays_ns"] == pytest.approx(then["delays_ns"], abs=0.2)


def test_a_real_run_resumes_with_its_own_functions(tmp_path):
    lab = shutil.copytree(FORMAT_2, tmp_path / "lab")
    resumed(FORMAT_2 / "own", tmp_path, lost_trials=1, bench=lab / "own.toml")


@pytest.mark.parametrize(("run", "name"), BENCH_OF_RUN.items())
def test_a_bench_file_has_the_defaults_that_it_had(run, name):
    assert_the_bench_has(stored(FORMAT_2 / run / "run.json")["bench"], FORMAT_2 / f"{name}.toml")


def test_a_mount_of_ones_own_returns_to_its_stored_angle(tmp_path):
    with labctl.Lab(shutil.copytree(FORMAT_2, tmp_path / "lab") / "own.toml", progress=False) as lab:
        assert lab.angles_deg["arm1.compensator1"] == 33


def test_a_rough_calibration_can_be_refitted():
    refitted = labctl.calibrate(source=FORMAT_2 / "rough.json")
    assert refitted.calibration.arms[0].rough
    assert_the_same_figures(stored(FORMAT_2 / "rough-run/result.json"), refitted.to_dict())


@pytest.mark.parametrize("name", ["tomography", "polarizers", "own", "bell", "scan", "track", "compensate"])
def test_ideal_optics_give_the_stored_figures(name):
    now = leaves(labctl.load(FORMAT_2 / name, ideal_optics=True).result.to_dict())
    for path, value, std in figures(stored(FORMAT_2 / f"{name}/result.json")):
        assert now[path] == pytest.approx(value, abs=0.01 * std + 1e-9), path

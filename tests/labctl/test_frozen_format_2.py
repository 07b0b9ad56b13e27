"""What release 0.2 stored opens, whole. Never write the files in frozen/ again: users have their like.

The samples lack the plot of `delays`, which is only an output, and their paths are those of a lab's computer.
"""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.file import load_calibration
from labctl.base.formatting import error_key
from labctl.bench.file import load_bench

FORMAT_2 = Path(__file__).with_name("frozen") / "format_2"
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
}
BENCHES = sorted({*BENCH_OF_RUN.values(), "abacus", "multiharp", "pm100", "qutag", "swabian"})
FINISHED = [name for name in BENCH_OF_RUN if name != "interrupted"]
FACTS = ("status", "experiment", "label", "note", "simulated", "settings", "trials", "photons")


@pytest.fixture
def copied(tmp_path):
    return shutil.copytree(FORMAT_2, tmp_path / "copy")


def stored(name):
    return json.loads((FORMAT_2 / name).read_bytes())


def leaves(content, path=()):
    """Return every number and text in nested JSON, by the keys and indices that lead to it."""
    if not isinstance(content, dict | list | tuple):
        return {path: content}
    parts = content.items() if isinstance(content, dict) else enumerate(content)
    return {way: leaf for key, part in parts for way, leaf in leaves(part, (*path, key)).items()}


def lost(then, now):
    """Return the stored entries that are gone or changed. A later release may add others."""
    now = leaves(now)
    now |= {(*way[:-2], "window_ns"): leaf for way, leaf in now.items() if way[-2:] == ("window", "width_ns")}
    return {path: leaf for path, leaf in leaves(then).items() if leaf is not None and now.get(path) != leaf}


def figures(result):
    """Yield the path, the value and the standard error of each figure that has one."""
    found = leaves(result)
    for path, value in found.items():
        for place, key in enumerate(path):
            if isinstance(key, str) and (
                std := found.get((*path[:place], error_key(key), *path[place + 1 :]))
            ):
                yield path, value, std


def assert_the_same_figures(then, now):
    """A better analysis may move a figure within its stored error, and may change the error itself."""
    now, compared = leaves(now), list(figures(then))
    assert compared
    for path, value, std in compared:
        change = now[path] - value
        if "azimuth" in str(path):
            change = (change + 90) % 180 - 90
        assert abs(change) <= std + 1e-9, path


@pytest.mark.parametrize("name", BENCH_OF_RUN)
def test_a_run_keeps_its_header_and_its_trials(name):
    measurement, header = labctl.load(FORMAT_2 / name), stored(f"{name}/run.json")
    del header["format_version"]
    assert lost(header, measurement.header.model_dump(mode="json")) == {}
    lines = [json.loads(line) for line in (FORMAT_2 / name / "trials.jsonl").read_bytes().splitlines()]
    for field in {field for line in lines for field in line}:
        np.testing.assert_array_equal(measurement.trials[field], [line.get(field, np.nan) for line in lines])


@pytest.mark.parametrize("name", FINISHED)
def test_a_run_gives_its_result_again(name):
    then, now = stored(f"{name}/result.json"), labctl.load(FORMAT_2 / name).result.to_dict()
    assert now.keys() >= {key for key in then if "_wide_" not in key}  # which the errors now include
    assert lost({key: then.get(key) for key in FACTS}, now) == {}
    if name == "track":  # its few settings say little about the optics, which it took to be ideal
        assert now["purity_interval"][0] < then["purity"] < now["purity_interval"][1]
    else:
        assert_the_same_figures(then, now)


def test_the_histograms_give_the_delays_and_the_pump_again():
    then, now = stored("delays/result.json"), labctl.load(FORMAT_2 / "delays").result.to_dict()
    assert now["delays_ns"] == pytest.approx(then["delays_ns"], abs=0.05)
    assert now["pump_rate_hz"] == pytest.approx(then["pump_rate_hz"], rel=1e-3)
    assert now["tags"] == then["tags"]


def test_an_exported_table_gives_the_state_of_its_run():
    table, then = labctl.load(FORMAT_2 / "tomography.csv").result, stored("tomography/result.json")
    assert (abs(table.bloch - then["bloch"]) < then["bloch_std"]).all()


def test_an_interrupted_run_resumes(copied):
    assert labctl.load(copied / "interrupted").result.run.status == "interrupted"
    result = labctl.resume(copied / "interrupted")
    assert result.run.status == "completed"
    assert result.corrected.s.value == pytest.approx(0.97 * 8**0.5, abs=4 * result.s_std)
    journal = Path("interrupted", "trials.jsonl")
    assert (copied / journal).read_bytes().startswith((FORMAT_2 / journal).read_bytes())


@pytest.mark.parametrize("name", [name for name in FINISHED if name not in ("own", "delays")])
def test_a_run_resumes_after_a_kill(name, copied):
    journal = copied / name / "trials.jsonl"
    kept = b"".join(journal.read_bytes().splitlines(keepends=True)[:-2])
    journal.write_bytes(kept)
    (copied / name / "result.json").unlink()
    assert labctl.resume(copied / name).run.status == "completed"
    assert journal.read_bytes().startswith(kept)
    assert journal.stat().st_size > len(kept)


@pytest.mark.parametrize("name", BENCHES)
def test_a_bench_file_keeps_every_key(name):
    path = FORMAT_2 / f"{name}.toml"
    keys, bench = tomllib.loads(path.read_text("utf-8")), load_bench(path).model_dump(mode="json")
    if isinstance(channel := keys.get("simulation", {}).get("channel"), dict):
        keys["simulation"]["channel"] = [channel]
    assert_only_paths_differ(keys, bench)


@pytest.mark.parametrize(("run", "name"), BENCH_OF_RUN.items())
def test_a_bench_file_has_the_defaults_that_it_had(run, name):
    bench = load_bench(FORMAT_2 / f"{name}.toml").model_dump(mode="json")
    assert_only_paths_differ(stored(f"{run}/run.json")["bench"], bench)


def assert_only_paths_differ(then, now):
    for path, text in lost(then, now).items():
        assert path[-1] in ("calibration", "driver"), path
        assert leaves(now)[path] == str(FORMAT_2 / text.removeprefix("C:\\lab\\"))


def test_a_mount_of_ones_own_returns_to_its_stored_angle(copied):
    with labctl.Lab(copied / "own.toml", progress=False) as lab:
        assert lab.angles_deg["arm1.compensator1"] == 33


@pytest.mark.parametrize(("name", "run"), [("rough.json", "tomography"), ("preparation.json", "process")])
def test_a_calibration_keeps_every_field_and_so_does_its_copy_in_a_run(name, run):
    calibration, then = load_calibration(FORMAT_2 / name), stored(name)
    del then["format_version"]
    assert lost(then, calibration.to_dict()) == {}
    assert labctl.load(FORMAT_2 / run).calibration == calibration


def test_a_rough_calibration_can_be_refitted():
    refitted = labctl.calibrate(source=FORMAT_2 / "rough.json")
    assert refitted.calibration.arms[0].rough
    assert_the_same_figures(stored("rough-run/result.json"), refitted.to_dict())


@pytest.mark.parametrize("name", ["tomography", "polarizers", "own", "bell", "scan", "track", "compensate"])
def test_ideal_optics_give_the_stored_figures(name):
    now = leaves(labctl.load(FORMAT_2 / name, ideal_optics=True).result.to_dict())
    for path, value, std in figures(stored(f"{name}/result.json")):
        assert now[path] == pytest.approx(value, abs=0.01 * std + 1e-9), path

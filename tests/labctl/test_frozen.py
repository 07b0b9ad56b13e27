"""Nothing that a release has stored is lost in reading it. test_frozen_format_*.py work with the content."""

import tomllib

import numpy as np
import pytest

from calibration.file import FORMAT_VERSION, load_calibration
from labctl.experiments import experiments
from labctl.records import header
from labctl.records.folder import RunFolder
from labctl.records.run import read_run
from tests.labctl.frozen_samples import FROZEN, LAB, assert_the_bench_has, lost, stored, stored_lines


def samples(pattern):
    paths = sorted(path for path in FROZEN.glob(pattern) if path.name != "my_lab-angles.json")
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.relative_to(FROZEN).as_posix())


def test_every_job_has_a_sample():
    headers = (RunFolder(path.parent).read_header() for path in FROZEN.glob("*/*/run.json"))
    assert {each.experiment for each in headers} == set(experiments())


def test_the_present_formats_have_samples():
    for pattern, version in ("*/*/run.json", header.FORMAT_VERSION), ("*/*.json", FORMAT_VERSION):
        assert version in {stored(path).get("format_version") for path in FROZEN.glob(pattern)}


@samples("**/run.json")
def test_a_run_keeps_its_header(path):
    then, now = stored(path), RunFolder(path.parent).read_header()
    assert lost(then, now.model_dump(mode="json")) == {}
    if calibration := now.embedded_calibration():
        assert calibration == load_calibration(path.parents[1] / now.bench.calibration.removeprefix(LAB))


@samples("**/trials.jsonl")
def test_a_run_keeps_its_trials(path):
    lines, trials = stored_lines(path), read_run(RunFolder(path.parent)).trials
    for field in {field for line in lines for field in line}:
        np.testing.assert_array_equal(trials[field], [line.get(field, np.nan) for line in lines])


@samples("*/*.json")
def test_a_calibration_keeps_every_field(path):
    assert lost(stored(path), load_calibration(path).to_dict()) == {}


@samples("*/*.toml")
def test_a_bench_file_keeps_every_key(path):
    keys = tomllib.loads(path.read_text("utf-8"))
    if isinstance(channel := keys.get("simulation", {}).get("channel"), dict):
        keys["simulation"]["channel"] = [channel]
    assert_the_bench_has(keys, path)

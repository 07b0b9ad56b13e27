"""What can be done with a stored run of each kind, and what is refused."""

import json

import numpy as np
import pytest

import labctl
from tests.labctl.tables.reading import EXAMPLES

DRY = {"dry_run": True, "seed": 1, "progress": False}


@pytest.mark.parametrize(
    ("job", "bench", "options"),
    [
        (labctl.process, "channel.toml", {"design": "standard", "photons": 5000}),
        (labctl.track, "fibre.toml", {"seconds": 5}),
        (labctl.monitor, "ideal.toml", {"seconds": 1}),
    ],
)
def test_the_export_of_a_changing_state_is_not_read_as_one_state(tmp_path, job, bench, options):
    result = job(EXAMPLES / bench, out=tmp_path / "run", **DRY, **options)
    table = labctl.export(result, tmp_path / "trials.csv").path
    with pytest.raises(labctl.InputError, match="need not be of one state"):
        labctl.load(table)


@pytest.mark.parametrize(
    ("job", "bench", "options"),
    [
        (labctl.run, "ideal.toml", {"photons": 2000}),
        (labctl.track, "fibre.toml", {"seconds": 5}),
        (labctl.compensate, "fibre.toml", {"target": "H"}),
    ],
)
def test_a_later_target_may_be_an_array(tmp_path, job, bench, options):
    job(EXAMPLES / bench, out=tmp_path / "run", **DRY, **options)
    by_name = labctl.load(tmp_path / "run", target="R").result
    for target in (np.array([1, 1j]), np.array([0, 1, 0])):
        result = labctl.load(tmp_path / "run", target=target).result
        assert json.loads(json.dumps(result.to_dict()))["fidelity"] == pytest.approx(by_name.fidelity)
    with pytest.raises(labctl.InputError):
        labctl.load(tmp_path / "run", target=np.ones(7))


def test_a_bell_test_takes_no_other_target_afterwards(tmp_path):
    result = labctl.bell(EXAMPLES / "pairs.toml", photons=5000, out=tmp_path / "run", **DRY)
    with pytest.raises(labctl.InputError, match="--target does not apply to a run of bell"):
        labctl.load(tmp_path / "run", target="psi-")
    table = labctl.export(result, tmp_path / "trials.csv").path
    assert labctl.load(table).result.s == pytest.approx(result.s)


def test_a_calibration_sweep_takes_no_calibration_afterwards(tmp_path):
    found = labctl.calibrate(EXAMPLES / "ideal.toml", "H", out=tmp_path / "optics.json", **DRY)
    with pytest.raises(labctl.InputError, match="--calibration does not apply to a run of calibration"):
        labctl.load(found.run.folder, calibration=tmp_path / "optics.json")


def test_a_new_run_takes_its_calibration_from_the_bench():
    with pytest.raises(labctl.InputError, match="takes its calibration from the bench"):
        labctl.bell(EXAMPLES / "pairs.toml", calibration="optics.json", **DRY)

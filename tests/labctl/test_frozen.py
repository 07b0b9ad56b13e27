"""Files of each released format open, whole. Never write those in frozen/ again: users have their like."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.file import load_calibration
from labctl.bench.file import load_bench
from labctl.inference.optics.analyser import fit_sweeps
from tests.labctl.test_frozen_format_2 import lost

FORMAT_1 = Path(__file__).with_name("frozen") / "format_1"


def stored(name):
    return json.loads((FORMAT_1 / name).read_bytes())


@pytest.mark.parametrize("name", ["run", "pairs"])
def test_a_run_gives_its_trials_and_its_result_again(name):
    measurement, then = labctl.load(FORMAT_1 / name), stored(f"{name}/result.json")
    lines = [json.loads(line) for line in (FORMAT_1 / name / "trials.jsonl").read_bytes().splitlines()]
    for field in lines[0]:
        assert measurement.trials[field].tolist() == [line[field] for line in lines]
    now = measurement.result.to_dict()
    assert now.keys() >= then.keys()
    for key in ("status", "photons", "trials", "settings", "simulated"):
        assert now[key] == then[key]
    for part in ("real", "imag"):
        assert (abs(np.subtract(now["rho"][part], then["rho"][part])) <= then["rho_std"][part]).all()


@pytest.mark.parametrize(("name", "moved"), [("run", 3e-6), ("pairs", 1e-6)])
def test_ideal_optics_give_the_stored_state_exactly(name, moved):
    """The heralded run has a dead time, for which its stored state was overcorrected by 2e-6."""
    now, then = (
        labctl.load(FORMAT_1 / name, ideal_optics=True).result.to_dict(),
        stored(f"{name}/result.json"),
    )
    for part in ("real", "imag"):
        np.testing.assert_allclose(now["rho"][part], then["rho"][part], atol=moved)
        np.testing.assert_allclose(now["rho_std"][part], then["rho_std"][part], rtol=0.05, atol=1e-9)


def test_a_run_keeps_its_devices_and_calibration():
    measurement = labctl.load(FORMAT_1 / "run")
    assert measurement.header.devices["arm1.qwp"].model == "ELL14"
    assert measurement.calibration == load_calibration(FORMAT_1 / "calibration.json")


def test_a_run_can_be_resumed(tmp_path):
    run = shutil.copytree(FORMAT_1 / "pairs", tmp_path / "pairs")
    assert labctl.resume(run, photons=30_000).photons >= 30_000
    assert (run / "trials.jsonl").read_bytes().startswith((FORMAT_1 / "pairs/trials.jsonl").read_bytes())


def test_a_bench_file_means_what_it_did():
    bench, then = load_bench(FORMAT_1 / "bench.toml"), stored("run/run.json")["bench"]
    assert Path(bench.calibration) == FORMAT_1 / "calibration.json"
    assert bench == load_bench(then | {"calibration": bench.calibration})


def test_a_calibration_keeps_every_field_and_can_be_refitted():
    frozen = load_calibration(FORMAT_1 / "calibration.json")
    (arm,), then = frozen.arms, stored("calibration.json")
    assert lost(then | {"format_version": 3}, frozen.to_dict()) == {}
    assert arm.assumption_codes == ("order", "sense", "qwp_fast_axis", "input", "dead_times")
    refitted = fit_sweeps(arm.declared, arm.sweeps).analyser
    for name, std in arm.std.items():
        assert refitted.parameters[name] == pytest.approx(arm.analyser.parameters[name], abs=std / 2)

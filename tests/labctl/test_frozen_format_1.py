"""What release 0.1 stored gives its results again, and its runs resume."""

from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.file import load_calibration
from labctl.bench.file import load_bench
from labctl.inference.optics.analyser import fit_sweeps
from tests.labctl.frozen_samples import FROZEN, results_then_and_now, resumed, stored

FORMAT_1 = FROZEN / "format_1"


@pytest.mark.parametrize("name", ["run", "pairs", "meter", "heralded", "interrupted"])
def test_a_run_gives_its_result_again(name):
    then, now = results_then_and_now(FORMAT_1 / name)
    for part in ("real", "imag"):
        assert (abs(np.subtract(now["rho"][part], then["rho"][part])) <= then["rho_std"][part]).all()


@pytest.mark.parametrize(("name", "moved"), [("run", 3e-6), ("pairs", 1e-6)])
def test_ideal_optics_give_the_stored_state_exactly(name, moved):
    """The heralded run has a dead time, for which its stored state was overcorrected by 2e-6."""
    now, then = (
        labctl.load(FORMAT_1 / name, ideal_optics=True).result.to_dict(),
        stored(FORMAT_1 / f"{name}/result.json"),
    )
    for part in ("real", "imag"):
        np.testing.assert_allclose(now["rho"][part], then["rho"][part], atol=moved)
        np.testing.assert_allclose(now["rho_std"][part], then["rho_std"][part], rtol=0.05, atol=1e-9)


def test_a_finished_run_goes_on_to_a_new_limit(tmp_path):
    assert resumed(FORMAT_1 / "pairs", tmp_path, photons=30_000).photons >= 30_000


@pytest.mark.parametrize(("name", "lost_trials"), [("interrupted", 0), ("meter", 2), ("heralded", 2)])
def test_a_run_resumes(name, lost_trials, tmp_path):
    result, header = resumed(FORMAT_1 / name, tmp_path, lost_trials), stored(FORMAT_1 / name / "run.json")
    assert (abs(result.bloch - header["true_bloch"]) < 4 * result.bloch_std).all()


def test_a_bench_file_means_what_it_did():
    bench, then = load_bench(FORMAT_1 / "bench.toml"), stored(FORMAT_1 / "run/run.json")["bench"]
    assert Path(bench.calibration) == FORMAT_1 / "calibration.json"
    assert bench == load_bench(then | {"calibration": bench.calibration})


def test_the_assumptions_of_a_calibration_get_their_codes():
    (arm,) = load_calibration(FORMAT_1 / "calibration.json").arms
    assert arm.assumption_codes == ("order", "sense", "qwp_fast_axis", "input", "dead_times")


@pytest.mark.parametrize("name", ["calibration.json", "meter.json"])
def test_a_calibration_can_be_refitted(name):
    (arm,) = load_calibration(FORMAT_1 / name).arms
    refitted = fit_sweeps(arm.declared, arm.sweeps).analyser
    for parameter, std in arm.std.items():
        assert refitted.parameters[parameter] == pytest.approx(
            arm.analyser.parameters[parameter], abs=std / 2
        )

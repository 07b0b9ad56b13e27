"""Preparing states, and calibrating the plates that do it."""

import json

import numpy as np
import pytest

import labctl
from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from labctl import InputError
from labctl.experiments.preparation_sweep import PreparationSweep
from labctl.inference.optics.preparation import fit_preparation
from tests.commands import invoke, invoke_json
from tests.labctl.experiments.process.benches import FLAWS, SHRINKING, bench, largest_miss, simulated
from tests.labctl.tables.reading import EXAMPLES

PHOTONS = 2_000_000


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    path = tmp_path_factory.mktemp("calibration") / "both.json"
    lab = simulated(bench(SHRINKING, **FLAWS))
    lab.calibrate("H", photons=PHOTONS)
    return lab, lab.calibrate(preparation=True, photons=PHOTONS, out=path)


def test_a_prepared_state_stays_for_later_calls():
    with simulated(bench()) as lab:
        assert lab.prepare("R").prepared == pytest.approx([0, 1, 0], abs=1e-3)
        lab.move("L")
        assert lab.count(0.5).singles[3] == 0
        assert lab.measure("tomography", recorded=False, photons=3000).bloch[1] > 0.99


def test_the_command_prepares_and_refuses():
    moved = invoke_json("move", EXAMPLES / "channel.toml", "--prepare", "45", "--dry-run")
    assert moved["prepared"] == pytest.approx([1, 0, 0], abs=1e-3)
    for content, state, words in [
        (bench(preparing=["hwp"]), "R", "cannot turn"),
        (bench(preparing=[]), "H", "no plates"),
        (bench(), "mixed", "not a state"),
    ]:
        with pytest.raises(InputError, match=words):
            labctl.move(content, prepare=state)


def test_the_flaws_are_found_within_their_errors(calibrated):
    found = calibrated[1].to_dict()["preparation"]
    truths = {"hwp_zero_deg": 3, "hwp_retardance_deg": 176, "qwp_zero_deg": -2, "qwp_retardance_deg": 93}
    for name, truth in (truths | {"input_ellipticity_deg": 0, "input_polarization": 1}).items():
        assert found["fitted"][name] == pytest.approx(truth, abs=3.5 * found["fitted_std"][name])
    assert found["fitted_std"]["qwp_retardance_deg"] < 0.5
    assert not calibrated[1].warnings


@pytest.mark.slow
def test_the_calibration_removes_the_flaws_and_enters_the_error_bars(calibrated):
    result = calibrated[0].measure("process", recorded=False, photons=10_000_000)
    assert largest_miss(result) < 3.5
    assert result.calibration_infidelity > result.expected_infidelity / 5
    raw = simulated(bench(SHRINKING, **FLAWS)).measure("process", recorded=False, photons=300_000)
    assert raw.true_infidelity > 10 * result.true_infidelity
    assert any("preparation is not calibrated" in note for note in raw.notes)


def test_the_stored_response_is_what_a_refit_gives(calibrated):
    record, (arm,) = calibrated[1].preparation, calibrated[1].arms
    other = arm.analyser.with_parameters({"qwp_zero_deg": arm.analyser.qwp.zero_deg + 0.03})
    angles_deg = np.array(record.angles_deg).T
    refitted = fit_preparation(record, type(arm)(other)).optics.states(*angles_deg)
    shift = abs(refitted - record.optics.states(*angles_deg)).max()
    assert abs(refitted - record.following(arm.analyser, other).states(*angles_deg)).max() < shift / 4


def test_a_further_sweep_of_the_analyser_keeps_the_preparation(calibrated):
    earlier = load_calibration(calibrated[1].path)
    later = simulated(bench(SHRINKING, **FLAWS)).calibrate("D", source=calibrated[1].path, photons=PHOTONS)
    assert later.preparation.gates == earlier.preparation.gates
    assert later.preparation.optics != earlier.preparation.optics
    assert later.preparation.optics.qwp.retardance_deg == pytest.approx(93, abs=1)


def test_a_damaged_file_is_refused(calibrated):
    content = json.loads(calibrated[1].path.read_text("utf-8"))
    assert content["format_version"] == 3
    content["preparation"]["angles_deg"].pop()
    with pytest.raises(CalibrationError, match="preparation: angles_deg"):
        Calibration.from_dict(content)


@pytest.mark.slow
def test_a_slow_axis_taken_for_the_fast_one_is_corrected_with_one_detector():
    with simulated(bench(detectors=1, preparation={"qwp": {"zero_error_deg": 90}})) as lab:
        lab.calibrate("H", photons=PHOTONS)
        assert "QWP's zero is near 90°" in lab.calibrate(preparation=True, photons=PHOTONS).warnings[0]
        lab.move("L", prepare="R")
        assert lab.count(1).singles[3] < 20


def test_the_analyser_comes_first():
    with pytest.raises(InputError, match="calibrate that first"):
        labctl.calibrate(bench(), preparation=True)


def test_an_interrupted_sweep_is_resumed(calibrated, tmp_path, monkeypatch):
    point, path = PreparationSweep.point, tmp_path / "again.json"

    def interrupted(self, index):
        if index == 30:
            raise KeyboardInterrupt
        return point(self, index)

    monkeypatch.setattr(PreparationSweep, "point", interrupted)
    with pytest.raises(KeyboardInterrupt):
        labctl.calibrate(
            bench(**FLAWS),
            preparation=True,
            source=calibrated[1].path,
            out=path,
            dry_run=True,
            seed=3,
            photons=PHOTONS,
        )
    monkeypatch.undo()
    with pytest.raises(CalibrationError, match="never fitted"):
        load_calibration(path)
    assert "Input ellipticity" in invoke("resume", path).stdout
    assert load_calibration(path).preparation.optics.hwp.retardance_deg == pytest.approx(176, abs=1)

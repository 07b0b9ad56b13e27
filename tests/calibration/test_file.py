import json
from pathlib import Path

import numpy as np
import pytest

from calibration.analyser import Analyser
from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from calibration.uncertainty import principal_steps
from labctl.inference.optics.analyser import fit_sweeps
from tests.calibration.benches import flawed, sweep


@pytest.fixture(scope="module")
def calibration():
    rng = np.random.default_rng(0)
    arm = fit_sweeps(Analyser(), [sweep(rng, flawed(rng))])
    return Calibration((arm,), 810.0, {"arm1.qwp": "ELL14 1", "counter": "TDC1 7"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_survives_any_editor(calibration, tmp_path, encoding):
    path = tmp_path / "calibration.json"
    calibration.save(path)
    text = json.dumps(json.loads(path.read_bytes()), ensure_ascii=False, indent=1)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_calibration(path) == calibration
    assert list(tmp_path.iterdir()) == [path]


def test_the_stored_sweep_refits_to_the_same_analyser(calibration):
    arm = Calibration.from_dict(calibration.to_dict()).arms[0]
    assert fit_sweeps(arm.declared, arm.sweeps).analyser == arm.analyser


def test_principal_steps_add_up_to_the_covariance(calibration):
    arm = calibration.arms[0]
    steps = principal_steps(arm.covariance)
    scale = np.outer(*[list(arm.std.values())] * 2)
    assert steps.T @ steps / scale == pytest.approx(np.array(arm.covariance) / scale, abs=1e-6)


def test_other_wavelengths_and_devices_are_named(calibration):
    assert calibration.mismatches(810.2, {"arm1.qwp": "ELL14 1 ", "arm1.hwp": "ELL14 2"}) == []
    assert calibration.mismatches(None, {}) == []
    wavelength, device = calibration.mismatches(780, {"arm1.qwp": "ELL14 2", "counter": "TDC1 7"})
    assert "810 nm" in wavelength
    assert "780 nm" in wavelength
    assert "ELL14 1 as arm1.qwp" in device


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("format", "other", "not a calibration"),
        ("format_version", 4, "Upgrade labctl"),
        ("format_version", "one", "format_version must be the number 1"),
        ("arms", [], "no arms"),
        ("arms.0.analyser.leak", 0.1, "analyser.leak: Unknown key"),
        ("arms.0.analyser.leak_h", -0.1, "leak_h is negative"),
        ("arms.0.analyser.leak_h", 3, "below 1"),
        ("arms.0.analyser.qwp.zero_deg", float("nan"), "qwp.zero_deg: .*finite"),
        ("arms.0.analyser.qwp.sense", 0, "1 or -1"),
        ("arms.0.analyser.order", ["qwp", "qwp"], "once each"),
        ("arms.0.parameters.0", "tilt", "no parameter 'tilt'"),
        ("arms.0.parameters.0", "leak_h", "listed twice"),
        ("arms.0.declared.hwp.sense", 2, "1 or -1"),
        ("arms.0.sweeps.0.input_bloch", [0, 1, 1], "longer than 1"),
        ("arms.0.covariance", [[1]], "13 rows"),
        ("arms.0.covariance.0.0", -1, "symmetric and positive"),
        ("arms.0.sweeps.0.gates.2.singles", [5], "gate 3 .* each detector"),
        ("arms.0.sweeps.0.gates.2.singles", [5, -1], "gate 3 .* negative"),
        ("arms.0.sweeps.0.gates.2.seconds", 0, "gate 3 .* duration"),
    ],
)
def test_a_damaged_entry_is_named(calibration, place, value, message):
    content = entry = calibration.to_dict()
    *path, last = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in path:
        entry = entry[key]
    entry[last] = value
    with pytest.raises(CalibrationError, match=message):
        Calibration.from_dict(content)


def test_files_that_cannot_be_read_or_written_are_named(calibration, tmp_path):
    with pytest.raises(CalibrationError, match=r"Cannot read .*absent"):
        load_calibration(tmp_path / "absent.json")
    with pytest.raises(CalibrationError, match="Cannot write"):
        calibration.save(tmp_path / "absent" / "calibration.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"format": ', r"edited\.json, line 2"),
        ('{"arms": [],}', "no comma before a closing bracket"),
        ('{"arms": [{"leak_h": 0, "leak_v": 0, "leak_v": 0.1}]}', "'leak_v' twice"),
        ("", "is empty"),
    ],
)
def test_a_slip_in_editing_is_named(tmp_path, text, message):
    (tmp_path / "edited.json").write_text(text)
    with pytest.raises(CalibrationError, match=message):
        load_calibration(tmp_path / "edited.json")


def test_saving_waits_for_a_program_that_holds_the_file(calibration, tmp_path, monkeypatch):
    replace, refusals = Path.replace, [PermissionError()]

    def held_once(path, target):
        if refusals:
            raise refusals.pop()
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held_once)
    calibration.save(tmp_path / "calibration.json")
    assert load_calibration(tmp_path / "calibration.json") == calibration


def test_a_file_written_by_hand_is_ideal_where_it_is_silent():
    content = {"format": "labctl-calibration", "format_version": 1, "arms": [{"analyser": {"leak_h": 0.02}}]}
    assert Calibration.from_dict(content).arms[0].analyser == Analyser(leak_h=0.02)

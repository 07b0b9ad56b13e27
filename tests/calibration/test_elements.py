"""Analysers other than two plates, and the preparation, against Jones matrices and brute force."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

from calibration.analyser import KINDS, Analyser
from calibration.angles import plate_angles
from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from calibration.preparation import Preparation
from labctl.inference.optics.analyser import fit_sweeps
from labctl.inference.optics.fringe import calibrate_zero, fit_fringe
from labctl.inference.optics.probes import fit_probes
from tests.calibration.benches import D, H, R, V, gate, sweep
from tests.calibration.jones import bloch_of, jones_axis, jones_matrix, random_plates

NEW_KINDS = [kind for kind in KINDS if set(kind) != {"qwp", "hwp"}]
GRID_DEG = np.arange(0, 180, 0.5)


def directions(rng, count):
    axes = np.vstack([rng.standard_normal((count, 3)), np.eye(3), -np.eye(3)])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


@pytest.mark.parametrize("kind", KINDS)
def test_axes_agree_with_jones_matrices(kind):
    rng = np.random.default_rng(0)
    analyser, readings = random_plates(rng, kind, 20), rng.uniform(0, 360, (10, len(kind)))
    expected = np.array([jones_axis(analyser, *each) for each in readings])
    assert analyser.axes(*readings.T) == pytest.approx(expected)
    assert analyser.axis(*readings[0]) == pytest.approx(expected[0])


def test_angles_are_listed_in_one_order_whichever_element_the_light_meets_first():
    assert Analyser.of(["hwp", "qwp"]).mounts == ("qwp", "hwp")
    assert Analyser.of(["polarizer"]).axis(45) == pytest.approx(D)
    assert Analyser.of(["polarizer"], sense=-1).axis(-45) == pytest.approx(D)
    with pytest.raises(TypeError, match="polarizer"):
        Analyser.of(["polarizer"]).axis(0, 0)
    with pytest.raises(ValueError, match=r"\[qwp, polarizer\]"):
        Analyser.of(["polarizer", "qwp"])


@pytest.mark.parametrize(("kind", "error_deg"), list(itertools.product(NEW_KINDS, [0, 15])))
def test_no_setting_comes_nearer_to_an_axis_than_the_one_found(kind, error_deg):
    rng = np.random.default_rng(1)
    analyser = random_plates(rng, kind, error_deg)
    every_axis = analyser.axes(*np.meshgrid(*[GRID_DEG] * len(kind)))
    for axis in directions(rng, 12):
        angles = plate_angles(analyser, axis, tuple(rng.uniform(0, 360, len(kind))))
        assert all(0 <= angle < 360 for angle in angles)
        assert jones_axis(analyser, *angles) @ axis >= (every_axis @ axis).max() - 1e-6


@pytest.mark.parametrize(("kind", "error_deg"), list(itertools.product(NEW_KINDS, [0, 5])))
def test_mounts_that_already_select_an_axis_stay(kind, error_deg):
    rng = np.random.default_rng(2)
    analyser = random_plates(rng, kind, error_deg)
    for near in map(tuple, rng.uniform(1, 359, (20, len(kind)))):
        assert plate_angles(analyser, analyser.axis(*near), near) == pytest.approx(near, abs=1e-3)


def test_a_qwp_and_a_polarizer_share_the_move_to_circular_light():
    assert plate_angles(Analyser.of(["qwp", "polarizer"]), R, (90, 90)) == pytest.approx((112.5, 67.5))


@pytest.mark.parametrize("order", [("hwp", "qwp"), ("qwp", "hwp"), ("hwp",), ("qwp",)])
@pytest.mark.parametrize(("ket", "error_deg"), [((1, 0), 0), ((1, 1), 6), ((1, 1j), 0), ((2, 1j), 6)])
def test_a_preparation_makes_the_nearest_state_that_it_can(order, ket, error_deg):
    rng = np.random.default_rng(3)
    rho = np.outer(ket, np.conj(ket)) / np.vdot(ket, ket)
    plates = random_plates(rng, order, error_deg)
    preparation = Preparation(order, plates.qwp, plates.hwp, tuple(bloch_of(rho)))
    every_state = preparation.states(*np.meshgrid(*[GRID_DEG[::2]] * len(order)))
    for wanted in directions(rng, 6):
        angles = preparation.angles(wanted, tuple(rng.uniform(0, 360, len(order))))
        jones = jones_matrix(preparation, *angles)
        made = bloch_of(jones @ rho @ jones.conj().T)
        assert preparation.state(*angles) == pytest.approx(made)
        assert made @ wanted >= (every_state @ wanted).max() - 1e-6


def flawed(rng, kind):
    nominal = Analyser.of(kind)
    errors = {"zero_deg": 20.0, "retardance_deg": 2.0}
    changes = {
        f"{name}_{key}": value + errors.get(key, 0.0) * rng.uniform(-1, 1)
        for name, element in nominal.elements.items()
        for key, value in element.parameters.items()
    }
    return nominal.with_parameters(changes | {"leak_v": 0.002})


@pytest.mark.parametrize(
    ("kind", "detectors"),
    [(("hwp",), "two"), (("hwp",), "one herald"), (("polarizer",), "one"), (("qwp", "polarizer"), "one")],
)
def test_known_light_finds_each_parameter_within_its_error(kind, detectors):
    rng = np.random.default_rng(4)
    for _ in range(3):
        truth = flawed(rng, kind)
        arm = fit_sweeps(Analyser.of(kind), [sweep(rng, truth, H, detectors)])
        assert not arm.warnings
        for name, std in arm.std.items():
            assert abs(arm.analyser.parameters[name] - truth.parameters[name]) < 4 * std, name
        assert max(arm.std[f"{name}_zero_deg"] for name in kind) < 0.1


def test_only_circular_light_measures_a_lone_hwps_retardance():
    rng = np.random.default_rng(5)
    truth = Analyser.of(["hwp"]).with_parameters({"hwp_retardance_deg": 176.5})
    linear, circular = sweep(rng, truth, H), sweep(rng, truth, R)
    assumed, measured = (fit_sweeps(Analyser.of(["hwp"]), each) for each in ([linear], [linear, circular]))
    assert assumed.std["hwp_retardance_deg"] > 1.5
    assert "R light" in " ".join(assumed.assumptions)
    assert measured.analyser.hwp.retardance_deg == pytest.approx(176.5, abs=0.2)
    assert "R light" not in " ".join(measured.assumptions)


@pytest.mark.parametrize("kind", NEW_KINDS)
def test_d_light_reveals_a_mount_that_turns_the_other_way(kind):
    rng = np.random.default_rng(6)
    truth = flawed(rng, kind).with_element(kind[-1], sense=-1)
    arm = fit_sweeps(Analyser.of(kind), [sweep(rng, truth, state, "one") for state in (H, D)])
    assert arm.analyser.elements[kind[-1]].sense == -1
    assert "sense is -1" in " ".join(arm.warnings)


def test_a_polarizers_fringe_gives_its_zero_even_a_quarter_turn_away():
    rng = np.random.default_rng(7)
    truth = Analyser.of(["polarizer"]).with_parameters({"polarizer_zero_deg": 71.0})
    fringe = fit_fringe("polarizer", [gate(rng, truth, V, (angle,), "one") for angle in range(0, 180, 10)])
    arm = calibrate_zero(Analyser.of(["polarizer"]), fringe, V)
    assert (arm.analyser.polarizer.zero_deg, arm.warnings) == (pytest.approx(71, abs=0.1), ())


def test_probe_states_calibrate_a_qwp_before_a_polarizer_but_nothing_without_one():
    rng = np.random.default_rng(8)
    declared = Analyser.of(["qwp", "polarizer"])
    truth = declared.with_parameters({"qwp_retardance_deg": 93})
    six = [plate_angles(declared, axis) for axis in directions(rng, 0)]
    probes = [[gate(rng, truth, s, each, "one", 1e6) for each in six] for s in directions(rng, 10)[:10]]
    assert fit_probes(declared, probes)[0].analyser.qwp.retardance_deg == pytest.approx(93, abs=0.6)
    with pytest.raises(CalibrationError, match="Without a QWP"):
        fit_probes(Analyser.of(["polarizer"]), probes)


def test_a_polarizers_calibration_is_kept_as_format_2_and_fits_no_other_arm(tmp_path):
    rng = np.random.default_rng(9)
    sweeps = [sweep(rng, flawed(rng, ("polarizer",)), H, "one")]
    calibration = Calibration((fit_sweeps(Analyser.of(["polarizer"]), sweeps),))
    calibration.save(tmp_path / "c.json")
    assert json.loads((tmp_path / "c.json").read_text("utf-8"))["format_version"] == 3
    assert load_calibration(tmp_path / "c.json") == calibration
    with pytest.raises(CalibrationError, match="turned the polarizer, but the analyser has the HWP"):
        fit_sweeps(Analyser.of(["hwp"]), sweeps)
    assert "does not name it" in replace(calibration.arms[0].analyser, order=("hwp",)).fault()

"""Calibrations from tables."""

import math
from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.analyser import Analyser
from calibration.file import load_calibration
from tests.calibration.benches import H, V, flawed, gate, sweep
from tests.commands import invoke, invoke_json
from tests.labctl.experiments.calibration_sweep.flawed import bench_file, edit

EXAMPLES = Path(__file__).parents[4] / "examples"


def write(header, rows, name="table.csv"):
    Path(name).write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]), "utf-8")
    return name


def fringe_rows(plate, zero_deg, state=H):
    other = "hwp" if plate == "qwp" else "qwp"
    truth = Analyser().with_parameters({f"{plate}_zero_deg": zero_deg, f"{other}_retardance_deg": 0})
    rng = np.random.default_rng(0)
    return [(angle, *gate(rng, truth, state, (angle, angle), "one").singles) for angle in range(0, 90, 5)]


@pytest.mark.parametrize("units", ["", "--rates --column seconds=samp_period --column repeats=num_samp"])
@pytest.mark.parametrize(
    ("name", "column", "minimum_deg"),
    [
        ("lynn_hwp_sweep.csv", "hwp_deg=A_HWP", -9.52),
        ("lynn_qwp_sweep.csv", "qwp_deg=A_QWP", -8.75),
        ("lynn_pump_hwp_full_turn.csv", "hwp_deg=C_UV_HWP", 2.42),
    ],
)
def test_measured_sweeps_give_the_reference_zeros(reference_data, name, column, minimum_deg, units):
    columns = "--column", column, "--column", "counts=C4"
    found = invoke_json("calibrate", "--from", reference_data / name, *columns, *units.split())
    assert found["fringe"]["minimum_deg"] == pytest.approx(minimum_deg, abs=0.03)


def test_measured_probes_give_the_published_retardances(reference_data):
    table = reference_data / "olomouc_1q_retardance.csv"
    columns = "hwp_deg=proj_hwp_deg", "qwp_deg=proj_qwp_deg", "probe=prep_hwp_deg,prep_qwp_deg"
    layout = "--where=block=0", "--retardance-sign=-1", *(f"--column={column}" for column in columns)
    found = invoke_json("calibrate", "--from", table, *layout, "--plate-order", "hwp,qwp")
    errors_deg = found["arms"][0]["retardance_error_deg"]
    assert 4.2 < errors_deg["hwp"] < 5.1
    assert -1.7 < errors_deg["qwp"] < -1.0
    assert found["probes"]["-2.434, 17.632"] == pytest.approx((-0.403, 0.758, 0.490), abs=0.01)


def test_the_examples_give_what_was_simulated():
    (arm,) = labctl.calibrate(input="H", source=EXAMPLES / "hwp_sweep.csv").arms
    assert arm.analyser.hwp.zero_deg == pytest.approx(-3.5, abs=0.1)
    found = invoke_json("calibrate", "--from", EXAMPLES / "probes.csv", "--out", "c.json")
    assert found["arms"][0]["retardance_error_deg"] == pytest.approx({"qwp": -1.2, "hwp": 4.0}, abs=0.3)
    through = "--where", "probe=1", "--calibration", "c.json"
    assert invoke_json("analyze", EXAMPLES / "probes.csv", *through)["bloch"] == pytest.approx(
        found["probes"]["1"], abs=0.003
    )


@pytest.mark.parametrize("plate", ["qwp", "hwp"])
@pytest.mark.parametrize(("name", "state"), [("H", H), ("V", V)])
def test_a_fringe_gives_the_zero_nearest_the_declared_one(tmp_path, plate, name, state):
    bench = bench_file(tmp_path / "bench.toml", mount="esp")
    bench.write_text(bench.read_text("utf-8").replace("axis = 1", "axis = 1\nzero_deg = 90.0"), "utf-8")
    table = write(f"{plate},counts", fringe_rows(plate, 107.0, state))
    found = invoke_json("calibrate", bench, "--from", table, "--input", name)
    assert found["arms"][0]["fitted"] == pytest.approx({f"{plate}_zero_deg": 107.0}, abs=0.15)


@pytest.mark.parametrize(("name", "state", "doubted"), [("H", H, 0), ("V", V, 0), ("H", V, 1), ("V", H, 1)])
def test_a_quarter_wave_plate_s_fringe_tells_h_from_v(name, state, doubted):
    warnings = labctl.calibrate(input=name, source=write("qwp,counts", fringe_rows("qwp", 7, state))).warnings
    assert ["the zero is wrong" in warning for warning in warnings] == [True] * doubted


@pytest.mark.parametrize(("unit", "counted"), [("", False), (" (Hz)", True), (" (nW)", False)])
def test_declared_dark_counts_are_allowed_for_once(bench, unit, counted):
    edit(bench, "transmitted =", "dark_hz = 800.0\ntransmitted =")
    rng = np.random.default_rng(1)
    gates = sweep(rng, flawed(rng, dark_hz=(800.0, 800.0))).gates
    fraction = 0 if "nW" in unit else 0.25
    rows = [(g.qwp_deg, g.hwp_deg, *(n + fraction for n in g.singles), 1) for g in gates]
    table = write(f"qwp,hwp,transmitted{unit},reflected{unit},seconds", rows)
    (arm,) = labctl.calibrate(bench, "H", source=table).arms
    assert (arm.fit.chi_square is not None) == counted
    assert arm.analyser.leak_v + arm.analyser.dark_hz[0] / 1e5 == pytest.approx(0.009, abs=0.001)


def test_a_second_plate_keeps_the_first_one_s_zero_and_error():
    hwp, qwp = (write(f"{p},counts", fringe_rows(p, z), f"{p}.csv") for p, z in (("hwp", 5), ("qwp", -12)))
    first = labctl.calibrate(input="H", source=hwp, out="first.json").arms[0]
    labctl.calibrate(input="H", source=qwp, out="both.json", calibration="first.json")
    (both,) = load_calibration("both.json").arms
    assert (both.analyser.hwp.zero_deg, both.analyser.qwp.zero_deg) == pytest.approx((5, -12), abs=0.15)
    assert both.std["hwp_zero_deg"] == first.std["hwp_zero_deg"]
    assert both.std["qwp_zero_deg"] > first.std["hwp_zero_deg"]  # a QWP's fringe is half as deep


def test_one_plate_s_calibration_does_not_silently_replace_the_other_s_zero():
    found = labctl.calibrate(input="H", source=write("hwp,counts", fringe_rows("hwp", 5)))
    assert "0° for any zero that was not fitted" in found.notes[0]
    assert not found.calibration.overrides([Analyser().with_parameters({"hwp_zero_deg": 4})])
    (warning,) = found.calibration.overrides([Analyser().with_parameters({"qwp_zero_deg": 12})])
    assert "qwp_zero_deg" in warning


def test_a_plate_that_jitters_about_zero_stands_still():
    rows = fringe_rows("hwp", 5.0)
    table = write("hwp,counts,qwp", [(*row, (359.995, 0.004)[n % 2]) for n, row in enumerate(rows)])
    found = invoke_json("calibrate", "--from", table)
    assert found["fringe"]["maximum_deg"] == pytest.approx(5, abs=0.1)
    assert found["warnings"] == []


@pytest.mark.parametrize("state", [None, "H"])
def test_a_plate_that_stands_off_its_zero_is_flagged(state):
    table = write("hwp,counts,qwp", [(*row, 10) for row in fringe_rows("hwp", 5.0)])
    (warning,) = labctl.calibrate(input=state, source=table).warnings
    assert "The QWP stood at 10.0°" in warning


def test_a_meter_s_stated_noise_sets_the_error_bar():
    angles = np.arange(0, 90, 5.0)
    watts = np.random.default_rng(2).normal(np.cos(np.radians(2 * (angles - 5))) ** 2, 0.005)
    table = write("hwp,transmitted", zip(angles, watts, strict=True))
    fringe = invoke_json("calibrate", "--from", table, "--noise", 0.01)["fringe"]
    assert fringe["std_deg"] == pytest.approx(np.degrees(0.01 / 0.5 * math.sqrt(2 / 18)) / 4, rel=0.05)
    assert fringe["maximum_deg"] == pytest.approx(5, abs=0.2)


def test_radians_are_read_if_named_and_refused_if_not():
    rows = [(math.radians(angle), count) for angle, count in fringe_rows("hwp", 5.0)]
    found = invoke_json("calibrate", "--from", write("HWP (rad),counts", rows))
    assert found["fringe"]["maximum_deg"] == pytest.approx(5, abs=0.1)
    assert "--column hwp_rad=hwp" in invoke("calibrate", "--from", write("hwp,counts", rows)).stderr


@pytest.mark.parametrize("scale", [1, 1.37e-9], ids=["counts", "watts"])
def test_a_sweep_of_both_plates_in_known_light_gives_the_whole_analyser(scale):
    rng = np.random.default_rng(1)
    truth = flawed(rng)
    rows = [(g.qwp_deg, g.hwp_deg, *(scale * n for n in g.singles)) for g in sweep(rng, truth).gates]
    table = write("qwp,hwp,transmitted,reflected", rows)
    found = invoke_json("calibrate", "--from", table, "--input", "H", "--seconds", 1, "--out", "c.json")
    for name, value in found["arms"][0]["fitted"].items():
        assert value == pytest.approx(truth.parameters[name], abs=4 * found["arms"][0]["fitted_std"][name])
    assert found["arms"][0]["fitted_std"]["hwp_retardance_deg"] < 0.1
    assert invoke_json("calibrate", "--from", "c.json")["arms"] == found["arms"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("hwp_sweep.csv --out c.json", "say what the light was"),
        ("hwp_sweep.csv --input D --out c.json", "only in H or V"),
        ("hwp_sweep.csv --photons 1e6", "measures nothing"),
        ("hwp_sweep.csv --column hwp_deg=", "no column of changing plate angles"),
        ("hwp_sweep.csv --column background=seconds", "finds for itself"),
        ("hwp_sweep.csv bench.toml --sense -1", "already describes the plates"),
        ("probes.csv --input H", "Give --seconds"),
        ("probes.csv --input H --seconds 1", "do not follow the plates"),
        ("probes.csv --where probe=1", "too few|do not determine"),
        ("probes.csv --column probe=absent", "has no column 'absent'"),
        ("absent.csv", "does not exist"),
    ],
)
@pytest.mark.usefixtures("bench")
def test_tables_that_cannot_be_fitted_are_refused_with_the_fix(arguments, message):
    name, *more = arguments.split()
    outcome = invoke("calibrate", "--from", EXAMPLES / name, *more)
    assert outcome.exit_code == 2
    assert any(part in outcome.stderr for part in message.split("|")), outcome.stderr
    assert not Path("c.json").exists()

"""Calibrations of simulated benches, and the runs that use them."""

import json
from pathlib import Path

import numpy as np
import pytest

import labctl
from calibration.file import load_calibration
from tests.commands import invoke, invoke_json
from tests.labctl.experiments.calibration_sweep.flawed import (
    FLAWS,
    METER,
    assert_plates_found,
    bench_file,
    edit,
    use_calibration,
)

pytestmark = pytest.mark.usefixtures("few_draws")


def sweep(bench, state, out, *more, seed=1):
    return invoke_json("calibrate", bench, "--input", state, "--out", out, "--dry-run", "--seed", seed, *more)


def dry_run(bench, *more):
    return invoke_json("run", bench, "--dry-run", "--seed", 1, *more)


def open_questions(found):
    return [each for each in found["arms"][0]["assumptions"] if "light settles this" in each]


@pytest.mark.parametrize(
    "kind",
    [
        {"flaws": {"dark_hz": 200.0, "dead_time_ns": 30.0}, "brightness_drift": 0.3},
        {"detectors": (1,)},
        {"herald": 1, "heralding_efficiency": 0.2, "brightness_drift": 0.3},
        {"detectors": (1,), "herald": 1, "heralding_efficiency": 0.2, "brightness_drift": 0.3},
        {"detectors": (1,), "counter": METER},
        {"mount": "manual"},
    ],
    ids=["two detectors", "one detector", "heralded", "one heralded", "power meter", "by hand"],
)
def test_every_kind_of_bench_is_calibrated_and_then_finds_a_state(tmp_path, kind):
    bench = bench_file(tmp_path / "bench.toml", **kind)
    found = sweep(bench, "H", "c.json")
    assert_plates_found(found["arms"][0])
    assert found["warnings"] == []

    use_calibration(bench, Path("c.json"))
    result = dry_run(bench, "--state", "0.6,-0.6,0.5", "--seconds", 300)
    assert np.abs(np.subtract(result["bloch"], result["true_bloch"]) / result["bloch_std"]).max() < 4
    assert result["true_infidelity"] < 3e-4


@pytest.mark.parametrize("detectors", [(2, 2), (1, 1)])
def test_both_arms_are_calibrated_and_a_bell_state_is_recovered(tmp_path, detectors):
    bench = bench_file(tmp_path / "bench.toml", detectors, rate_hz=30_000.0, heralding_efficiency=0.2)
    bell = "--state", "psi-:0.98", "--target", "psi-", "--photons", 100_000
    for arm, flaws in zip(
        sweep(bench, "HH", "c.json", "--input-extinction", 1e6)["arms"], FLAWS, strict=True
    ):
        assert_plates_found(arm, flaws)
    use_calibration(bench, Path("c.json"))
    result = dry_run(bench, *bell)
    assert result["fidelity_std"] * (1 - result["error_budget"]["fidelity"]["accidentals"]) ** 0.5 < 0.002
    assert result["fidelity"] == pytest.approx(0.985, abs=4 * result["fidelity_std"])
    assert result["concurrence"] == pytest.approx(0.97, abs=4 * result["concurrence_std"])
    assert result["expected_infidelity"] * result["error_budget"]["expected_infidelity"]["optics"] < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("counter", [None, METER], ids=["counts", "watts"])
def test_a_lone_detector_s_drifting_source_is_measured_and_covered(tmp_path, counter):
    bench = bench_file(
        tmp_path / "bench.toml", (1,), counter=counter, brightness_drift=0.03, brightness_period_s=200.0
    )
    found = sweep(bench, "H", "c.json")
    scatter = found["arms"][0]["scatter"]
    assert scatter["flicker"] == pytest.approx(0.03 / 2**0.5, rel=0.6)
    assert scatter["limit"] == "flicker"
    assert_plates_found(found["arms"][0], largest_std_deg=0.5)
    assert found["arms"][0]["fitted_std"]["leak_v"] < 1e-3


def test_the_file_holds_the_fit_and_the_photons_asked_for(bench):
    found = sweep(bench, "H", "new/c.json", "--photons", "1e6")
    saved = load_calibration(found["calibration"])
    (arm,) = saved.arms
    assert (saved.wavelength_nm, saved.simulated, arm.channels) == (810, True, (3, 4))
    assert saved.software["labctl"] == labctl.__version__
    assert arm.std == found["arms"][0]["fitted_std"]
    assert sum(gate.photons for gate in arm.sweeps[0].gates) == pytest.approx(1e6, rel=0.03)
    assert len(arm.fit.residuals) == len(arm.sweeps[0].gates)
    assert invoke_json("calibrate", "--from", "new/c.json")["arms"] == found["arms"]


def test_the_function_gives_what_the_command_prints(bench):
    findings = labctl.calibrate(bench, "H", dry_run=True, seed=1)
    printed = invoke_json("calibrate", bench, "--input", "H", "--dry-run", "--seed", 1)
    assert json.loads(json.dumps(findings.to_dict())) == printed
    assert list(bench.parent.iterdir()) == [bench]


def test_the_summary_shows_residuals_assumptions_and_a_line_that_works(bench):
    options = "--input", "H", "--dry-run", "--seed", 1, "--out", "new/c.json", "--all"
    shown = invoke("calibrate", bench, *options).stdout
    plot = [line.partition("|")[2] for line in shown.splitlines() if " |" in line]
    assert "".join(plot).count("o") == 72
    assert "would exchange R and L" in " ".join(shown.split())
    line = next(line for line in shown.splitlines() if "calibration =" in line)
    edit(bench, "wavelength_nm", f"{line}\nwavelength_nm")
    assert dry_run(bench)["true_infidelity"] < 2e-4


def test_a_second_input_settles_a_wrong_fast_axis(tmp_path):
    turned = {"qwp": {"zero_error_deg": 100.0, "retardance_error_deg": 0.0}}
    bench = bench_file(tmp_path / "bench.toml", flaws=turned)
    assert len(open_questions(sweep(bench, "H", "h.json"))) == 3
    both = sweep(bench, "0.6,0.8,0", "both.json", "--from", "h.json", seed=2)
    assert open_questions(both) == []
    assert "fast axis lies a quarter turn away" in both["warnings"][0]

    use_calibration(bench, Path("h.json"))
    assert dry_run(bench, "--state", "R")["bloch"][1] < -0.99
    edit(bench, "h.json", "both.json")
    assert dry_run(bench, "--state", "R")["bloch"][1] > 0.99


def test_the_advice_names_light_that_was_not_used_yet(bench):
    assert "with H light" in open_questions(sweep(bench, "D", "d.json"))[0]
    assert len(open_questions(sweep(bench, "H", "both.json", "--from", "d.json", seed=2))) == 1


def test_a_dark_measurement_separates_dark_counts_from_leakage(tmp_path):
    bench = bench_file(tmp_path / "bench.toml", flaws={"dark_hz": [300.0, 100.0]})
    assert sweep(bench, "H", "h.json")["arms"][0]["fitted_std"]["leak_h"] > 0.005
    fitted = sweep(bench, "dark", "both.json", "--from", "h.json")["arms"][0]["fitted"]
    assert (fitted["transmitted_dark_hz"], fitted["reflected_dark_hz"]) == pytest.approx((300, 100), abs=20)
    assert (fitted["leak_h"], fitted["leak_v"]) == pytest.approx((0.03, 0.001), abs=1e-3)


def test_a_refit_follows_channels_that_were_exchanged_in_the_bench_file(bench):
    right = sweep(bench, "H", "c.json")
    content = json.loads(Path("c.json").read_text("utf-8"))
    content["arms"][0]["channels"].reverse()
    for gate in content["arms"][0]["sweeps"][0]["gates"]:
        gate["singles"].reverse()
    Path("exchanged.json").write_text(json.dumps(content), "utf-8")
    assert invoke_json("calibrate", "--from", "exchanged.json")["arms"] != right["arms"]
    assert invoke_json("calibrate", bench, "--from", "exchanged.json")["arms"] == right["arms"]


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("wavelength_nm = 810", "wavelength_nm = 780", "is for 810 nm, but the bench is at 780 nm"),
        ("transmitted = 3\nreflected = 4", "transmitted = 4\nreflected = 3", "but the bench uses [4, 3]"),
    ],
)
def test_a_run_warns_that_the_bench_has_changed(bench, old, new, warning):
    sweep(bench, "H", "c.json")
    use_calibration(bench, Path("c.json"))
    assert not any("The calibration" in each for each in dry_run(bench)["warnings"])
    edit(bench, old, new)
    assert warning in dry_run(bench)["warnings"][0]


def test_a_calibration_of_one_detector_is_not_taken_for_both(tmp_path, bench):
    sweep(bench_file(tmp_path / "one.toml", (1,)), "H", "c.json")
    use_calibration(bench, Path("c.json"))
    assert "on channels [3], but the bench uses [3, 4]" in dry_run(bench)["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "Give a bench file and the state"),
        ("bench.toml", "Give a bench file and the state"),
        ("h.json", "To fit it, give --from h.json"),
        ("bench.toml --input Q --dry-run", "not a state"),
        ("bench.toml --input R --dry-run", "Circular light cannot"),
        ("bench.toml --input mixed --dry-run", "well polarized"),
        ("pair.toml --input phi+ --dry-run", "such as HH"),
        ("bench.toml --input dark --dry-run", "Name that calibration with --from"),
        ("pair.toml --input dark --dry-run", "needs no dark"),
        ("bench.toml --input H --dry-run --photons 5", "must be from 10,000"),
        ("meter.toml --input H --dry-run --photons 1e6", "counts no photons"),
        ("bench.toml --input H --dry-run --sense -1", "--sense describes a table"),
        ("bench.toml --input H --dry-run --out h.json", "never overwritten"),
        ("--from h.json --out h.json", "never overwritten"),
        ("bench.toml --input H --dry-run --out h.json/c.json", "Cannot create"),
        ("--from h.json --dry-run", "measures nothing"),
        ("--from absent.json --out c.json", "Cannot read"),
        ("bench.toml --input D --from h.json --out c.json", "cannot mix simulated and real"),
        ("red.toml --input D --from h.json --dry-run --out c.json", "is for 810 nm"),
        ("heralded.toml --input D --from h.json --dry-run", "other detectors or heralding"),
        ("pair.toml --from h.json", "is for 1 arm"),
    ],
)
def test_bad_input_is_named_and_changes_no_file(tmp_path, bench, earlier, arguments, message):
    Path("h.json").write_bytes(earlier)
    bench_file(tmp_path / "pair.toml", (2, 2))
    bench_file(tmp_path / "meter.toml", (1,), counter=METER)
    bench_file(tmp_path / "heralded.toml", herald=1)
    edit(bench_file(tmp_path / "red.toml"), "810", "633")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    outcome = invoke("calibrate", *arguments.split())
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folder = tmp_path_factory.mktemp("earlier")
    sweep(bench_file(folder / "bench.toml"), "H", folder / "h.json")
    return (folder / "h.json").read_bytes()


@pytest.mark.parametrize("command", ["run bench.toml --dry-run", "calibrate --from c.json"])
def test_a_file_of_a_newer_format_is_refused(bench, earlier, command):
    Path("c.json").write_bytes(earlier.replace(b'"format_version": 3', b'"format_version": 4, "tilt": 1'))
    use_calibration(bench, Path("c.json"))
    outcome = invoke(*command.split())
    assert outcome.exit_code == 2
    assert "format version 4, and this labctl reads up to 3. Upgrade labctl." in outcome.stderr


def test_the_time_left_allows_for_the_longer_counts_of_later_settings(tmp_path, monkeypatch):
    monkeypatch.setattr("labctl.api.watching._CALLBACK_PERIOD_S", 0.0)
    monkeypatch.setattr("labctl.lab.loop._DISPLAY_SHARE", np.inf)
    heard = []
    bench = bench_file(tmp_path / "bench.toml")
    found = labctl.calibrate(bench, "H", photons=10**7, dry_run=True, seed=1, progress=heard.append)
    totals_s = [each.elapsed_s + each.remaining_s for each in heard if each.trials > 3]
    assert len(totals_s) > 60
    assert totals_s == pytest.approx([found.seconds] * len(totals_s), rel=0.12)


@pytest.mark.slow
def test_a_declared_extinction_is_not_taken_for_leakage(tmp_path):
    bench = bench_file(tmp_path / "bench.toml", input_extinction=200.0)
    undeclared = sweep(bench, "H", "c.json")
    declared = sweep(bench, "H", "d.json", "--input-extinction", 200)
    afterwards = invoke_json("calibrate", "--from", "c.json", "--input-extinction", "2e2")
    leaks = [found["arms"][0]["fitted"]["leak_v"] for found in (undeclared, declared, afterwards)]
    assert leaks == pytest.approx(FLAWS[0]["leak_v"] + np.array([1 / 201, 0, 0]), abs=1e-3)

    sweep(bench, "D", "e.json", "--from", "d.json")
    assert load_calibration("e.json").arms[0].input_extinction == 200
    with pytest.raises(labctl.InputError, match="light of the first sweep"):
        labctl.calibrate(bench, input="D", source="c.json", input_extinction=1e5, dry_run=True)

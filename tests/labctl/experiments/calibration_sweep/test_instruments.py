"""Calibrations through the real drivers, on emulated instruments."""

import json
import signal
import time
from pathlib import Path

import pytest

from calibration.file import load_calibration
from drivers.errors import InstrumentError
from labctl.base.states import parse_state
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import load_bench
from labctl.lab import open_bench
from labctl.lab.apparatus import Apparatus
from simulators.emulators.faults import FaultInjector
from tests.commands import invoke, invoke_json, spawn
from tests.labctl.experiments.calibration_sweep.flawed import (
    METER,
    assert_plates_found,
    bench_file,
    edit,
    use_calibration,
)


@pytest.fixture
def plug_in(monkeypatch):
    """Put emulators, on a virtual clock, behind the ports that a command opens."""

    def plug(bench, state="H", **options):
        lab = EmulatedLab(load_bench(bench), parse_state(state, 1), 1, **options)
        monkeypatch.setattr(open_bench, "Connections", lambda clock: lab.connections())
        return lab

    return plug


def before_count(monkeypatch, number, event):
    """Let something happen as that gate opens."""
    count, calls = Apparatus.count, []

    def counting(station, seconds):
        calls.append(seconds)
        if len(calls) == number:
            event()
        return count(station, seconds)

    monkeypatch.setattr(Apparatus, "count", counting)


def kept_gates(path):
    return len(load_calibration(path, unfitted=True).arms[0].sweeps[0].gates)


@pytest.mark.parametrize(
    "kind", [{"herald": 1}, {"detectors": (1,), "counter": METER}], ids=["tdc1", "pm100"]
)
def test_a_sweep_through_the_drivers_is_saved_beside_older_files(tmp_path, plug_in, kind):
    bench = bench_file(tmp_path / "bench.toml", **kind)
    plug_in(bench)
    Path("calibration.json").write_text("older")
    found = invoke_json("calibrate", bench, "--input", "H")
    assert_plates_found(found["arms"][0])
    assert (found["calibration"], found["simulated"]) == ("calibration-2.json", False)
    assert Path("calibration.json").read_text() == "older"
    assert set(load_calibration("calibration-2.json").devices) == {"arm1.qwp", "arm1.hwp", "counter"}


def test_faults_are_told_and_do_not_reach_the_fit(tmp_path, plug_in):
    bench = bench_file(tmp_path / "bench.toml", mount="esp")
    plug_in(bench, wrap=lambda emulator: FaultInjector(emulator, seed=2, rate=0.01))
    outcome = invoke("calibrate", bench, "--input", "H", "--json")
    assert "Fault in a" in outcome.stderr
    found = json.loads(outcome.stdout)
    assert_plates_found(found["arms"][0])
    assert found["warnings"] == []


def test_a_person_is_asked_for_few_whole_degrees(tmp_path, plug_in, monkeypatch):
    bench = bench_file(tmp_path / "bench.toml", mount="manual")
    lab, asked = plug_in(bench), []

    def turn(question):
        _, _, plate, _, angle, *_ = question.split()
        asked.append(int(angle.removesuffix("°")))
        mount = lab.simulator.rotator_by_role[f"arm1.{plate.lower()}"]
        mount.start_move(asked[-1])
        mount.finish_move()
        return ""

    connections = lab.connections()
    connections.ask = turn
    monkeypatch.setattr(lab, "connections", lambda: connections)
    assert_plates_found(invoke_json("calibrate", bench, "--input", "H")["arms"][0])
    assert len(asked) <= 66


def test_other_devices_get_a_warning_in_runs_and_no_further_sweep(bench, plug_in):
    plug_in(bench)
    invoke_json("calibrate", bench, "--input", "H", "--out", "c.json")
    use_calibration(bench, Path("c.json"))
    assert not any("The calibration" in each for each in invoke_json("run", bench)["warnings"])

    edit(Path("c.json"), load_calibration("c.json").devices["arm1.qwp"], "ELL14 123")
    assert "made with ELL14 123 as arm1.qwp" in invoke_json("run", bench)["warnings"][0]
    refused = invoke("calibrate", bench, "--input", "D", "--from", "c.json", "--out", "d.json")
    assert (refused.exit_code, Path("d.json").exists()) == (2, False)
    assert "made with ELL14 123" in refused.stderr


def test_a_real_run_warns_of_a_simulated_calibration(bench, plug_in):
    invoke_json("calibrate", bench, "--input", "H", "--out", "c.json", "--dry-run", "--seed", 1)
    use_calibration(bench, Path("c.json"))
    plug_in(bench)
    assert "comes from a dry run" in invoke_json("run", bench)["warnings"][0]


def interrupt():
    signal.raise_signal(signal.SIGINT)


def break_down():
    raise InstrumentError("The counter is gone.")


@pytest.mark.parametrize(("event", "exit_code", "gates"), [(interrupt, 130, 50), (break_down, 1, 49)])
def test_a_sweep_cut_short_is_kept_and_can_be_fitted(bench, plug_in, monkeypatch, event, exit_code, gates):
    plug_in(bench)
    before_count(monkeypatch, 51, event)  # the first gate only finds the rate
    outcome = invoke("calibrate", bench, "--input", "H", "--out", "cut.json")
    assert outcome.exit_code == exit_code
    assert "What was measured is in cut.json" in outcome.stderr
    assert kept_gates("cut.json") == gates
    assert_plates_found(invoke_json("calibrate", "--from", "cut.json", "--out", "c.json")["arms"][0])
    assert_plates_found(invoke_json("calibrate", bench, "--input", "H", "--from", "cut.json")["arms"][0])

    use_calibration(bench, Path("cut.json"))
    assert "never fitted" in invoke("run", bench, "--dry-run").stderr


def test_a_killed_process_leaves_a_readable_sweep(bench):
    out = Path("killed.json")
    with spawn("calibrate", bench, "--input", "H", "--dry-run", "--photons", 1e12, "--out", out) as process:
        while process.poll() is None and not (out.exists() and out.stat().st_size and kept_gates(out) >= 6):
            time.sleep(0.02)
        process.kill()
    assert 6 <= kept_gates(out) < 72


@pytest.mark.parametrize(
    ("state", "rate_hz", "message", "gates"),
    [("H", 0.0, "Nothing was counted", 5), ("mixed", 1e5, "do not follow the plates", 64)],
)
def test_useless_light_ends_the_sweep_with_the_cause(tmp_path, plug_in, state, rate_hz, message, gates):
    bench = bench_file(tmp_path / "bench.toml", rate_hz=rate_hz)
    plug_in(bench, state)
    outcome = invoke("calibrate", bench, "--input", "H", "--out", "c.json", "--json")
    assert outcome.exit_code == 1
    assert message in json.loads(outcome.stdout)["error"]
    assert kept_gates("c.json") == gates


@pytest.mark.parametrize("count", [2, 30, 68])
def test_a_sweep_cut_short_resumes_where_it_was(bench, plug_in, monkeypatch, count):
    plug_in(bench)
    before_count(monkeypatch, count, interrupt)
    assert "labctl resume cut.json" in invoke("calibrate", bench, "--input", "H", "--out", "cut.json").stderr
    before = Path("cut-run", "trials.jsonl").read_bytes()
    found = invoke_json("resume", "cut.json")
    assert_plates_found(found["arms"][0])
    assert Path("cut-run", "trials.jsonl").read_bytes().startswith(before)
    assert load_calibration("cut.json").arms[0].fit
    assert (found["calibration"], kept_gates("cut.json")) == ("cut.json", pytest.approx(found["settings"]))


@pytest.mark.slow
def test_a_killed_calibration_resumes(bench):
    journal = Path("killed-run", "trials.jsonl")
    with spawn(
        "calibrate", bench, "--input", "H", "--dry-run", "--photons", 3e9, "--out", "killed.json"
    ) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 100_000):
            time.sleep(0.01)
        process.kill()
    assert invoke_json("analyze", "killed-run")["status"] == "killed"
    assert_plates_found(invoke_json("resume", "killed-run")["arms"][0])
    assert load_calibration("killed.json").arms[0].fit


def test_resuming_never_overwrites_another_calibration(bench, plug_in, monkeypatch):
    plug_in(bench)
    before_count(monkeypatch, 30, interrupt)
    invoke("calibrate", bench, "--input", "H", "--out", "c.json")
    Path("c.json").write_text("another")
    assert invoke_json("resume", "c-run")["calibration"] == "c-2.json"
    assert Path("c.json").read_text() == "another"


@pytest.mark.parametrize("detectors", [(2,), (1,)])
def test_a_blocked_beam_only_delays_a_sweep(tmp_path, detectors):
    bench = bench_file(tmp_path / "bench.toml", detectors=detectors, beam_blocked_s=[40.0, 100.0])
    outcome = invoke("calibrate", bench, "--input", "H", "--dry-run", "--seed", 1, "--json")
    assert "The light is back" in outcome.stderr
    found = json.loads(outcome.stdout)
    assert_plates_found(found["arms"][0])
    assert found["warnings"] == []

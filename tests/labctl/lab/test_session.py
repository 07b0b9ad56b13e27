"""What a run promises about its folder, and how it ends."""

import json
import re
import signal
import socket
import threading
from pathlib import Path

import pandas
import pytest
import serial

import labctl
from benchmarks.common import ideal_bench
from benchmarks.soak_benches import BENCHES
from labctl.base.errors import InputError, RunError
from labctl.experiments.tomography import simulate
from labctl.lab import open_bench
from labctl.records.folder import RunFolder
from tests.labctl.lab.rigs import PAIR, contents, raising

FEW = {"trials": 8, "per_trial": 10_000}
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def signalling(*signals):
    def act(real, *arguments):
        for each in signals:
            signal.raise_signal(each)
        return real(*arguments)

    return act


def test_each_trial_is_with_the_system_before_the_next_move(rig):
    seen = []

    def look(start_move, angle_deg):
        seen.append((len(rig.trials), rig.calls.count("counter.count")))
        start_move(angle_deg)

    rig.on("arm1.qwp.start_move", range(100), look)
    rig.run(trials=30, per_trial=100)
    assert len(seen) > 20
    assert all(journalled == counted for journalled, counted in seen)


def test_a_finished_folder(rig):
    result = rig.run(**FEW)
    assert set(contents(rig.folder.path)) - {"run.lock"} == {
        "run.json",
        "trials.jsonl",
        "log.jsonl",
        "result.json",
    }
    assert json.loads(rig.folder.result_path.read_text("utf-8")) == result.to_dict()
    assert rig.events("ended")[0]["status"] == "completed"


@pytest.mark.parametrize("name", ["APT, heralded TDC1", "APT, PM100", "Pairs: ESP, Elliptec, TDC1"])
def test_pandas_reads_the_journal_and_the_manual_names_every_field(rig, name):
    bench = BENCHES[name]
    rig.run(bench, state=None, trials=12, per_trial=1000)
    frame = pandas.read_json(rig.folder.journal_path, lines=True)
    assert all(dtype.kind in "if" for dtype in frame.dtypes)
    assert frame.to_dict("records") == [pytest.approx(trial, abs=1e-12) for trial in rig.trials]
    manual = Path(__file__).parents[3].joinpath("docs", "reference", "runs.md").read_text("utf-8")
    for field in (*frame.columns, *json.loads(rig.folder.header_path.read_text("utf-8"))):
        general = re.sub(r"^arm\d_", "", field)
        general = re.sub(r"_\d_\d$", "_A_B", general)
        general = re.sub(r"_\d", "_C", general)
        assert f"`{re.sub(r'_[ixyz]{2}$', '_xx', general)}`" in manual


@pytest.mark.parametrize("old", ["run", "file", "notes"])
def test_nothing_is_overwritten_and_nothing_moves(rig, old):
    path = rig.folder.path
    if old == "run":
        rig.run(**FEW)
    elif old == "notes":
        path.mkdir()
        (path / ".notes").write_text("mine")
    else:
        path.write_text("mine")
    before = contents(path if path.is_dir() else path.parent)
    rig.calls.clear()
    with pytest.raises(InputError, match="never overwrites"):
        rig.run(**FEW)
    assert (contents(path if path.is_dir() else path.parent), rig.calls) == (before, [])


@pytest.mark.parametrize("name", BENCHES)
def test_a_dry_run_opens_no_port(tmp_path, monkeypatch, name):
    for module, opener in ((serial, "serial_for_url"), (serial, "Serial"), (socket, "socket")):
        monkeypatch.setattr(module, opener, raising(AssertionError("opened a port")))
    monkeypatch.setattr("drivers.visa.VisaLink.open", raising(AssertionError("opened a resource")))
    assert labctl.run(BENCHES[name], dry_run=True, trials=2, out=tmp_path).run.status == "completed"
    assert labctl.resume(tmp_path, trials=3).trials == 3


def test_a_seed_repeats_a_dry_run_on_disk_and_in_memory(rig):
    on_disk = rig.run(ideal_bench(arms=2), state=PAIR, photons=5000)
    in_memory = simulate(ideal_bench(arms=2), state=PAIR, seed=1, photons=5000).result
    assert on_disk.bloch.tolist() == in_memory.bloch.tolist()


@pytest.mark.parametrize("stop", STOP_SIGNALS)
def test_a_signal_lets_the_gate_finish(rig, stop):
    before = signal.getsignal(stop)
    rig.on("counter.count", [5], signalling(stop))
    result = rig.run(**FEW)
    assert (result.trials, result.run.status, rig.folder.outcome().status) == (
        5,
        "interrupted",
        "interrupted",
    )
    assert signal.getsignal(stop) == before


def test_a_second_signal_gives_up_the_gate(rig):
    rig.on("counter.count", [5], signalling(signal.SIGINT, signal.SIGINT))
    assert (rig.run(**FEW).trials, rig.folder.outcome().status) == (4, "interrupted")


def test_a_signal_halts_a_move_at_once(rig):
    rig.on("arm1.hwp.finish_move", [4], signalling(signal.SIGTERM))
    assert rig.run(ideal_bench(speed_deg_s=1.0), **FEW).run.status == "interrupted"
    assert rig.calls[-3:] == ["arm1.hwp.finish_move", "arm1.qwp.stop", "arm1.hwp.stop"]
    assert not any(stage.moving for stage in rig.simulator.stages[0].values())


def test_a_signal_does_not_wait_for_the_retries(rig):
    def fail(*_):
        signal.raise_signal(signal.SIGINT)
        raise labctl.TransientError("no reply")

    rig.on("counter.count", [5], fail)
    assert (rig.run(**FEW).trials, rig.calls.count("counter.count")) == (4, 5)


def test_hammering_on_ctrl_c_costs_neither_the_halt_nor_the_result(rig):
    rig.on("counter.count", [5], signalling(signal.SIGINT))
    rig.on("arm1.qwp.stop", [1], signalling(*[signal.SIGINT] * 3))
    assert rig.run(**FEW).trials == 5
    assert rig.calls[-1] == "arm1.hwp.stop"
    assert rig.folder.result_path.exists()


def test_termination_while_homing_unwinds(rig, monkeypatch):
    monkeypatch.setattr(open_bench, "simulated_instruments", lambda _: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt):
        rig.run(**FEW)
    assert not rig.folder.path.exists()


def test_a_run_works_off_the_main_thread(rig):
    thread = threading.Thread(target=lambda: rig.run(**FEW))
    thread.start()
    thread.join()
    assert rig.folder.outcome().status == "completed"


def test_the_folder_says_running_meanwhile(rig):
    seen = []
    rig.on("counter.count", [2], lambda count, seconds: seen.append(rig.folder.outcome()) or count(seconds))
    rig.run(**FEW)
    assert seen[0].status == "running"


def test_a_result_that_cannot_be_written_is_still_returned_and_the_log_has_the_outcome(rig, monkeypatch):
    monkeypatch.setattr(RunFolder, "write_result", raising(RunError("Cannot write result.json")))
    with pytest.raises(RunError, match="Cannot write") as caught:
        rig.run(**FEW)
    assert (caught.value.result.trials, rig.folder.outcome().status) == (8, "completed")

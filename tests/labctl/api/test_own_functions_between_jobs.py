"""A lab's own functions across jobs and processes: what stays put, who may call them, and what is loaded."""

import json
import math
import shutil
import subprocess
import sys
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import pytest

import labctl
from drivers.protocols import SystemClock
from tests.commands import invoke, invoke_json

CODE = """
from pathlib import Path

import numpy as np

Path(__file__).with_name("loaded").touch()
turns, rng = [], np.random.default_rng(0)

def qwp(angle_deg): turns.append(("qwp", angle_deg))
def hwp(angle_deg): turns.append(("hwp", angle_deg))
def fibre(angle_deg): turns.append(("fibre", angle_deg))
def count(seconds): return {1: rng.poisson(1e5 * seconds), 2: rng.poisson(1e5 * seconds)}

def bench():
    arm = {"qwp": {"driver": qwp}, "hwp": {"driver": hwp}, "transmitted": 1, "reflected": 2}
    return {"arm": [arm | {"compensator": [{"plate": "hwp", "driver": fibre}]}], "counter": {"driver": count}}
"""
BENCH = """
[[arm]]
qwp = { driver = "rig.py:qwp" }
hwp = { driver = "rig.py:hwp" }
compensator = [{ plate = "hwp", driver = "rig.py:fibre" }]
transmitted = 1
reflected = 2
[counter]
driver = "rig.py:count"
"""
DESIGN = """
from pathlib import Path

Path("design-loaded").touch()

class Pauli:
    def choose(self, tracker, photons):
        return [(1, 0, 0), (0, 1, 0), (0, 0, 1)][tracker.settings % 3]
"""
FEW = {"trials": 6, "per_trial": 2000}


@pytest.fixture
def rig(tmp_path, monkeypatch):
    (tmp_path / "lab").mkdir()
    monkeypatch.chdir(tmp_path / "lab")
    Path("rig.py").write_text(CODE)
    Path("bench.toml").write_text(BENCH)
    monkeypatch.syspath_prepend(tmp_path / "lab")
    monkeypatch.setattr(SystemClock, "sleep", lambda *_: None)
    yield __import__("rig")
    sys.modules.pop("rig", None)


def turned(rig):
    return {name for name, _ in rig.turns}


def closures(rig, **replaced):
    """The same bench, made of functions that no file names."""
    bench = rig.bench()
    bench["arm"][0]["hwp"]["driver"] = replaced.get("hwp", lambda angle_deg: rig.hwp(angle_deg))
    bench["arm"][0]["qwp"]["driver"] = lambda angle_deg: rig.qwp(angle_deg)
    bench["arm"][0]["compensator"][0]["driver"] = lambda angle_deg: rig.fibre(angle_deg)
    bench["counter"]["driver"] = replaced.get("count", lambda seconds: rig.count(seconds))
    return bench


def test_a_run_leaves_a_compensator_alone_even_after_a_fault(rig):
    faults = iter([OSError("no reply")])

    def hwp(angle_deg):
        if fault := next(faults, None):
            raise fault

    labctl.run(closures(rig, hwp=hwp), out="run", **FEW)
    assert turned(rig) == {"qwp"}
    assert "compensator1_deg" not in labctl.load("run").trials
    labctl.resume("run", trials=8, bench=closures(rig, hwp=hwp))
    assert turned(rig) == {"qwp"}


def test_jobs_that_set_nothing_turn_nothing(rig):
    with labctl.Lab(rig.bench(), progress=False) as lab:
        lab.monitor(trials=2)
        assert math.isnan(lab.angles_deg["arm1.compensator1"])
    assert rig.turns == []
    assert invoke_json("check", "bench.toml")["problems"] == []
    assert invoke_json("move", "bench.toml", "D")["angles_deg"]["arm1.compensator1"] is None
    assert "not known" in invoke("move", "bench.toml", "D").stdout
    assert turned(rig) == {"qwp", "hwp"}


def test_a_mount_that_is_set_is_turned_though_it_should_be_there_already(rig):
    for _ in range(2):
        labctl.move(rig.bench(), {"compensator1": 0})
    assert rig.turns == [("fibre", 0), ("fibre", 0)]


def test_an_angle_is_remembered_in_another_process_and_not_beside_the_code(rig):
    script = "import labctl, rig; labctl.move(rig.bench(), {'compensator1': 33})"
    subprocess.run([sys.executable, "-c", script], check=True)
    for name, bench in (("dictionary", rig.bench()), ("file", "bench.toml")):
        labctl.run(bench, out=name, **FEW)
        assert set(labctl.load(name).trials["compensator1_deg"]) == {33}
    assert "fibre" not in turned(rig)
    assert not list(Path().glob("*.json"))


def test_a_move_that_fails_leaves_the_angle_unknown(rig):
    bench = closures(rig, hwp=lambda angle_deg: 1 / angle_deg and None)
    labctl.move(bench, {"hwp": 10})
    with pytest.raises(labctl.InstrumentError):
        labctl.move(bench, {"hwp": 0})
    with labctl.Lab(bench) as lab:
        assert math.isnan(lab.angles_deg["arm1.hwp"])


def test_another_process_is_refused_before_it_loads_the_file(rig):
    with labctl.Lab(rig.bench()):
        Path("loaded").unlink()
        command = [sys.executable, "-m", "labctl", "move", "bench.toml", "D"]
        refused = subprocess.run(command, capture_output=True, text=True)
    assert (refused.returncode, Path("loaded").exists()) == (1, False)
    assert "rig.py:count is in use" in refused.stderr
    assert invoke("move", "bench.toml", "D").exit_code == 0


@pytest.mark.parametrize("through", ["file", "closures", "the same Lab"])
def test_another_thread_cannot_move_during_a_run(rig, through):
    counting, tried = threading.Event(), threading.Event()
    bench = rig.bench() if through == "file" else closures(rig)

    def hold(_):
        counting.set()
        tried.wait(60)

    with labctl.Lab(bench) as lab, ThreadPoolExecutor() as pool:
        run = pool.submit(lab.monitor, "H", trials=2, progress=hold)
        assert counting.wait(60)
        other = lab if through == "the same Lab" else labctl.Lab("bench.toml" if through == "file" else bench)
        try:
            with pytest.raises(labctl.InstrumentError, match="is in use"):
                other.move("D")
        finally:
            tried.set()
        assert run.result().trials == 2
    assert {angle_deg for _, angle_deg in rig.turns} == {0}


async def coroutine(_):
    pass


def generator(_):
    yield


async def asynchronous_generator(_):
    yield


@pytest.mark.parametrize(
    "idle", [coroutine, generator, asynchronous_generator, lambda x: coroutine(x), lambda _: Future()]
)
@pytest.mark.parametrize("role", ["hwp", "count"])
def test_a_function_that_only_promises_its_work_is_refused(rig, role, idle):
    with pytest.raises(labctl.RunError, match="has not done its work") as failed:
        labctl.run(closures(rig, **{role: idle}), out="run", **FEW)
    assert failed.value.result.trials == 0


def test_rates_in_a_reading_are_refused(rig):
    bench = closures(rig, count=lambda seconds: labctl.Reading(seconds, {1: 5123.4, 2: 4870.0}))
    with pytest.raises(labctl.RunError, match="not rates") as failed:
        labctl.run(bench, out="run", **FEW)
    assert failed.value.result.trials == 0


def test_rates_from_a_full_driver_are_refused(rig):
    class Rates:
        identity = labctl.Identity("Rate meter")
        close = recover = staticmethod(lambda: None)

        def count(self, seconds):
            return labctl.Reading(seconds, {1: 5123.4, 2: 4870.0})

    driver = labctl.CounterDriver(
        title="Rates", settings=labctl.DriverSettings, open=lambda *_: Rates(), check_wiring=lambda *_: None
    )
    with pytest.raises(labctl.RunError, match="not rates"):
        labctl.run(closures(rig, count=driver), out="run", **FEW)


def test_a_copied_run_loads_only_the_code_that_is_named(rig, tmp_path, monkeypatch, caplog):
    labctl.run("bench.toml", out="run", **FEW)
    assert labctl.resume("run", trials=7).trials == 7
    assert f"Loading {Path('rig.py').resolve()}." in caplog.messages
    Path("loaded").unlink()
    monkeypatch.chdir(shutil.copytree(".", tmp_path / "copy"))
    rig.turns.clear()
    with pytest.raises(labctl.InputError, match=r"would run .*lab.rig\.py.*--bench"):
        labctl.resume("run", trials=8)
    assert labctl.resume("run", trials=8, bench="bench.toml").trials == 8
    assert labctl.resume("run", trials=9).trials == 9
    assert Path("loaded").exists()
    assert rig.turns == []


def test_code_that_was_put_into_a_run_is_not_loaded(rig):
    labctl.run("bench.toml", out="run", **FEW)
    Path("other.py").write_text("open('ran', 'w').close()\n" + CODE)
    header = Path("run/run.json")
    header.write_text(header.read_text().replace("rig.py:count", "other.py:count"))
    with pytest.raises(labctl.InputError, match=r"would run \S*other\.py, and"):
        labctl.resume("run", trials=8)
    assert not Path("ran").exists()


def test_a_makers_library_that_a_run_names_is_code_too(rig):
    labctl.run("bench.toml", out="run", **FEW)
    header = json.loads(Path("run/run.json").read_text())
    header["bench"]["counter"] = {"driver": "qutag", "library": "run/not-a-library.so"}
    Path("run/run.json").write_text(json.dumps(header))
    with pytest.raises(labctl.InputError, match=r"would run run/not-a-library\.so"):
        labctl.resume("run", trials=8)


def test_another_users_dry_run_loads_its_design_only_if_it_is_named(rig, tmp_path, monkeypatch):
    Path("mine.py").write_text(DESIGN)
    labctl.run(design="mine.py:Pauli", out="run", **FEW)
    assert labctl.resume("run", trials=7).trials == 7
    Path("design-loaded").unlink()
    Path("mine.py").write_text(DESIGN + "# as somebody else has it")
    monkeypatch.setenv("LABCTL_STATE_FOLDER", str(tmp_path / "another user"))
    assert labctl.resume("run").trials == 7  # which has finished
    with pytest.raises(labctl.InputError, match=r"would run .*mine\.py.*--design"):
        labctl.resume("run", trials=8)
    with pytest.raises(labctl.InputError, match=r"Give mine\.py:Pauli"):
        labctl.resume("run", trials=8, design="aif")
    assert not Path("design-loaded").exists()
    assert labctl.resume("run", trials=8, design="./mine.py:Pauli").trials == 8


def test_a_calibration_knows_its_functions_however_they_are_given(rig, caplog):
    arm = {"analyser": {}}
    devices = {"arm1.qwp": "rig.py:qwp", "arm1.hwp": "rig.py:hwp", "counter": "rig.py:count"}
    content = {"format": "labctl-calibration", "format_version": 1, "arms": [arm], "devices": devices}
    Path("calibration.json").write_text(json.dumps(content))
    swapped = rig.bench()
    swapped["arm"][0] |= {"qwp": {"driver": rig.hwp}, "hwp": {"driver": rig.qwp}}
    for bench, doubts in ((rig.bench(), 0), (closures(rig), 0), (swapped, 2)):
        caplog.clear()
        result = labctl.run(bench | {"calibration": "calibration.json"}, **FEW)
        assert sum("was made with" in each for each in result.warnings) == len(caplog.messages) == doubts

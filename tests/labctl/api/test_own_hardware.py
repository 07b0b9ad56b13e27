"""A lab's own functions as a bench: what is accepted, how each failure is named, and that nothing is lost."""

import json
import math
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import labctl
from drivers.protocols import SystemClock
from tests.commands import invoke, invoke_json

EXAMPLE = Path(__file__).parents[3] / "examples" / "own_hardware"
FEW = {"trials": 8, "per_trial": 5000}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE, tmp_path / "lab")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(SystemClock, "sleep", lambda *_: None)  # between retries
    yield tmp_path / "lab"
    sys.modules.pop("my_lab", None)


def add_code(text):
    with Path("lab/my_lab.py").open("a") as file:
        file.write("\n" + text)


def edit_bench(old, new):
    path = Path("lab/bench.toml")
    path.write_text(path.read_text().replace(old, new))


class Functions:
    """Unpolarized light, with a way to replace the fifth and later calls of either function."""

    def __init__(self, turn=None, count=None):
        self._turn, self._count, self.turns, self.counts = turn, count, [], []
        self._rng = np.random.default_rng(1)

    def turn(self, angle_deg):
        self.turns.append(angle_deg)
        return self._turn(angle_deg) if self._turn and len(self.counts) >= 4 else angle_deg

    def count(self, seconds):
        self.counts.append(seconds)
        if self._count and len(self.counts) > 4:
            return self._count(seconds)
        return dict(zip((1, 2), self._rng.poisson(1e5 * seconds, 2), strict=True))

    def bench(self, **keys):
        arm = {plate: {"driver": self.turn, **keys} for plate in ("qwp", "hwp")}
        return {"arm": [arm | {"transmitted": 1, "reflected": 2}], "counter": {"driver": self.count, **keys}}


def test_the_example_is_short_and_finds_the_state():
    assert len((EXAMPLE / "measure.py").read_text().splitlines()) <= 30
    outcome = subprocess.run([sys.executable, "lab/measure.py"], capture_output=True, text=True)
    assert outcome.returncode == 0, outcome.stderr
    assert float(outcome.stdout.split("Fidelity")[-1]) > 0.999
    fitted = json.loads(Path("calibration.json").read_text())["arms"][0]["analyser"]
    assert (fitted["qwp"]["zero_deg"], fitted["hwp"]["zero_deg"]) == pytest.approx((-2.0, 1.5), abs=0.1)


def test_the_commands_work_on_a_file_from_any_folder(monkeypatch):
    assert invoke_json("check", "lab/bench.toml")["problems"] == []
    assert invoke_json("run", "lab/bench.toml", "--photons", 20_000, "--out", "run")["bloch"][2] > 0.97
    monkeypatch.chdir("run")
    assert invoke_json("resume", ".", "--photons", 40_000)["photons"] >= 40_000


def test_only_opening_runs_the_file():
    labctl.run("lab/bench.toml", out="run", **FEW)
    add_code("open('ran', 'w').close()")
    for line in (
        "run lab/bench.toml --dry-run --trials 3",
        "analyze run",
        "export run --out run.csv",
        "resume run",  # which has finished
    ):
        assert invoke(*line.split()).exit_code == 0
    Path("lab").rename("gone")
    assert labctl.load("run").result.trials == 8
    assert not Path("ran").exists()


def test_the_file_can_import_its_neighbours_whatever_they_are_called():
    Path("lab/drivers.py").write_text("CHANNELS = 1, 2")
    add_code(
        "import drivers\nimport labctl\n"
        "def count(s): return labctl.Reading(s, dict.fromkeys(drivers.CHANNELS, 7))"
    )
    with labctl.Lab("lab/bench.toml") as lab:
        assert lab.count(0.1).singles == {1: 7, 2: 7}
    assert sys.modules["drivers"].__file__.endswith("__init__.py")


def test_a_file_can_hold_a_full_driver():
    add_code(
        """
import labctl
class Settings(labctl.DriverSettings):
    watts: float
class Meter:
    identity = labctl.Identity("Our meter")
    def __init__(self, settings, wiring, connections): self.watts = settings.watts
    def count(self, s): return labctl.Reading(s, {1: self.watts, 2: 0.0}, std_w={1: 1e-9, 2: 1e-9})
    def recover(self): pass
    def close(self): pass
METER = labctl.CounterDriver(title="Ours", settings=Settings, open=Meter, check_wiring=print, analogue=True)
"""
    )
    edit_bench('count"', 'METER"\nwatts = 0.25')
    with labctl.Lab("lab/bench.toml") as lab:
        assert lab.count().singles[1] == 0.25
    with labctl.Lab("lab/bench.toml", dry_run=True) as lab:
        assert lab.count().std_w
    edit_bench("watts", "wats")
    with pytest.raises(labctl.SettingsError, match=r"my_lab\.py:METER: wats.*Did you mean watts"):
        labctl.Lab("lab/bench.toml").open()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("my_lab.py:count", "mylab.py:count", "Cannot read"),
        (":count", ":cnt", "does not define cnt. Its functions are: turn_qwp, turn_hwp, count"),
        (":count", "", "needs a name too"),
        (':count"', ':count"\ntimeout = 3', "Did you mean timeout_s"),
        (":count", ":rng", "neither a function nor"),
    ],
)
def test_a_wrong_bench_file_says_why(old, new, message):
    edit_bench(old, new)
    outcome = invoke("run", "lab/bench.toml")
    assert outcome.exit_code == 2
    assert message in " ".join(outcome.stderr.split())


def test_a_file_that_fails_to_load_gives_its_line():
    add_code("import no_such_vendor_library")
    outcome = invoke("run", "lab/bench.toml")
    assert outcome.exit_code == 1
    assert "raised ModuleNotFoundError at my_lab.py, line" in outcome.stderr


def failing(error):
    def fail(_):
        raise error

    return fail


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (
            {"count": failing(ZeroDivisionError("oops"))},
            r"count\(.*raised ZeroDivisionError at test_own.*oops",
        ),
        ({"count": failing(SystemExit(3))}, r"count\(.*raised SystemExit"),
        ({"count": failing(TimeoutError("no reply"))}, r"8 times.*count\(.*no reply"),
        ({"count": lambda _: None}, r"count\(.*returned None"),
        ({"count": lambda _: [5, 6]}, r"count\(.*must return the counts by channel"),
        ({"count": lambda _: {1: 5}}, r"count\(.*needs channel 2"),
        ({"count": lambda _: {"1": 5, "2": 6}}, r"count\(.*not a channel's number"),
        ({"count": lambda _: {1: "5", 2: 6}}, r"count\(.*is not a number"),
        ({"count": lambda _: {1: -5, 2: 6}}, r"count\(.*negative"),
        ({"count": lambda _: {1: math.nan, 2: 6}}, r"count\(.*nan is not a reading"),
        ({"count": lambda _: {1: 512.3, 2: 6}}, r"count\(.*not rates"),
        ({"turn": failing(KeyError("axis"))}, r"turn\(.*raised KeyError"),
        ({"turn": lambda _: math.nan}, r"turn\(.*returned nan"),
        ({"turn": lambda angle_deg: angle_deg + 30}, r"turn\(.*not within 1°"),
    ],
)
def test_a_failure_names_the_function_and_loses_no_trial(broken, message):
    with pytest.raises(labctl.RunError, match=message) as failed:
        labctl.run(Functions(**broken).bench(), out="run", **FEW)
    assert failed.value.result.trials == 4
    assert labctl.resume("run", bench=Functions().bench()).trials == 8


@pytest.mark.parametrize("name", ["turn", "count"])
def test_a_function_that_hangs_is_given_up(name):
    released = threading.Event()
    functions = Functions(**{name: lambda _: released.wait()})
    try:
        with pytest.raises(labctl.RunError, match=rf"{name}\(.*did not return within") as failed:
            labctl.run(functions.bench(timeout_s=1.0), out="run", **FEW)
    finally:
        released.set()
    assert failed.value.result.trials == labctl.load("run").result.trials == 4


@pytest.mark.parametrize("returned", [None, True, "OK", (1, 2), object()])
def test_whatever_else_a_turn_returns_is_ignored(returned):
    labctl.run(Functions(turn=lambda _: returned).bench(), out="run", **FEW)
    trials = labctl.load("run").trials
    assert trials["hwp_deg"].tolist() == trials["hwp_commanded_deg"].tolist()


def test_the_angle_returned_and_the_gate_asked_for_are_recorded():
    functions = Functions(turn=lambda angle_deg: np.float32(angle_deg + 0.25 - 360))
    labctl.run(functions.bench(), out="run", **FEW)
    trials = labctl.load("run").trials
    assert trials["hwp_deg"][-1] - trials["hwp_commanded_deg"][-1] == pytest.approx(0.25, abs=1e-3)
    assert trials["seconds"].tolist() == functions.counts
    assert all(round(seconds, 2) == seconds > 0 for seconds in functions.counts)


def test_coincidences_may_be_named_in_either_order():
    bench = Functions().bench()
    bench["counter"] = {
        "driver": lambda _: {0: 90, 1: 50, 2: 40, (1, 0): 9, (0, 2): 8},
        "herald": 0,
        "window_ns": 1.0,
    }
    with labctl.Lab(bench) as lab:
        assert lab.count().coincidences == {(0, 1): 9, (0, 2): 8}


def test_a_run_of_objects_asks_for_them_again():
    labctl.run(Functions().bench(), out="run", **FEW)
    with pytest.raises(labctl.SettingsError, match="Pass the bench again"):
        labctl.resume("run", trials=12)


def test_a_compensator_stays_where_the_last_command_left_it():
    add_code("def turn_extra(angle_deg): angles_deg['extra'] = angle_deg")
    edit_bench(
        "transmitted", 'compensator = [{ plate = "hwp", driver = "my_lab.py:turn_extra" }]\ntransmitted'
    )
    invoke_json("move", "lab/bench.toml", "compensator1=33")
    assert invoke_json("move", "lab/bench.toml", "D")["angles_deg"]["arm1.compensator1"] == 33
    assert sys.modules["my_lab"].angles_deg["extra"] == 33

import itertools
import re
import tomllib

import pytest

from drivers.registry import controller_names, counter_names, mount_names
from labctl.bench.file import load_bench
from labctl.bench.template import bench_template
from labctl.experiments.tomography import simulate
from tests.commands import invoke, invoke_json
from tests.labctl.bench.labs import COUNTERS

NO_COINCIDENCES = ["sr400", "keysight53220", "pm100"]
LAYOUTS = [(counter, 1) for counter in COUNTERS]
LAYOUTS += [(counter, 2) for counter in COUNTERS if counter not in NO_COINCIDENCES]

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.parametrize(("counter", "arms"), LAYOUTS)
def test_every_combination_loads_and_every_device_dry_runs(counter, arms):
    for mount in mount_names():
        written = invoke_json("init", f"{mount}.toml", "--mount", mount, "--counter", counter, "--arms", arms)
        bench = load_bench(written["bench"])
        assert {each.driver for arm in bench.arm for each in arm.mounts.values()} == {mount}
        assert (bench.counter.driver, len(bench.arm)) == (counter, arms)
        if mount == "elliptec" or counter == "tdc1":  # a dry run simulates mounts and counter apart
            result = simulate(bench, trials=12 * arms, photons=100_000, seed=1).result
            assert result.true_infidelity < 0.05


@pytest.mark.parametrize(("mount", "layout"), list(zip(itertools.cycle(mount_names()), LAYOUTS)))
def test_every_option_shown_can_be_switched_on(mount, layout):
    text, options = re.subn(r"(?m)^# (?=\w+ = )", "", bench_template(mount, *layout))
    assert options >= 5
    assert load_bench(tomllib.loads(text)).calibration


@pytest.mark.parametrize("counter", NO_COINCIDENCES)
def test_two_arms_need_coincidences(counter, tmp_path):
    outcome = invoke("init", "--counter", counter, "--arms", 2)
    assert outcome.exit_code == 2
    assert "Choose another --counter" in outcome.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "roles", "channels"),
    [
        ("--mount lcc25", ["retarder1", "retarder2"], [(3, 4)]),
        ("--elements retarder,retarder --arms 2", ["retarder1", "retarder2"] * 2, [(1, 2), (3, 4)]),
        ("--compensator mpc", ["qwp", "hwp", "compensator1", "compensator2", "compensator3"], [(3, 4)]),
        ("--detectors HVDA --compensator epc", [f"compensator{n}" for n in "1234"], [(1, 2, 3, 4)]),
        ("--detectors h,v --compensator elliptec", [f"compensator{n}" for n in "123"], [(3, 4)]),
        ("--detectors any --arms 2", [], [(1,), (2,)]),
        ("--detectors HV --arms 3 --counter swabian", [], [(1, 2), (3, 4), (5, 6)]),
        ("--counter pax1000", [], [(1, 2, 3, 4, 5, 6)]),
    ],
)
def test_other_kinds_of_bench_load_with_and_without_their_options(options, roles, channels, tmp_path):
    invoke_json("init", *options.split())
    text = (tmp_path / "bench.toml").read_text("utf-8")
    for each in text, re.sub(r"(?m)^# (?=\w+ = )", "", text):
        bench = load_bench(tomllib.loads(each))
        assert [placed.role.partition(".")[2] for placed in bench.placed_mounts] == roles
        assert [arm.channels for arm in bench.arm] == channels


def test_the_commands_that_it_suggests_can_be_pasted():
    printed = invoke("init", "my bench.toml", "--mount", "APT").stdout
    assert 'labctl check "my bench.toml"' in printed
    assert 'labctl run --dry-run "my bench.toml"' in printed
    assert invoke_json("run", "--dry-run", "my bench.toml")["status"] == "completed"


def test_it_never_overwrites(tmp_path):
    (tmp_path / "bench.toml").write_text("mine", "utf-8")
    outcome = invoke("init")
    assert outcome.exit_code == 2
    assert "never overwrites" in outcome.stderr
    assert (tmp_path / "bench.toml").read_text("utf-8") == "mine"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--mount", "eliptec"], 'Did you mean "elliptec"'),
        (["nowhere/bench.toml"], "Cannot write"),
        (["--mount", "epc"], "Give --compensator epc"),
        (["--detectors", "HVH"], "a different letter"),
        (["--detectors", "HVDARL"], "needs 6 channels"),
        (["--detectors", "HV", "--mount", "apt"], "leave out --mount"),
        (["--counter", "pax1000", "--detectors", "HV"], "always gives HVDARL"),
        (["--mount", "apt", "--elements", "retarder"], "No analyser on apt"),
        (["--arms", 3, "--counter", "abacus", "--detectors", "HV"], "between 3 arms"),
    ],
)
def test_bad_input(arguments, words):
    outcome = invoke("init", *arguments)
    assert outcome.exit_code == 2
    assert words in outcome.stderr


def test_windows_gets_com_ports(monkeypatch):
    bench_template("apt", "tdc1")  # imports the drivers for the real system
    monkeypatch.setattr("sys.platform", "win32")
    assert re.findall(r'(?m)^port = "(\w+)"', bench_template("apt", "tdc1")) == ["COM3", "COM4", "COM5"]


def test_the_help_names_every_driver():
    words = set(re.findall(r"\w+", invoke("init", "--help").stdout))
    assert words >= {*mount_names(), *controller_names(), *counter_names()}

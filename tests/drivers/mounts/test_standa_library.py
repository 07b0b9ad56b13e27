"""The way to a Standa controller through ctypes, against a compiled stand-in for the vendor's library."""

import ctypes
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from drivers.connections import Connections
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.mounts.standa import DRIVER, StandaSettings
from drivers.protocols import Identity
from simulators.clock import VirtualClock
from tests.drivers.mounts.rigs import move, move_with_retries

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="the stand-in needs Linux and a C compiler"
)


def fake_package(folder):
    """Lay out a package as the vendor does, and return the place of its library. It cannot be imported."""
    libraries = folder / "libximc/library-files" / f"debian-{platform.machine().replace('x86_64', 'amd64')}"
    libraries.mkdir(parents=True)
    (folder / "libximc/__init__.py").write_text("import winreg\n")
    return libraries / "libximc.so"


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    path = fake_package(tmp_path_factory.mktemp("ximc"))
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", path, Path(__file__).with_name("ximc_stand_in.c")], check=True
    )
    return path


@pytest.fixture
def variable(compiled, monkeypatch):
    monkeypatch.syspath_prepend(compiled.parents[3])
    return lambda name: ctypes.c_int.in_dll(ctypes.CDLL(str(compiled)), name)


def open_standa(port="xi-emu:///stand-in"):
    return DRIVER.open(StandaSettings(port=port, steps_per_turn=28800), Connections(VirtualClock()))


def test_every_argument_and_field_crosses_intact(variable):
    mount = open_standa()
    assert mount.identity == Identity("8SMC", "4000000000", "4.7.300")
    assert mount.position_deg() == 0
    angle_deg = 360 - (800 + 3 / 16) / 80  # beyond the right border, so it is reached backwards
    assert move([mount], [angle_deg]) == pytest.approx([angle_deg])
    assert (variable("steps").value, variable("microsteps").value) == (-801, 13)
    mount.close()
    mount.close()
    assert not variable("is_open").value


@pytest.mark.parametrize(
    ("result", "words"), [(-1, "damaged"), (-2, "does not know"), (-3, "out of range"), (-4, "Lost the link")]
)
def test_each_failure_is_named_and_survived(variable, result, words):
    mount = open_standa()
    variable("next_result").value = result
    with pytest.raises(TransientError, match=words):
        mount.position_deg()
    mount.recover()
    assert move_with_retries([mount], [10], attempts=1) == [10]


def test_an_address_with_no_controller(variable):
    with pytest.raises(InstrumentError, match="cannot open xi-emu:///other"):
        open_standa("xi-emu:///other")


def test_a_missing_library_is_named_with_where_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "libximc", None)
    monkeypatch.setattr("drivers.mounts.standa_library.find_library", lambda _: None)
    with pytest.raises(SettingsError, match="pip install libximc"):
        open_standa()


def test_a_library_that_does_not_load_shows_why(tmp_path, monkeypatch):
    fake_package(tmp_path).write_text("not a library")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InstrumentError, match=r"did not load \(.*libximc\.so"):
        open_standa()

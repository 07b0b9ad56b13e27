"""The drivers over real pyserial and pyvisa-py, against emulators served in real time."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

import pytest

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.protocols import SystemClock
from drivers.registry import Connections, counter_driver
from simulators.emulators.faults import FaultInjector
from simulators.emulators.server import EmulatorServer
from tests.drivers.counters.rig import CASES

PTY = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


@contextmanager
def served(case, pty=False):
    bench = case.bench(SystemClock())
    cable = FaultInjector(case.emulate(bench.light), seed=0, delay_s=(0.1, 0.1))
    with EmulatorServer(pty=pty) as server, Connections(bench.clock) as connections:
        settings = case.settings.redirected(server.add(cable))
        yield counter_driver(case.driver).open(settings, case.wiring, connections), cable


@pytest.mark.parametrize(
    ("name", "pty"),
    [
        *((name, False) for name in ("tdc1", "abacus", "de2", "sr400-gpib", "keysight53220", "pm100")),
        *(pytest.param(name, True, marks=PTY) for name in ("tdc1", "sr400")),
    ],
)
def test_counts_h_light(name, pty):
    case = CASES[name]
    with served(case, pty) as (counter, _):
        reading = counter.count(0.1)
    expected = 1e-3 if reading.std_w else 1e4 * (2 if case.herald else 1)
    assert reading.singles[case.transmitted] == pytest.approx(expected, rel=0.05)


@PTY
@pytest.mark.parametrize(("keys", "baud"), [({}, 115200), ({"baud": 9600}, 9600)])
def test_a_power_meters_serial_port_is_opened_at_its_baud_rate(keys, baud):
    import termios

    case = CASES["pm100"].having(**keys)
    bench = case.bench(SystemClock())
    with EmulatorServer(pty=True) as server, Connections(bench.clock) as connections:
        path = server.add(case.emulate(bench.light))
        counter_driver("pm100").open(case.settings.redirected(path), case.wiring, connections)
        port = os.open(path, os.O_RDONLY | os.O_NOCTTY)
        speeds = termios.tcgetattr(port)[4:6]
        os.close(port)
    assert speeds == [getattr(termios, f"B{baud}")] * 2


def test_a_visa_connection_that_drops_is_reopened(monkeypatch):
    monkeypatch.setattr("drivers.counters.dialogue.REPLY_TIMEOUT_S", 0.7)
    with served(CASES["keysight53220"]) as (counter, cable):
        cable.plan("disconnect")
        with pytest.raises(TransientError):
            counter.count(0.05)
        counter.recover()
        assert counter.count(0.05).singles[1] == pytest.approx(5000, rel=0.1)


def open_pm100(settings):
    with Connections(SystemClock()) as connections:
        counter_driver("pm100").open(settings, CASES["pm100"].wiring, connections)


def test_a_refused_visa_connection_names_the_resource():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        settings = CASES["pm100"].settings.redirected(f"socket://127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(InstrumentError, match=settings.resource):
            open_pm100(settings)


def test_a_misspelt_resource_or_library():
    with pytest.raises(InstrumentError, match="Check the resource name"):
        open_pm100(CASES["pm100"].having(resource="nonsense", visa_library="@py").settings)
    with pytest.raises(SettingsError, match='Try visa_library = "@py"'):
        open_pm100(CASES["pm100"].having(visa_library="@nonsense").settings)


def test_importing_a_visa_driver_does_not_load_pyvisa():
    code = "import sys, drivers.counters.pm100; sys.exit('pyvisa' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

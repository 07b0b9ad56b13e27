"""The pyserial link, on real loopback sockets and ptys."""

import errno
import sys
from types import SimpleNamespace

import pytest
from serial import Serial, SerialException

from drivers.connections import Connections
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.link import Line, SerialLink, explain_open_failure, find_device
from drivers.protocols import SystemClock
from simulators.emulators.base import LineEmulator
from simulators.emulators.faults import FaultInjector
from simulators.emulators.server import EmulatorServer

needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")


class Echo(LineEmulator):
    def handle_line(self, line):
        self.send(f"{line}\n".encode(), 0.01)


@pytest.fixture
def adapters(monkeypatch):
    """The system's list of ports, as a mapping from device to USB serial number."""
    present = {}

    def comports():
        return [SimpleNamespace(device=device, serial_number=serial) for device, serial in present.items()]

    monkeypatch.setattr("serial.tools.list_ports.comports", comports)
    return present


@pytest.mark.parametrize("pty", [False, pytest.param(True, marks=needs_pty)])
def test_a_port_serves_one_program_after_another(pty):
    with EmulatorServer(pty=pty) as server:
        name = server.add(Echo(SystemClock()))
        for word in (b"first", b"second"):
            with Connections(SystemClock()) as connections:
                port = connections.port(name, Line(115200, rtscts=True), device="Echo")
                port.write(word + b"\n")
                assert port.read_until(b"\n", 10, "the echo") == word


def test_a_lost_link_is_reopened():
    cable = FaultInjector(Echo(SystemClock()), seed=0, delay_s=(0.2, 0.2))
    cable.plan("disconnect")
    with EmulatorServer() as server, Connections(SystemClock()) as connections:
        port = connections.port(server.add(cable), Line(9600), device="Echo")
        port.write(b"lost\n")
        with pytest.raises(TransientError, match="Lost the link"):
            port.read_until(b"\n", 10, "the echo")
        assert port.restore()
        port.write(b"found\n")
        assert port.read_until(b"\n", 10, "the echo") == b"found"
        assert not port.restore()


@needs_pty
def test_a_program_that_takes_no_lock_is_not_noticed_but_is_named_as_a_cause():
    with EmulatorServer(pty=True) as server, Connections(SystemClock()) as connections:
        name = server.add(Echo(SystemClock()))
        with Serial(name, timeout=10) as other_program:
            port = connections.port(name, Line(9600), device="Echo")
            port.write(b"mine\n")
            assert other_program.readline() == b"mine\n"
            with pytest.raises(TransientError, match="no other program"):
                port.read_until(b"\n", 0.05, "the echo")


@needs_pty
def test_a_port_is_locked_against_a_second_run():
    with EmulatorServer(pty=True) as server, Connections(SystemClock()) as connections:
        name = server.add(Echo(SystemClock()))
        connections.port(name, Line(9600), device="Echo")
        with pytest.raises(InstrumentError, match="is in use"):
            SerialLink(name, Line(9600)).open()


@needs_pty
def test_a_port_is_found_by_its_usb_serial_number(adapters):
    with EmulatorServer(pty=True) as server, Connections(SystemClock()) as connections:
        adapters[server.add(Echo(SystemClock()))] = "DP03ABCD"
        port = connections.port("usb:dp03abcd", Line(9600), device="Echo")
        port.write(b"here\n")
        assert port.read_until(b"\n", 10, "the echo") == b"here"


def test_usb_serial_numbers(adapters):
    adapters.update({"COM1": None, "COM3": "55000412A", "COM4": "X1", "COM5": "X1"})
    assert find_device("usb:55000412") == "COM3"
    with pytest.raises(InstrumentError, match=r"number 5500\. This computer has: COM1, COM3 \(usb:55000412A"):
        find_device("usb:5500")
    with pytest.raises(InstrumentError, match="COM4 and COM5 share"):
        find_device("usb:X1")


def test_a_missing_port_lists_those_present(adapters, tmp_path):
    adapters["COM7"] = None
    with pytest.raises(InstrumentError, match=r"does not exist.*COM7"):
        SerialLink(str(tmp_path / "ttyUSB9"), Line(9600)).open()


def test_a_server_that_has_gone():
    with EmulatorServer() as server:
        name = server.add(Echo(SystemClock()))
    with pytest.raises(InstrumentError, match="server is running"):
        SerialLink(name, Line(9600)).open()


def test_an_unknown_kind_of_url():
    with pytest.raises(SettingsError, match="spelling"):
        SerialLink("sokcet://127.0.0.1", Line(9600)).open()


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (SerialException(errno.EACCES, "Permission denied"), "dialout"),
        (SerialException("could not open port 'COM3': PermissionError(13, 'Access is denied.')"), "in use"),
        (SerialException("could not open port 'COM3': FileNotFoundError(2, '...')"), "does not exist"),
        (SerialException("Could not configure port"), "is a serial port"),
    ],
)
def test_each_systems_errors_get_their_advice(adapters, error, words):
    assert words in explain_open_failure("COM3", error)


def test_an_adapter_that_vanishes_while_opening_is_an_instrument_error(monkeypatch):
    def vanish(*_, **__):
        raise Exception(errno.EIO, "Input/output error")  # termios.error is no OSError

    monkeypatch.setattr("serial.serial_for_url", vanish)
    with pytest.raises(InstrumentError, match="Cannot set up COM3"):
        SerialLink("COM3", Line(9600)).open()

"""Framing, deadlines and the sharing of ports."""

import pytest

from drivers.connections import Connections
from drivers.errors import SettingsError, TransientError
from drivers.link import Line
from drivers.port import take_line
from simulators.clock import VirtualClock
from simulators.emulators.memory import MemoryLink
from tests.drivers.mounts.scripts import Script

LINE = Line(9600)


@pytest.fixture
def device():
    return Script()


@pytest.fixture
def connections(device):
    return Connections(device.clock, {"COM3": MemoryLink(device)})


def test_fragments_are_joined_and_the_surplus_is_kept(device, connections):
    port = connections.port("COM3", LINE, device="Box")
    device.send(b"12", 0.1)
    device.send(b"3\r\n45", 0.2)
    assert port.read_until(b"\r\n", 1, "a line") == b"123"
    assert port.read_exactly(2, 1, "two bytes") == b"45"


def test_half_a_line_is_a_timeout(device, connections):
    port = connections.port("COM3", LINE, device="Box")
    device.send(b"12")
    with pytest.raises(TransientError, match="Box on COM3: waited 2 s for a line and got only b'12'"):
        port.read_until(b"\n", 2, "a line")
    assert device.clock.now_s() == pytest.approx(2, abs=0.01)


def test_draining_waits_for_quiet_but_not_for_ever(device, connections):
    port = connections.port("COM3", LINE, device="Box")
    for tick in range(3):
        device.send(b"x", 0.04 * tick)
    assert port.drain(quiet_s=0.05) == b"xxx"
    for tick in range(1000):
        device.send(b"x", 0.04 * tick)
    with pytest.raises(TransientError, match="keeps sending"):
        port.drain(quiet_s=0.05)


def test_lines_may_end_either_way():
    buffer = bytearray(b"\n1\r2\r\n\r\n 3 \n4")
    assert [take_line(buffer) for _ in range(4)] == ["1", "2", "3", None]


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (("Mount", "0"), ("Counter", None), "both Mount and Counter"),
        (("Mount", "0"), ("Mount", "0"), "number 0 is given twice"),
        (("Cube", None), ("Cube", None), "a port of its own"),
    ],
)
def test_only_different_addresses_of_one_family_share_a_port(connections, first, second, words):
    connections.port("COM3", LINE, device=first[0], address=first[1])
    with pytest.raises(SettingsError, match=words):
        connections.port("COM3", LINE, device=second[0], address=second[1])


def test_everything_is_closed_even_if_something_fails(device):
    link = MemoryLink(device)
    connections = Connections(VirtualClock(), {"COM3": link})
    connections.port("COM3", LINE, device="Box")
    connections.on_close(lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        connections.close()
    assert not link.is_open

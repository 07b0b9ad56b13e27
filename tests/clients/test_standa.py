"""Standa's own library: its virtual controller obeys our driver, and it drives our emulator."""

import sys

import pytest

from drivers.connections import Connections
from drivers.mounts.standa import DRIVER, StandaSettings
from drivers.protocols import Identity, SystemClock
from simulators.emulators.server import EmulatorServer
from simulators.emulators.standa import Profile, StandaEmulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import move

pytestmark = pytest.mark.clients


def test_the_vendors_virtual_controller(tmp_path):
    settings = StandaSettings(port=f"xi-emu:///{(tmp_path / 'axis.bin').as_posix()}", steps_per_turn=3600)
    with Connections(SystemClock()) as connections:
        mount = DRIVER.open(settings, connections)
        assert mount.position_deg() == 0
        for angle_deg in (45, 22.537, 22.537, 0):
            assert move([mount], [angle_deg]) == pytest.approx([angle_deg], abs=0.1 / 256)
        mount.start_move(300)
        connections.clock.sleep(0.1)
        mount.stop()
        mount.recover()
        assert 5 < mount.position_deg() < 299
        assert move([mount], [10]) == [10]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
def test_the_library_reads_from_our_emulator_what_our_driver_does():
    """It checks the length and the checksum of every frame, and takes each field from its own place."""
    clock = SystemClock()
    stage = RotationStage(clock, overhead_s=0.1)
    emulator = StandaEmulator(stage, clock, profile=Profile(border_flags=7, borders_steps=(-8000, 8000)))
    heard, handle = [], emulator.handle
    emulator.handle = lambda data: (heard.append(data), handle(data))
    with EmulatorServer(pty=True) as server, Connections(clock) as connections:
        address = f"xi-com:{server.add(emulator)}"
        mount = DRIVER.open(StandaSettings(port=address, steps_per_turn=28800), connections)
        assert mount.identity == Identity("8SMC", "30412", "4.7.2")
        assert move([mount], [349.993]) == pytest.approx([349.993], abs=1e-4)
        assert stage.true_deg() == pytest.approx(-10.007, abs=1e-4)
    assert b"move" + (-801).to_bytes(4, "little", signed=True) + (113).to_bytes(2, "little") in b"".join(
        heard
    )

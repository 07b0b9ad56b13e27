"""Newport controllers as other programs, other firmware and other labs have left them."""

import sys

import pytest

from drivers.connections import Connections
from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.mounts import esp
from drivers.protocols import SystemClock
from simulators.clock import VirtualClock
from simulators.emulators.esp import EspEmulator
from simulators.emulators.server import EmulatorServer
from simulators.emulators.smc100 import Smc100Emulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import build_rig, esp_pair, move, move_with_retries, smc100_pair
from tests.drivers.mounts.scripts import exchange, open_mount

CONEX = {"controller": "CONEX"}
ROOTLESS = {
    "smc100": smc100_pair(home_type=1),
    "conex-cc": smc100_pair(CONEX, model="CONEX-CC", home_type=1),
    "conex-agp": smc100_pair(CONEX, model="CONEX-AGP", home_type=1),
    "told only once homed": smc100_pair(home_type=1, secret_until_homed=["HT"]),
    "never told": smc100_pair(home_type=1, secret=["HT"]),
    "esp": esp_pair(home_mode=0),
}


@pytest.mark.parametrize("kind", ROOTLESS)
def test_a_home_that_moves_with_each_restart_is_refused(kind):
    with pytest.raises(InstrumentError, match="wrong angles") as raised:
        build_rig(ROOTLESS[kind])
    assert raised.type is InstrumentError


def test_home_type_1_would_turn_the_plate_to_a_wrong_angle():
    clock = VirtualClock()
    stage = RotationStage(clock)
    controller = Smc100Emulator({1: stage}, clock, home_type=1)
    exchange(controller, b"1OR\r\n1PA22.5\r\n")
    controller.power_cycle()
    exchange(controller, b"1OR\r\n1PA45\r\n")
    assert (exchange(controller, b"1TP\r\n"), stage.true_deg()) == (b"1TP45\r\n", 67.5)
    with pytest.raises(InstrumentError, match="home type is 1"):
        open_mount("smc100", controller)


@pytest.mark.parametrize("fault", ["missing", "corrupt", "truncated", "late", "digit"])
@pytest.mark.parametrize("kind", ["smc100", "esp"])
def test_a_spoilt_reply_does_not_let_such_a_home_through(kind, fault):
    for place in range(12):
        with pytest.raises(InstrumentError, match="wrong angles"):
            build_rig(ROOTLESS[kind], plan=[*[None] * place, fault], seed=place)


@pytest.mark.parametrize(
    "pair",
    [
        *(smc100_pair(home_type=number) for number in (2, 3, 4)),
        smc100_pair(secret=["HT"]),
        esp_pair(home_mode=2),
        esp_pair(unknown=["OM"]),
    ],
)
def test_a_search_for_a_switch_survives_a_restart(pair):
    rig = build_rig(pair, speed_deg_s=200)
    move(rig.mounts, [22.5, 22.5])
    rig.emulators[0].power_cycle()
    assert move_with_retries(rig.mounts, [45, 45]) == pytest.approx([45, 45])
    assert [stage.true_deg() for stage in rig.stages] == pytest.approx([45, 45])


def test_a_conex_agp_that_times_out_on_its_target_has_arrived():
    rig = build_rig(smc100_pair(CONEX, model="CONEX-AGP", times_out=True))
    assert [move(rig.mounts[:1], [angle]) for angle in (10, 20)] == [[10], [20]]
    assert exchange(rig.emulators[0], b"1TS\r\n") == b"1TS000034\r\n"
    rig.emulators[0].jam()
    with pytest.raises(TransientError, match="motion time-out"):
        move(rig.mounts[:1], [40])


def test_the_same_bit_is_a_following_error_to_a_conex_cc():
    rig = build_rig(smc100_pair(CONEX, model="CONEX-CC", times_out=True))
    with pytest.raises(TransientError, match="following error"):
        move(rig.mounts[:1], [10])


@pytest.mark.parametrize("secrets", [["VA"], ["VA", "SL", "SR", "HT"]])
def test_what_an_smc100_tells_only_once_homed_is_asked_again(secrets):
    rig = build_rig(smc100_pair(secret_until_homed=secrets, limits_deg=(-165, 165)))
    assert move(rig.mounts[:1], [350]) == pytest.approx([350])
    assert rig.stages[0].true_deg() == pytest.approx(-10)
    rig.stages[0].speed_deg_s = 0.6  # only the speed that it reported makes this too slow
    with pytest.raises(TransientError, match="did not end within 7 s"):
        move(rig.mounts[:1], [10])


def test_a_version_with_spaces_in_it():
    rig = build_rig(smc100_pair(version=" SMC_CC - Controller-driver version  3. 1. 2"))
    assert rig.mounts[0].identity.firmware == "3.1.2"


def test_esp_limits_that_are_not_enforced_do_not_count():
    rig = build_rig(esp_pair(limits_deg=(-25, 25), checks_limits=False), speed_deg_s=200)
    assert move(rig.mounts[:1], [300]) == [300]
    assert rig.stages[0].true_deg() == pytest.approx(300)
    with pytest.raises(InstrumentError, match="only from -25 to 25"):
        build_rig(esp_pair(limits_deg=(-25, 25), unknown=["ZS"]))


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no ptys")
@pytest.mark.parametrize("rtscts", [False, True])
def test_an_esp_can_be_given_a_handshake(rtscts):
    import os
    import termios

    clock = SystemClock()
    with EmulatorServer(pty=True) as server, Connections(clock) as connections:
        port = server.add(EspEmulator({1: RotationStage(clock), 2: RotationStage(clock)}, clock))
        esp.DRIVER.open(esp.EspSettings(port=port, axis=1, rtscts=rtscts), connections)
        terminal = os.open(port, os.O_RDONLY | os.O_NOCTTY)
        control_flags = termios.tcgetattr(terminal)[2]
        os.close(terminal)
        assert bool(control_flags & termios.CRTSCTS) == rtscts
        with pytest.raises(SettingsError, match="same rtscts"):
            esp.DRIVER.open(esp.EspSettings(port=port, axis=2, rtscts=not rtscts), connections)


@pytest.mark.parametrize(
    ("port", "words"), [("GPIB0::1::INSTR", "GPIB is not supported"), ("ASRL3::INSTR", "VISA resource")]
)
def test_a_visa_resource_is_no_serial_port(port, words):
    with pytest.raises(SettingsError, match=words):
        esp.DRIVER.open(esp.EspSettings(port=port, axis=1), Connections(VirtualClock()))

"""Replies here are those captured from a real K10CR2, or follow their layout."""

import pytest

from drivers.connections import Connections
from drivers.errors import InstrumentError, TransientError
from drivers.mounts.apt import DRIVER
from drivers.mounts.apt_codec import Message, take_message
from drivers.protocols import Identity
from simulators.clock import VirtualClock
from simulators.emulators.apt import AptEmulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import apt_pair, build_rig, move, move_with_retries
from tests.drivers.mounts.scripts import Script, exchange, open_mount

h = bytes.fromhex

IDENTIFY = h("05 00 00 00 50 01")
IDENTITY = (
    h("06 00 54 00 81 50 C6 A4 4F 03 4B 31 30 43 52 32 00 00 10 00 01 00 02 00")
    + b"K10CR2 Rotational Stage".ljust(60, b"\0")
    + h("04 00 70 00 01 00")
)
VELOCITY = h("13 04 0E 00 D0 01 01 00 00 00 00 00 AC 3A 00 00 27 7B 5E 04")
HOMING = h("40 04 0E 00 D0 01 01 00 02 00 01 00 27 7B 5E 04 55 55 08 00")
LIMITS = h("23 04 10 00 D0 01 01 00 04 00 01 00 00 00 00 00 00 00 00 00 01 00")
BACKLASH = h("3A 04 06 00 D0 01 01 00 55 15 02 00")
HOME, HOMED = h("43 04 01 00 50 01"), h("44 04 01 00 01 50")
MOVE_TO_90 = h("53 04 06 00 D0 01 01 00 00 80 BB 00")
STATUS, POSITION, KEEP_ALIVE = h("29 04 01 00 50 01"), h("11 04 01 00 50 01"), h("92 04 00 00 50 01")
IDLE, FORWARDS = h("2A 04 06 00 81 50 01 00 00 04 00 80"), h("2A 04 06 00 81 50 01 00 50 04 00 80")
AT_15, AT_90 = h("12 04 06 00 81 50 01 00 D0 82 1F 00"), h("12 04 06 00 81 50 01 00 00 80 BB 00")
STOP = h("65 04 01 02 50 01")
STOPPED = h("66 04 0E 00 81 50 01 00 D0 82 1F 00 00 00 00 00 00 04 00 80")
COMPLETED_AT_0 = h("64 04 0E 00 81 50 01 00 00 00 00 00 00 00 00 00 00 04 00 80")


def set_and_read_back(frame):
    ask = bytes([frame[0] + 1, 4, 1, 0, 0x50, 1])
    return [(frame, b""), (ask, bytes([frame[0] + 2]) + frame[1:4] + h("81 50") + frame[6:])]


def homed(*dialogue):
    script = Script(
        (h("12 00 00 00 50 01"), b""),
        (h("18 00 00 00 50 01"), b""),
        *[(IDENTIFY, IDENTITY)] * 3,
        (STATUS, IDLE),
        (h("10 02 01 01 50 01"), b""),
        *set_and_read_back(VELOCITY),
        *set_and_read_back(LIMITS),
        *set_and_read_back(HOMING),
        *set_and_read_back(BACKLASH),
        (HOME, b""),
        (STATUS, IDLE),  # homed from before, which must not count
        (STATUS, HOMED + IDLE),
        (STATUS, IDLE),
        *dialogue,
        ignored=KEEP_ALIVE,
    )
    return script, open_mount("apt", script, stage="K10CR2")


def test_transcript():
    script, mount = homed(
        (STOP, STOPPED),
        *[(POSITION, AT_15)] * 2,
        (MOVE_TO_90, b""),
        (STATUS, COMPLETED_AT_0 + IDLE),  # a stale completion, and not yet under way
        (POSITION, AT_15),
        (STATUS, FORWARDS),
        *[(STATUS, IDLE), (POSITION, AT_90)] * 2,
        *[(POSITION, AT_90)] * 2,
    )
    assert mount.identity == Identity("K10CR2", "55551174", "2.0.1")
    mount.stop()
    assert mount.position_deg() == pytest.approx(15.125, abs=1e-3)
    assert move([mount], [90]) == pytest.approx([90], abs=1e-9)
    assert not script.remaining


def test_a_fault_message_is_reported_with_its_number_and_text():
    fault = h("81 00 44 00 81 50 53 04 2B 00") + b"Hardware Time Out Error".ljust(64, b"\0")
    _, mount = homed((POSITION, fault))
    with pytest.raises(TransientError, match="fault 43, 'Hardware Time Out Error'"):
        mount.position_deg()


def test_frames_are_cut_by_their_headers_wherever_the_stream_is_split():
    long_update = h("81 04 1C 00 80 00") + bytes(28)
    buffer, messages = bytearray(), []
    for byte in HOMED + long_update + AT_15:
        buffer.append(byte)
        messages += filter(None, [take_message(buffer)])
    assert messages == [Message(0x0444, b"\1\0"), Message(0x0481, bytes(28)), Message(0x0412, AT_15[6:])]


def test_prm1z8_units(monkeypatch):
    clock = VirtualClock()
    emulator = AptEmulator("KDC101", RotationStage(clock, overhead_s=0.2), clock)
    heard, handle = [], emulator.handle
    monkeypatch.setattr(emulator, "handle", lambda data: (heard.append(data), handle(data)))
    move([open_mount("apt", emulator, stage="PRM1Z8")], [45])
    assert h("13 04 0E 00 D0 01 01 00 00 00 00 00 93 00 00 00 69 8D 06 00") in heard
    assert h("53 04 06 00 D0 01 01 00 70 51 01 00") in heard


def test_the_wrong_stage_is_refused_since_its_scale_would_be_wrong():
    with pytest.raises(InstrumentError, match=r"found a KDC101 \(serial 27000412\), not a K10CR1"):
        build_rig(apt_pair("KDC101", "K10CR1"))


@pytest.mark.parametrize("model", ["KDC101", "TDC001"])
@pytest.mark.parametrize(
    ("code", "words"),
    [
        (1, "no motor"),
        (2, "Z706"),
        (5, "CR1-Z7"),
        (9, "Z825"),
        *((n, "not a PRM1Z8") for n in (3, 4, 7, 8, 10, 11)),
    ],
)
def test_a_cube_with_another_stage_is_refused_before_it_moves(model, code, words):
    clock = VirtualClock()
    stage = RotationStage(clock, overhead_s=0.2)
    with pytest.raises(InstrumentError, match=words) as raised:
        open_mount("apt", AptEmulator(model, stage, clock, stage_code=code), stage="PRM1Z8")
    assert raised.type is InstrumentError
    assert not stage.moves_during(0, clock.now_s())


@pytest.mark.parametrize("code", [0, 12, 0x106])
def test_an_unknown_stage_code_is_allowed(code):
    rig = build_rig(apt_pair("KDC101", "PRM1Z8", stage_code=code), speed_deg_s=100)
    assert move(rig.mounts, [10, 20]) == pytest.approx([10, 20], abs=1e-3)


@pytest.mark.parametrize(("model", "stage"), [("KDC101", "PRM1Z8"), ("K10CR1", "K10CR1")])
def test_limit_modes_left_by_another_program_do_not_block_backward_moves(model, stage):
    rig = build_rig(apt_pair(model, stage, limit_modes=(2, 2)), speed_deg_s=100)
    move(rig.mounts, [40, 40])
    assert move(rig.mounts, [10, 20]) == pytest.approx([10, 20], abs=1e-3)


def test_a_limit_switch_that_stops_a_move_is_named():
    rig = build_rig("kdc101", speed_deg_s=100)
    move(rig.mounts[:1], [40])
    rig.emulators[0].receive(h("23 04 10 00 D0 01 01 00 02 00 02 00") + bytes(8) + h("01 00"))
    with pytest.raises(TransientError, match="reverse limit switch"):
        move(rig.mounts[:1], [10])
    assert move_with_retries(rig.mounts[:1], [10]) == pytest.approx([10], abs=1e-3)


def test_a_limit_switch_that_is_only_passed_is_no_fault():
    rig = build_rig(apt_pair("KDC101", "PRM1Z8", fault_bits=0x1))
    assert move(rig.mounts[:1], [40]) == pytest.approx([40], abs=1e-3)


def test_the_interlock_bit_alone_stops_no_move_but_is_named_in_a_failure():
    rig = build_rig(apt_pair("KDC101", "PRM1Z8", fault_bits=0x10012100))
    began_s = rig.clock.now_s()
    assert move(rig.mounts[:1], [300]) == pytest.approx([300], abs=1e-3)
    assert rig.clock.now_s() - began_s > 1
    rig.emulators[0].has_motor = False
    with pytest.raises(TransientError, match=r"has not turned.*interlock"):
        move(rig.mounts[:1], [10])


def test_an_ignored_request_to_home_is_repeated_at_once():
    clock = VirtualClock()
    mount = open_mount(
        "apt", AptEmulator("K10CR1", RotationStage(clock), clock, ignored_homes=1), stage="K10CR1"
    )
    assert clock.now_s() < 4
    assert mount.position_deg() == 0


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"has_motor": False}, "has not turned.*plugged into the controller"),
        ({"has_motor": False, "fault_bits": 0x40000}, "low supply voltage"),
        ({"ignored_homes": 1000}, "does not start homing"),
    ],
)
def test_homing_that_cannot_succeed_is_given_up_soon(options, words):
    clock = VirtualClock()
    with pytest.raises(InstrumentError, match=words):
        open_mount("apt", AptEmulator("KDC101", RotationStage(clock), clock, **options), stage="PRM1Z8")
    assert clock.now_s() < 25


@pytest.mark.parametrize(
    ("change", "words"), [({"has_motor": False}, "has not turned"), ({"fault_bits": 0x20000}, "too hot")]
)
def test_a_move_that_cannot_succeed_is_given_up_soon(change, words):
    rig = build_rig("kdc101")
    vars(rig.emulators[0]).update(change)
    began_s = rig.clock.now_s()
    with pytest.raises(TransientError, match=words):
        move(rig.mounts[:1], [300])
    assert rig.clock.now_s() - began_s < 8


def test_a_large_serial_number_is_not_negative():
    rig = build_rig(apt_pair("TDC001", "PRM1Z8", serial=2**31 + 5))
    assert rig.mounts[0].identity.serial == "2147483653"


@pytest.mark.parametrize("port", ["usb:27000412", "COM99"])
def test_a_missing_port_brings_the_advice_to_load_the_windows_driver(port, monkeypatch, tmp_path):
    monkeypatch.setattr("serial.tools.list_ports.comports", list)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InstrumentError, match=r'lists no serial ports.*tick "Load VCP"'):
        DRIVER.open(DRIVER.settings(port=port, stage="PRM1Z8"), Connections(VirtualClock()))


def test_emulator_transcript():
    clock = VirtualClock()
    k10cr2 = AptEmulator("K10CR2", RotationStage(clock, speed_deg_s=10), clock)
    assert exchange(k10cr2, IDENTIFY) == IDENTITY
    assert exchange(k10cr2, HOME, 1) == HOMED
    assert exchange(k10cr2, MOVE_TO_90 + STATUS) == FORWARDS
    assert exchange(k10cr2, STOP)[::20] == h("66 64")
    assert exchange(k10cr2, h("53 04 06 00 D0 01 01 00 00 00 00 00"), 5) == COMPLETED_AT_0
    assert len(exchange(k10cr2, h("80 04 01 00 50 01"))) == 6 + 28


def test_an_emulated_k10cr1_stands_still_until_it_has_parameters():
    clock = VirtualClock()
    k10cr1 = AptEmulator("K10CR1", RotationStage(clock), clock)
    assert exchange(k10cr1, HOME, 200) == b""
    assert exchange(k10cr1, HOMING + HOME) == HOMED


def test_an_emulated_cube_falls_silent_without_keep_alives():
    clock = VirtualClock()
    cube = AptEmulator("KDC101", RotationStage(clock), clock)
    assert len(exchange(cube, STATUS * 60)) == 50 * len(IDLE)
    assert len(exchange(cube, KEEP_ALIVE + STATUS)) == len(IDLE)

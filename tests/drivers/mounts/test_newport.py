"""The ESP and SMC100 families, with the dialogues of their manuals."""

from itertools import count, pairwise

import pytest

from drivers.errors import InstrumentError, TransientError
from drivers.mounts.esp import QueuedError, decode_error
from drivers.mounts.smc100_codec import decode_status
from drivers.protocols import Identity
from simulators.clock import VirtualClock
from simulators.emulators.esp import EspEmulator
from simulators.emulators.smc100 import Smc100Emulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import build_rig, esp_pair, move, move_with_retries, smc100_pair
from tests.drivers.mounts.scripts import Script, exchange, open_mount

NO_ERROR = ("TB?", "0, 451322, NO ERROR DETECTED")


def script(ending, *dialogue):
    return Script(
        *[
            (f"{request}{ending}".encode(), f"{reply}\r\n".encode() if reply else b"")
            for request, reply in dialogue
        ]
    )


def twice(*dialogue):
    return [pair for pair in dialogue for _ in range(2)]


def test_esp_transcript():
    version = ("VE?", "ESP300 Version 3.09 05/04/05")
    device = script(
        "\r",
        *[("", ""), version, ("TB?", "104, 451000, POSITIVE HARDWARE LIMIT DETECTED"), NO_ERROR],
        *twice(version, ("1ID?", "SR50CC, SN1263"), ("1SN?", "7"), ("1OM?", "1"), ("1VA?", "4")),
        *twice(("1SL?", "-170"), ("1SR?", "170")),
        *[("1MD?", "1"), ("1MO", ""), NO_ERROR, ("1OR", ""), NO_ERROR, *twice(("1MD?", "1")), NO_ERROR],
        *[("1PA22.5000", ""), NO_ERROR, ("1MD?", "0"), *twice(("1MD?", "1")), NO_ERROR],
        *twice(("1TP", "22.500")),
    )
    mount = open_mount("esp", device, axis=1)
    assert mount.identity == Identity("ESP300 SR50CC", "1263", "3.09")
    assert move([mount], [22.5]) == [22.5]
    assert not device.remaining


def test_smc100_transcript():
    version = ("1VE", "1VE SMC - Controller-driver version 1.00r")
    accepted = ("1TE", "1TE@")
    device = script(
        "\r\n",
        *[("", ""), version, ("1TE", "1TEH")],
        *twice(version, ("1HT?", "1HT2"), ("1VA?", "1VA20"), ("1SL?", "1SL-165"), ("1SR?", "1SR165")),
        *twice(("1ID?", "1IDPR50CC")),
        *[("1TS", "1TS00000A")] * 3,
        *[("1OR", ""), accepted, ("1TS", "1TS00001E"), *twice(("1TS", "1TS000032"))],
        *[("1PA0.0000", ""), accepted, *twice(("1TS", "1TS000032"), ("1TP", "1TP-0"))],
        *[("1PA45.0000", ""), accepted, ("1TS", "1TS000028")],
        *twice(("1TS", "1TS000033"), ("1TP", "1TP45.0001")),
        *[("1PA90.0000", ""), accepted, ("1TS", "1TS00203D")],
    )
    mount = open_mount("smc100", device)
    assert mount.identity == Identity("SMC100 PR50CC", "", "1.00r")
    assert move([mount], [0]) + move([mount], [45]) == [0, 45.0001]
    with pytest.raises(TransientError, match=r"disabled, with fault bits 0020 \(following error\)"):
        move([mount], [90])
    assert not device.remaining


@pytest.mark.parametrize("pair", [esp_pair, smc100_pair])
def test_a_servo_that_hunts_at_rest_still_has_a_position(pair, monkeypatch):
    rig = build_rig(pair())
    move(rig.mounts[:1], [45])
    hunting_deg = (45 + 0.0002 * (3 * step % 11 - 5) for step in count())
    monkeypatch.setattr("simulators.emulators.axis.Axis.position_deg", lambda _: next(hunting_deg))
    assert rig.mounts[0].position_deg() == pytest.approx(45, abs=0.002)


def test_an_smc100_gets_time_after_each_request_that_has_no_answer(monkeypatch):
    clock = VirtualClock()
    controller = Smc100Emulator({1: RotationStage(clock, overhead_s=1)}, clock)
    heard, handle = [], controller.handle
    monkeypatch.setattr(
        controller, "handle", lambda data: (heard.append((clock.now_s(), data)), handle(data))
    )
    mount = open_mount("smc100", controller)
    mount.stop()
    move([mount], [45])
    unanswered = (b"\r\n", b"1OR", b"1ST", b"1PA")
    pauses_s = [then - now for (now, data), (then, _) in pairwise(heard) if data.startswith(unanswered)]
    assert pauses_s == pytest.approx([0.06] * 4)


def test_an_error_report_must_agree_with_itself():
    assert decode_error("113, 12, MOTOR NOT ENABLED") == QueuedError(113, "MOTOR NOT ENABLED")
    assert decode_error("4, 12, NO ERROR DETECTED") is None
    assert decode_error("0, 12, COMMAND DOES NOT EXIST") is None


@pytest.mark.parametrize("value", ["00003", "0000033", "000099", "00 033", ""])
def test_malformed_status(value):
    assert decode_status(value) is None


@pytest.mark.parametrize("pair", [esp_pair, smc100_pair])
def test_a_stage_with_limits_takes_an_equivalent_angle(pair):
    rig = build_rig(pair(limits_deg=(-165, 165)))
    for angle, true_deg in [(160, 160), (170, -10), (190, 10), (200, -160), (359, -1)]:
        assert move(rig.mounts[:1], [angle]) == pytest.approx([angle])
        assert rig.mounts[0].position_deg() == pytest.approx(angle)
        assert rig.stages[0].true_deg() == pytest.approx(true_deg)


@pytest.mark.parametrize("pair", [esp_pair, smc100_pair])
def test_a_stage_with_too_little_travel_is_refused(pair):
    with pytest.raises(InstrumentError, match="only from 0 to 25"):
        build_rig(pair(limits_deg=(0, 25)))


def test_an_esp_axis_must_hold_a_stage_in_degrees():
    clock = VirtualClock()
    controller = EspEmulator({1: RotationStage(clock)}, clock)
    with pytest.raises(InstrumentError, match=r"axis 2.*no stage"):
        open_mount("esp", controller, axis=2)
    exchange(controller, b"1SN2\r")
    with pytest.raises(InstrumentError, match="unit 2, not in degrees"):
        open_mount("esp", controller, axis=1)


@pytest.mark.parametrize("recovering", [False, True])
def test_an_emergency_stop_is_never_overridden(recovering):
    rig = build_rig("esp")
    rig.emulators[0].press_emergency_stop()
    with pytest.raises(InstrumentError, match="EMERGENCY STOP") as raised:
        rig.mounts[0].recover() if recovering else move_with_retries(rig.mounts, [10, 20])
    assert raised.type is InstrumentError
    assert exchange(rig.emulators[0], b"1MO?\r") == b"0\r\n"


@pytest.mark.parametrize("waited_s", [0.5, 10])
def test_a_lost_reply_in_a_move_does_not_cost_an_esp_its_reference(waited_s):
    rig = build_rig("esp")
    mount = rig.mounts[0]
    mount.start_move(100)
    rig.clock.sleep(waited_s)
    rig.cables[0].plan("missing")
    with pytest.raises(TransientError):
        mount.finish_move()
    mount.recover()
    assert mount.position_deg() > 40


def test_an_esp_that_looked_done_in_the_middle_of_homing_is_homed_again():
    clock = VirtualClock()
    stage = RotationStage(clock, speed_deg_s=20)
    stage.move_to(100)
    clock.sleep(10)
    controller = EspEmulator({1: stage}, clock)
    answer, pause = controller._answer_axis, iter(["1"] * 2)

    def pausing(motor, command, value):
        if command == "MD" and motor.axis.homing and (reply := next(pause, None)):
            return controller._reply(reply)
        return answer(motor, command, value)

    controller._answer_axis = pausing
    move_with_retries([open_mount("esp", controller, axis=1)], [45])
    assert stage.true_deg() == pytest.approx(45)


def test_a_referenced_smc100_is_not_homed_again():
    rig = build_rig("smc100")
    move(rig.mounts, [45, 10])
    assert open_mount("smc100", rig.emulators[0]).position_deg() == 45


def test_esp_emulator_transcript():
    clock = VirtualClock()
    controller = EspEmulator({1: RotationStage(clock, overhead_s=1)}, clock)
    assert exchange(controller, b"1PA10\rTE?\r") == b"113\r\n"
    assert exchange(controller, b"1MO\r01 OR\r", 2) == b""
    assert exchange(controller, b"1PA22.5\rTE?\r1MD?\r", 2) == b"0\r\n0\r\n"
    assert exchange(controller, b"1MD?\r1TP\r2ID?\r") == b"1\r\n22.5000\r\nUnknown\r\n"
    assert exchange(controller, b"1XX\r4TP\rPA1\r1PA\r" + b"TE?\r" * 5) == b"6\r\n9\r\n37\r\n38\r\n0\r\n"


def test_smc100_emulator_transcript():
    clock = VirtualClock()
    controller = Smc100Emulator({1: RotationStage(clock, overhead_s=1)}, clock)
    for requests, reply in [
        ("1TS", "1TS00000A"),
        ("1PA45\r\n1TE", "1TEH"),
        ("1OR\r\n1TS", "1TS00001E"),
        ("1TS", "1TS000032"),
        ("1 pa 45\r\n1TS", "1TS000028"),
        ("1TS", "1TS000033"),
        ("1OR\r\n1TE", "1TEK"),
        ("1PA999\r\n1TE", "1TEG"),
    ]:
        assert exchange(controller, f"{requests}\r\n".encode(), 2) == f"{reply}\r\n".encode()

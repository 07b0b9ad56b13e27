"""The Standa driver on a serial port, with the profiles that a controller may hold."""

import pytest

from drivers.errors import InstrumentError, TransientError
from drivers.mounts.standa_codec import StandaReply, crc16, encode, take_reply
from drivers.protocols import Identity
from simulators.clock import VirtualClock
from simulators.emulators.standa import Profile, StandaEmulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import build_rig, move, move_with_retries, standa_pair
from tests.drivers.mounts.scripts import exchange, open_mount


def test_the_checksum_is_that_of_modbus():
    assert crc16(b"123456789") == 0x4B37  # the catalogued check value


def test_a_reply_is_found_behind_zeros_and_stale_bytes_wherever_the_stream_is_split():
    buffer, replies = bytearray(), []
    for byte in bytes(5) + b"stop" + encode("gser", b"\1\0\0\0") + b"errv" + b"gser\1\0\0\0\0\0":
        buffer.append(byte)
        replies += filter(None, [take_reply(buffer, "gser")])
    assert replies == [StandaReply("gser", (1,)), StandaReply("errv", ()), StandaReply("gser", None)]


def test_identity():
    assert build_rig("standa").mounts[0].identity == Identity("8SMC", "30412", "4.7.2")


@pytest.mark.parametrize(
    ("profile", "resolution_deg"),
    [
        (Profile(), 1 / 80 / 256),
        (Profile(microstep_mode=4), 1 / 80 / 8),
        (Profile(microstep_mode=1), 1 / 80),
        (Profile(feedback_type=1), 1 / 80),
        (Profile(engine_type=1, feedback_type=1, microstep_mode=0), 1 / 80),
    ],
)
def test_microsteps_follow_the_profile(profile, resolution_deg):
    rig = build_rig(standa_pair(profile=profile), speed_deg_s=200)
    (reading,) = move(rig.mounts[:1], [22.507])
    assert reading == pytest.approx(rig.stages[0].true_deg(), abs=1e-9)
    assert reading == pytest.approx(22.507, abs=resolution_deg / 2)


@pytest.mark.parametrize(
    ("profile", "words"),
    [
        (Profile(engine_type=0), "not set up for any motor"),
        (Profile(microstep_mode=0), "not set up for any motor"),
        (Profile(home_flags=0x02), "does not stop at any sensor"),
        (Profile(border_flags=0x07), r"only from -12\.5 to 12\.5"),
    ],
)
def test_a_profile_that_cannot_work_is_refused_before_any_move(profile, words):
    clock = VirtualClock()
    stage = RotationStage(clock, overhead_s=0.1)
    with pytest.raises(InstrumentError, match=words):
        open_mount("standa", StandaEmulator(stage, clock, profile=profile), steps_per_turn=28800)
    assert not stage.moves_during(0, clock.now_s())


def test_software_borders_are_respected():
    rig = build_rig(
        standa_pair(profile=Profile(border_flags=7, borders_steps=(-8000, 8000))), speed_deg_s=200
    )
    assert move(rig.mounts[:1], [349.993]) == pytest.approx([349.993], abs=1e-4)
    assert rig.stages[0].true_deg() == pytest.approx(-10.007, abs=1e-4)


@pytest.mark.parametrize("unsaved", [{"home_offset_steps": 0}, {"engine_flags": 0xF1}, {"feedback_type": 1}])
def test_a_restart_that_brings_back_another_profile_ends_the_run(unsaved):
    clock = VirtualClock()
    controller = StandaEmulator(RotationStage(clock), clock)
    controller.profile = Profile(**unsaved)
    mount = open_mount("standa", controller, steps_per_turn=28800)
    controller.power_cycle()
    with pytest.raises(InstrumentError, match="profile has changed"):
        move_with_retries([mount], [10])


def test_a_restart_that_changes_only_the_microsteps_is_survived():
    clock = VirtualClock()
    controller = StandaEmulator(stage := RotationStage(clock), clock)
    controller.profile = Profile(microstep_mode=4)
    mount = open_mount("standa", controller, steps_per_turn=28800)
    controller.power_cycle()
    assert [*move_with_retries([mount], [10.006]), stage.true_deg()] == pytest.approx([10.006] * 2, abs=1e-4)


def test_a_restart_at_rest_is_an_error_and_not_a_reading():
    rig = build_rig("standa")
    rig.emulators[0].power_cycle()
    with pytest.raises(TransientError, match="restarted"):
        rig.mounts[0].position_deg()
    assert rig.mounts[0].position_deg() == 0


def test_an_alarm_ends_a_run_and_is_cleared_only_by_opening_the_mount_again():
    rig = build_rig("standa")
    rig.emulators[0].raise_alarm(0x10000)
    rig.mounts[0].stop()
    for attempt in (lambda: move(rig.mounts[:1], [10]), rig.mounts[0].recover):
        with pytest.raises(InstrumentError, match=r"alarm.*supply voltage is too low") as raised:
            attempt()
        assert raised.type is InstrumentError
    assert move([open_mount("standa", rig.emulators[0], steps_per_turn=28800)], [10]) == [10]


@pytest.mark.parametrize(
    ("options", "words"), [({"has_motor": False}, "has not turned"), ({"has_sensor": False}, "two turns")]
)
def test_homing_that_cannot_succeed_is_given_up(options, words):
    clock = VirtualClock()
    stage = RotationStage(clock, speed_deg_s=100)
    with pytest.raises(InstrumentError, match=words):
        open_mount("standa", StandaEmulator(stage, clock, **options), steps_per_turn=28800)
    assert clock.now_s() < 20
    assert not stage.moving


@pytest.mark.parametrize("fault", ["missing", "late", "corrupt"])
def test_opening_gets_through_a_cable_that_spoils_every_fifth_reply(fault):
    rig = build_rig("standa", plan=[*[None] * 4, fault] * 20, speed_deg_s=500)
    assert rig.cables[0].injected[fault] > 4
    assert move_with_retries(rig.mounts, [10, 20]) == pytest.approx(
        [stage.true_deg() for stage in rig.stages]
    )


def test_a_request_cut_short_by_another_program_does_not_block_the_next():
    clock = VirtualClock()
    controller = StandaEmulator(RotationStage(clock), clock)
    assert exchange(controller, b"move\1\2") == b""
    assert open_mount("standa", controller, steps_per_turn=28800).position_deg() == 0

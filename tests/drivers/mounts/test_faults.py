"""Whatever the cable does, a mount reports its true angle or raises."""

import random

import pytest

from drivers.errors import TransientError
from simulators.emulators.faults import FAULTS
from tests.drivers.mounts.rigs import FAMILIES, MOTORS, build_rig, move, move_with_retries


def assert_true_angles(rig, readings, angles):
    assert not any(stage.moving for stage in rig.stages)
    assert readings == pytest.approx([stage.true_deg() for stage in rig.stages], abs=0.003)
    assert readings == pytest.approx(angles, abs=0.1)


def quicken(rig):
    for stage in rig.stages:
        stage.speed_deg_s, stage.overhead_s = 2000, 0.05


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_at_each_reply_of_a_move(kind, fault):
    rig = build_rig(kind)
    quicken(rig)
    rng = random.Random(2)
    for place in range(12):
        rig.cables[0].plan(*[None] * place, fault)
        for _ in range(20):
            angles = [rng.uniform(0, 360), rng.uniform(0, 360)]
            assert_true_angles(rig, move_with_retries(rig.mounts, angles, attempts=3), angles)
            if rig.cables[0].injected[fault] > place:
                break
    assert rig.cables[0].injected[fault] == 12


@pytest.mark.parametrize("kind", MOTORS)
def test_a_storm_of_faults(kind):
    rig = build_rig(kind, seed=3)
    quicken(rig)
    rng = random.Random(4)
    for cable in rig.cables:
        cable.rate = 0.01
    while sum(cable.injected.total() for cable in rig.cables) < 30:
        angles = [rng.uniform(0, 360), rng.uniform(0, 360)]
        assert_true_angles(rig, move_with_retries(rig.mounts, angles), angles)


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_wrong_digit_while_opening_changes_neither_scale_nor_identity(kind):
    identity = build_rig(kind).mounts[0].identity
    for place in range(16):
        rig = build_rig(kind, plan=[*[None] * place, "digit"], seed=place, speed_deg_s=500)
        assert rig.mounts[0].identity == identity
        assert_true_angles(rig, move(rig.mounts, [350, 10]), [350, 10])


@pytest.mark.parametrize("kind", FAMILIES)
def test_a_stall_is_an_error_and_not_a_reading(kind):
    rig = build_rig(kind)
    assert rig.emulators[0].jam()
    with pytest.raises(TransientError, match=r"COM3.*Check"):
        move(rig.mounts[:1], [40])


@pytest.mark.parametrize("kind", FAMILIES)
def test_mounts_that_restarted_while_unplugged_are_homed_again(kind):
    rig = build_rig(kind)
    move(rig.mounts, [30, 50])
    rig.cables[0].plan("disconnect")
    with pytest.raises(TransientError, match="Lost the link"):
        rig.mounts[0].position_deg()
    rig.emulators[0].power_cycle()
    rig.mounts[0].recover()  # its neighbour on the bus must notice by itself
    assert [stage.true_deg() for stage in rig.stages] == pytest.approx([30, 50], abs=0.003)
    assert_true_angles(rig, move(rig.mounts, [70, 80]), [70, 80])


@pytest.mark.parametrize("kind", MOTORS)
def test_a_controller_that_restarted_behind_a_live_link_is_homed_again(kind):
    rig = build_rig(kind)
    move(rig.mounts, [30, 50])
    rig.emulators[0].power_cycle()
    assert_true_angles(rig, move_with_retries(rig.mounts, [70, 80], attempts=3), [70, 80])


@pytest.mark.parametrize("moment", ["at rest, and is read", "in a move"])
@pytest.mark.parametrize("kind", ["elliptec", "esp-echo"])
def test_a_mount_that_restarts_without_a_sign_is_homed_again(kind, moment):
    rig = build_rig(kind)
    mount = rig.mounts[0]
    move([mount], [30])
    if moment == "in a move":
        mount.start_move(200)
        rig.clock.sleep(0.2)
        rig.emulators[0].power_cycle()
        with pytest.raises(TransientError):
            mount.finish_move()
    else:
        rig.emulators[0].power_cycle()
        assert mount.position_deg() != pytest.approx(30, abs=1)
    mount.recover()
    move([mount], [70])
    assert rig.stages[0].true_deg() == pytest.approx(70, abs=0.003)


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("fault", ["missing", "corrupt"])
def test_stolen_or_garbled_replies_name_a_second_program_as_a_cause(kind, fault):
    rig = build_rig(kind, kinds=[fault])
    rig.cables[0].rate = 1.0
    with pytest.raises(TransientError, match=r"no other program"):
        [rig.mounts[0].position_deg() for _ in range(20)]


@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("unplugged", [False, True])
def test_a_dead_device_fails_within_a_deadline(kind, unplugged):
    rig = build_rig(kind, kinds=["missing"])
    rig.cables[0].rate = 1.0
    rig.cables[0].plugged_in = not unplugged
    began_s = rig.clock.now_s()
    with pytest.raises(TransientError):
        move(rig.mounts[:1], [10])
    with pytest.raises(TransientError, match="COM3"):
        rig.mounts[0].recover()
    assert rig.clock.now_s() - began_s < 20

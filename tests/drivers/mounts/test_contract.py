"""What the control loop relies on, for every mount."""

import random

import pytest

from tests.drivers.mounts.rigs import MOTORS, build_rig, move


@pytest.fixture(params=[*MOTORS, "manual", "simulated"])
def rig(request):
    return build_rig(request.param)


def test_opens_homed_and_identified(rig):
    for mount, stage in zip(rig.mounts, rig.stages, strict=True):
        assert mount.identity.model
        assert 0 < mount.tolerance_deg <= 0.5
        assert not stage.moving
        expected_deg = stage.true_deg() if getattr(mount, "reads_angle", True) else float("nan")
        assert mount.position_deg() == pytest.approx(expected_deg, abs=0.003, nan_ok=True)


def test_lands_at_rest_and_reports_the_true_angle(rig):
    rng = random.Random(1)
    scattered = [(rng.uniform(0, 359), rng.uniform(0, 359)) for _ in range(3)]
    for angles in [(45, 22.5), (45, 22.5), (45.04, 22.46), (359.5, 0), (0, 180), *scattered]:
        readings = move(rig.mounts, angles)
        for mount, stage, angle, reading in zip(rig.mounts, rig.stages, angles, readings, strict=True):
            assert not stage.moving
            assert reading == pytest.approx(stage.true_deg(), abs=0.003)
            assert reading == pytest.approx(angle, abs=mount.step_deg / 2 + 0.005)
            assert mount.position_deg() == pytest.approx(reading, abs=0.003)


def test_moves_can_be_finished_in_either_order(rig):
    first, second = rig.mounts
    first.start_move(30)
    second.start_move(60)
    assert [second.finish_move(), first.finish_move()] == pytest.approx([60, 30], abs=0.005)


def test_works_on_after_a_stop(rig):
    mount, stage = rig.mounts[0], rig.stages[0]
    mount.start_move(300)
    rig.clock.sleep(0.05)
    mount.stop()
    assert stage.moving == mount.identity.model.startswith("ELL")  # an Elliptec cannot abort a move
    assert move([mount], [20]) == pytest.approx([20], abs=0.005)
    assert stage.true_deg() == pytest.approx(20, abs=0.005)


def test_recovering_a_healthy_mount_does_not_move_it(rig):
    move(rig.mounts, (10, 20))
    for mount in rig.mounts:
        mount.recover()
    assert [mount.position_deg() for mount in rig.mounts] == pytest.approx([10, 20], abs=0.005)


def test_closing_twice_is_safe_and_spares_a_neighbour(rig):
    first, second = rig.mounts
    first.close()
    first.close()
    first.stop()
    assert move([second], [15]) == pytest.approx([15], abs=0.005)
    second.close()
    assert not any(link.is_open for link in rig.links)

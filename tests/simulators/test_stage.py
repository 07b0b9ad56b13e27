import numpy as np
import pytest

from drivers.protocols import Wiring
from simulators.bench import ArmLayout, SimulatedBench
from simulators.clock import VirtualClock
from simulators.settings import SimulationSettings
from simulators.stage import RotationStage


def test_a_move_takes_overhead_plus_distance_over_speed_and_can_be_looked_back_on():
    stage = RotationStage(VirtualClock(), speed_deg_s=20, overhead_s=0.5)
    assert stage.move_to(30) == 2
    stage.clock.sleep(1)
    assert (stage.moving, stage.reading_deg()) == (True, 15)
    stage.clock.sleep(5)
    stage.move_to(0)
    assert [stage.reading_deg(time_s) for time_s in (-1, 0.5, 3, 7, 9)] == [0, 7.5, 30, 15, 0]


def test_stop_holds_the_angle_reached():
    stage = RotationStage(VirtualClock(), speed_deg_s=10)
    stage.move_to(90)
    stage.clock.sleep(2)
    stage.stop()
    stage.clock.sleep(20)
    assert (stage.moving, stage.reading_deg(), stage.true_deg()) == (False, 20, 20)


def test_backlash_lags_the_plate_and_hides_from_the_encoder():
    stage = RotationStage(VirtualClock(), backlash_deg=0.4)
    angles = []
    for target_deg in (10, 9.9, 5):
        stage.move_to(target_deg)
        angles += [stage.reading_deg(), stage.true_deg()]
    assert angles == pytest.approx([10, 9.8, 9.9, 9.8, 5, 5.2])


def test_the_encoder_sees_the_landing_error():
    stage = RotationStage(VirtualClock(), landing_error_deg=0.05)
    landings = []
    for _ in range(2000):
        stage.move_to(10)
        assert stage.true_deg() == stage.reading_deg()
        landings.append(stage.reading_deg())
    assert np.std(landings) == pytest.approx(0.05, rel=0.06)


@pytest.mark.parametrize(
    ("settings", "shared_bus", "seconds"),
    [({}, False, 3.5), ({}, True, 5), ({"move_seconds": 0, "speed_deg_s": 30}, False, 1)],
)
def test_two_plates_move_together_unless_they_share_a_bus(settings, shared_bus, seconds):
    plates = ("qwp", "hwp")
    arm = ArmLayout(
        speed_deg_s=dict.fromkeys(plates, 10), overhead_s=dict.fromkeys(plates, 0.5), shared_bus=shared_bus
    )
    bench = SimulatedBench(SimulationSettings(**settings), [arm], Wiring((1, 2)), np.eye(2) / 2)
    qwp, hwp = (bench.rotator_by_role[f"arm1.{plate}"] for plate in plates)
    qwp.start_move(10)
    hwp.start_move(30)
    assert (qwp.finish_move(), hwp.finish_move(), bench.clock.now_s()) == (10, 30, seconds)

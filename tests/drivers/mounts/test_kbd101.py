"""Direct-drive stages. Their scales are those of the table in Thorlabs' APT manual, as pylablib has it."""

import struct

import pytest
from pydantic import ValidationError

from drivers.errors import InstrumentError, TransientError
from drivers.mounts.apt import AptSettings
from drivers.protocols import Identity
from drivers.registry import mount_driver
from simulators.clock import VirtualClock
from simulators.emulators.apt import AptEmulator
from simulators.emulators.kbd101 import Kbd101Emulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import build_rig, move, move_with_retries
from tests.drivers.mounts.scripts import exchange, open_mount

h = bytes.fromhex


def controller(stage_name="DDR25", **options):
    clock = VirtualClock()
    stage = RotationStage(clock, speed_deg_s=180, overhead_s=0.25)
    return stage, Kbd101Emulator(stage_name, stage, clock, **options)


@pytest.mark.parametrize(
    ("stage_name", "counts_in_45_deg", "per_deg_s", "per_deg_s2"),
    [
        ("DDR25", 180000, 26843.5, 2.74878),
        ("DDR05", 250000, 37282.7, 3.81775),
        ("DDR100", 409600, 61084.0, 6.255),
    ],
)
def test_units(monkeypatch, stage_name, counts_in_45_deg, per_deg_s, per_deg_s2):
    stage, emulator = controller(stage_name)
    heard, handle = {}, emulator.handle
    monkeypatch.setattr(emulator, "handle", lambda data: (heard.update({data[:2]: data[8:]}), handle(data)))
    mount = open_mount("kbd101", emulator, stage=stage_name)
    assert mount.identity == Identity("KBD101", "28000412", "2.0.1")
    assert [*move([mount], [45]), stage.true_deg()] == pytest.approx([45, 45])
    assert struct.unpack("<i", heard[h("53 04")]) == (counts_in_45_deg,)
    assert struct.unpack("<iii", heard[h("13 04")]) == pytest.approx(
        (0, 720 * per_deg_s2, 180 * per_deg_s), 3e-4
    )
    assert h("40 04") not in heard  # the stage's own homing parameters stay


@pytest.mark.parametrize(("part_number", "found"), [("DDR05/M", "DDR05"), ("DDSM100 X axis", "DDSM100")])
def test_another_stage_is_refused_before_it_moves(part_number, found):
    stage, emulator = controller(part_number=part_number)
    with pytest.raises(InstrumentError, match=f"carries a {found}, not a DDR25"):
        open_mount("kbd101", emulator, stage="DDR25")
    assert not stage.moves_during(0, stage.clock.now_s())


@pytest.mark.parametrize("part_number", [None, "\0", "Prototype"])
def test_a_stage_that_is_not_named_is_taken_on_trust(part_number):
    _, emulator = controller(part_number=part_number)
    assert move([open_mount("kbd101", emulator, stage="DDR25")], [10]) == [10]


def test_another_controller_is_refused():
    clock = VirtualClock()
    with pytest.raises(InstrumentError, match=r"found a KDC101.*not a KBD101"):
        open_mount("kbd101", AptEmulator("KDC101", RotationStage(clock), clock), stage="DDR25")


def test_the_apt_driver_points_to_this_one():
    with pytest.raises(ValidationError, match='driver = "kbd101"'):
        AptSettings(port="COM3", stage="DDR25")


def test_a_following_error_is_named_and_the_motor_is_enabled_again():
    rig = build_rig("kbd101")
    rig.emulators[0].jam()
    with pytest.raises(TransientError, match=r"disabled the motor.*position error"):
        move(rig.mounts[:1], [90])
    assert move_with_retries(rig.mounts[:1], [90], attempts=1) == [90]


def test_a_stage_that_has_been_let_go_on_its_target_has_not_arrived():
    rig = build_rig("kbd101")
    move(rig.mounts[:1], [90])
    exchange(rig.emulators[0], h("10 02 01 02 50 01"))
    with pytest.raises(TransientError, match="disabled the motor"):
        move(rig.mounts[:1], [90])


def test_dry_runs_take_as_long_as_the_driver_does_on_a_stage_with_its_profile():
    stage, emulator = controller()
    mount, driver = open_mount("kbd101", emulator, stage="DDR25"), mount_driver("kbd101")
    began_s = stage.clock.now_s()
    move([mount], [45])
    assert stage.clock.now_s() - began_s == pytest.approx(
        driver.overhead_s + 45 / driver.speed_deg_s, abs=0.06
    )

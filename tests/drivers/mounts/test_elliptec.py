"""Replies here are those captured from real ELL14s, unless they report a fault."""

import pytest
from pydantic import ValidationError

from drivers.errors import InstrumentError, TransientError
from drivers.mounts.elliptec import ElliptecSettings
from drivers.mounts.elliptec_codec import decode_counts, encode_counts
from drivers.protocols import Identity
from simulators.clock import VirtualClock
from simulators.emulators.elliptec import ElliptecEmulator
from simulators.stage import RotationStage
from tests.drivers.mounts.rigs import build_rig, elliptec_pair, move
from tests.drivers.mounts.scripts import Script, exchange, open_mount

IDENTITY = b"0IN0E1140050920201501016800023000\r\n"


def opening(identity=IDENTITY):
    idle = (b"0gs", b"0GS00\r\n")
    return [(b"\r", b""), idle, idle, idle, *[(b"0in", identity)] * 3]


def homed(*dialogue):
    script = Script(*opening(), (b"0ho0", b"0PO00000003\r\n"), *dialogue)
    return script, open_mount("elliptec", script)


def test_transcript():
    script, mount = homed(
        (b"0ma00004600", b"0GS09\r\n0BO00000010\r\n0PO00004601\r\n"),
        (b"0gp", b"0PO00004601\r\n"),
        *[(b"0gp", b"0POFFFDD74B\r\n")] * 2,
    )
    assert mount.identity == Identity("ELL14", "11400509", "15")
    assert move([mount], [45]) == pytest.approx([45.0025], abs=1e-4)
    assert mount.position_deg() == pytest.approx(-355.31, abs=0.005)
    assert not script.remaining


@pytest.mark.parametrize(("data", "counts"), [("FFFFFFFB", -5), ("FFFFFFD8", -40), ("00002300", 8960)])
def test_positions_are_twos_complement(data, counts):
    assert (decode_counts(data), encode_counts(counts)) == (counts, data)


def test_a_wrong_last_digit_is_outvoted():
    script, mount = homed((b"0ma00004600", b"0PO00004609\r\n"), *[(b"0gp", b"0PO00004600\r\n")] * 2)
    assert move([mount], [45]) == [45]
    assert not script.remaining


@pytest.mark.parametrize(
    ("status", "latched", "error", "words"),
    [
        (b"02", b"02", TransientError, "mechanical timeout"),
        (b"0A", b"0A", TransientError, "sensor error"),
        (b"0D", b"0D", InstrumentError, "over-current"),
        (b"08", b"02", TransientError, "thermal"),
    ],
)
def test_a_failed_move_names_its_status_and_clears_it(status, latched, error, words):
    script, mount = homed((b"0ma00002300", b"0GS%s\r\n" % status), (b"0gs", b"0GS%s\r\n" % latched))
    with pytest.raises(InstrumentError, match=words) as raised:
        move([mount], [22.5])
    assert raised.type is error
    assert not script.remaining


def test_an_angle_just_short_of_a_turn_is_not_rounded_up_to_one():
    rig = build_rig(elliptec_pair(stays_within_a_turn=True))
    assert move(rig.mounts[:1], [360 - 1e-9]) == pytest.approx([360], abs=0.003)


def test_a_reading_that_wraps_just_short_of_zero_is_a_good_landing():
    rig = build_rig(elliptec_pair(counts_per_turn=262144, wraps=True, short_counts=3))
    mount, short_deg = rig.mounts[0], 3 * 360 / 262144
    for angle in (45, 0, 0, 90):
        assert move([mount], [angle]) == pytest.approx([angle - short_deg], abs=1e-9)
        assert mount.position_deg() == pytest.approx(angle - short_deg, abs=1e-9)


def test_a_reading_that_flickers_across_zero_is_no_sign_of_a_restart():
    script, mount = homed(
        (b"0ma00000000", b"0PO00000000\r\n"),
        (b"0gp", b"0PO00000000\r\n"),
        *[(b"0gp", b"0PO00022FFF\r\n")] * 3,
        (b"0ma00004600", b"0PO00004600\r\n"),
        (b"0gp", b"0PO00004600\r\n"),
    )
    move([mount], [0])
    assert mount.position_deg() == pytest.approx(-360 / 143360)
    assert move([mount], [45]) == [45]
    assert not script.remaining


def test_a_status_in_place_of_a_position_is_named():
    rig = build_rig("elliptec")
    rig.emulators[0].blind_sensors()
    with pytest.raises(TransientError, match=r'"0gp".*status 0A \(sensor error\)'):
        rig.mounts[0].position_deg()


def test_a_linear_stage_is_refused_before_it_moves():
    with pytest.raises(InstrumentError, match="ELL17, not a rotation mount"):
        open_mount("elliptec", Script(*opening(b"0IN111170050920201501001C00000400\r\n")))


def test_an_absent_address_is_named():
    clock = VirtualClock()
    with pytest.raises(InstrumentError, match=r"Elliptec 2 on COM3.*address"):
        open_mount("elliptec", ElliptecEmulator({"0": RotationStage(clock)}, clock), address="2")


@pytest.mark.parametrize("overlap", [False, True])
def test_mounts_on_a_bus_move_together_only_if_allowed(overlap):
    rig = build_rig(elliptec_pair({"overlap": overlap}))
    began_s = rig.clock.now_s()
    move(rig.mounts, [300, 300])
    (first,), (second,) = (stage.moves_during(began_s, rig.clock.now_s()) for stage in rig.stages)
    assert (second[0] < first[1]) == overlap


def test_long_work_keeps_to_the_duty_cycle():
    rig = build_rig("elliptec")
    began_s = rig.clock.now_s()
    for angle in [215, 0] * 50:
        move(rig.mounts[:1], [angle])
    assert 100 * 0.7 / (rig.clock.now_s() - began_s) == pytest.approx(0.4, abs=0.03)


@pytest.mark.parametrize(("typed", "address"), [(0, "0"), (10, "A"), ("b", "B")])
def test_addresses_as_people_type_them(typed, address):
    assert ElliptecSettings(port="COM3", address=typed).address == address


@pytest.mark.parametrize("typed", [16, -1, "10", "", True, 1.0])
def test_bad_addresses(typed):
    with pytest.raises(ValidationError, match="one character"):
        ElliptecSettings(port="COM3", address=typed)


def test_emulator_transcript():
    clock = VirtualClock()
    bus = ElliptecEmulator({"0": RotationStage(clock), "2": RotationStage(clock)}, clock)
    for request, reply in [
        (b"0in", IDENTITY),
        (b"0gs\x07", b"0GS00\r\n"),
        (b"0ho0\r\n", b"0PO00000000\r\n"),
        (b"0ma00\r0ma00004600", b"0PO00004600\r\n"),
        (b"0mrFFFFFFD8", b"0PO000045D8\r\n"),
        (b"0i1", b"0I1100005FFFFFFFF00B60093\r\n"),
        (b"5gs", b""),
    ]:
        assert exchange(bus, request) == reply
    bus.jam()
    bus.jam()
    replies = [exchange(bus, request) for request in (b"2ma00002300", b"2gs", b"2gs")]
    assert replies == [b"2GS02\r\n", b"2GS02\r\n", b"2GS00\r\n"]

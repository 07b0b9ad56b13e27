import pytest

from drivers.counters.de2 import decode_frame
from drivers.errors import InstrumentError, TransientError
from drivers.protocols import Reading
from simulators.emulators.de2 import De2Emulator
from tests.drivers.counters.rig import CASES, Rig

FRAME = bytes.fromhex(
    "08 27 00 00 00  40 25 00 00 00  00 00 00 00 00  7F 00 00 00 00"
    "2C 02 00 00 00  00 01 00 00 00  00 00 00 00 00  00 00 00 00 00"
)


def test_a_frame():
    reading = decode_frame(FRAME, [(1, 2), (2, 3), None, (3, 4)])
    assert reading == Reading(0.1, {1: 5000, 2: 4800, 3: 0, 4: 127}, {(1, 2): 300, (2, 3): 128, (3, 4): 0})


def test_the_largest_count():
    assert decode_frame(b"\x7f\x7f\x7f\x7f\x0f" + FRAME[5:], []).singles[1] == 2**32 - 1


@pytest.mark.parametrize(
    "frame", [b"", FRAME[1:], FRAME + b"\0", b"\x88" + FRAME[1:], FRAME[:4] + b"\x10" + FRAME[5:]]
)
def test_a_damaged_frame(frame):
    assert decode_frame(frame, []) is None


def test_damaged_frames_add_neither_counts_nor_time():
    rig = Rig(CASES["de2"])
    rig.cable.plan(*[None] * 4, "corrupt", None, "truncated", None, "missing")
    reading = rig.counter.count(0.5)
    assert reading.seconds == 0.5
    assert rig.transmitted_share(reading) == pytest.approx(1, abs=0.02)
    assert rig.cable.injected.total() == 3


def test_a_backlog_that_arrives_after_the_drain_is_discarded():
    rig = Rig(CASES["de2"], {"delay_s": (1.5, 1.5)})
    rig.cable.plan("late")
    rig.clock.sleep(0.2)
    rig.counter._port.discard()
    rig.turn(45)
    assert rig.transmitted_share(rig.counter.count(0.1)) < 0.001


def test_switches_that_differ_from_the_declaration_can_show():
    case = CASES["de2"].having(lambda light: De2Emulator(light, [(1, 4), None, (1, 2)]))
    with pytest.raises(TransientError, match="which channels the coincidences are set to"):
        Rig(case).counter.count(0.1)


def test_another_design_is_named_by_the_length_of_its_frames():
    with pytest.raises(InstrumentError, match=r"frames of 76 bytes.*which design") as caught:
        Rig(CASES["de2"].having(lambda light: De2Emulator(light, [], counters=15)))
    assert "cable" not in str(caught.value)

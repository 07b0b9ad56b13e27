import pytest

from drivers.counters.sr400 import split_gate
from drivers.errors import InstrumentError, TransientError
from drivers.protocols import Reading
from simulators.emulators.sr400 import Sr400Emulator
from tests.drivers.counters.rig import CASES, Rig, Transcript


def transcript(*counting):
    steps = [
        *[("", ""), ("", ""), ("SW 0", "")],
        ("CP 2", "1E7"),
        ("SS", "1"),
        ("CM 0;CI 0,1;CI 1,2;CI 2,0;GM 0,0;GM 1,0;NP 1;NE 0", ""),
        ("DS 0,0;DL 0,0.1000;DS 1,0;DL 1,0.1000", ""),
        ("CM", "0"),
        *[("SS", "0"), ("DL 0", "+0.1000"), ("DL 1", "+0.1000")],
        *[("CP 2,1E6", ""), ("CP 2", "1E6"), ("CR", ""), ("SS", "0"), ("CS", "")],
        *counting,
    ]
    return Transcript(*((f"{asked}\r".encode(), reply and f"{reply}\r".encode()) for asked, reply in steps))


def test_transcript():
    script = transcript(("SS", "0"), ("SS", "2"), *[("QA", "5012")] * 2, *[("QB", "4890")] * 2)
    counter, _ = CASES["sr400"].open(script)
    assert counter.count(0.1) == Reading(0.1, {1: 5012, 2: 4890})
    assert not script.steps


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([("SS", "8")], "overflowed"),
        ([("SS", "134")], "did not understand"),
        ([("SS", "7")], "panel"),
        ([("SS", "6"), ("QA", "-1")], "'-1'"),
        ([("SS", "6"), ("QA", "999999999")], "'999999999'"),
        ([("SS", "6"), ("QA", "5012"), ("QA", "5812")], "'5812', not by 5012"),
    ],
)
def test_a_doubtful_period_is_an_error(steps, message):
    counter, _ = CASES["sr400"].open(transcript(*steps))
    with pytest.raises(TransientError, match=message):
        counter.count(0.1)


@pytest.mark.parametrize(
    ("seconds", "periods"),
    [(0.1, [(1, 6)]), (1.5, [(1, 7), (5, 6)]), (0.996, [(1, 7)]), (0, [(1, 0)]), (1e9, [(9, 11)])],
)
def test_gates_are_built_from_one_digit_periods(seconds, periods):
    assert split_gate(seconds) == periods


def test_the_emulator_keeps_only_the_leading_digit_and_drops_a_bad_line():
    device = Sr400Emulator(CASES["sr400"].bench().light, gpib=True)
    device.receive(b"cp2, 1.5E7;CP 2;QA\n*IDN?;CM\rSS;SS\r\n")
    assert device.replies() == [b"1E7\r\n", b"-1\r\n", b"128\r\n", b"0\r\n"]


def test_echo_is_named_as_the_cause():
    with pytest.raises(InstrumentError, match="echo is on"):
        Rig(CASES["sr400"].having(lambda light: Sr400Emulator(light, echo=True)))


def test_a_period_that_sets_only_data_ready_is_finished():
    rig = Rig(CASES["sr400"].having(lambda light: Sr400Emulator(light, one_period_is_a_scan=False)))
    assert rig.count_is_true(1.5)


def test_a_stray_byte_does_not_leave_the_replies_slow():
    def after_a_stray_byte(light):
        device = Sr400Emulator(light)
        device.receive(b"\xfe")
        return device

    rig = Rig(CASES["sr400"].having(after_a_stray_byte))
    start_s = rig.clock.now_s()
    rig.counter.count(0.1)
    assert rig.clock.now_s() - start_s < 0.12


def test_the_thresholds_are_read_back():
    counter = Rig(CASES["sr400"].having(threshold_v=-0.05)).counter
    assert counter.identity.settings == {"threshold_v": {"1": -0.05, "2": -0.05}}

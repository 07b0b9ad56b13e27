from dataclasses import replace

import pytest

from drivers.counters.keysight53220 import nearest_gate_s
from drivers.errors import InstrumentError, TransientError
from drivers.protocols import Identity, Reading
from tests.drivers.counters.rig import CASES, Rig, Transcript

ONE_INPUT = replace(CASES["keysight53220"], reflected=None)


def transcript(*counting, error='+0,"No error"'):
    steps = [
        *[("*IDN?", "Keysight Technologies,53220A,MY5001,02.05")] * 2,
        *[("*RST", ""), ("*CLS", "")],
        *[("SYST:TIM?", "+1.00000000000000E+000")] * 2,
        ("CONF:TOT:TIM 0.1,(@1)", ""),
        *[("INP1:COUP DC", ""), ("INP1:IMP 50", ""), ("INP1:SLOP POS", ""), ("INP1:LEV 1.0", "")],
        *[("SYST:ERR?", '+0,"No error"'), ("INP1:LEV?", "+1.00000000000000E+000")],
        *[("SENS:TOT:GATE:TIME 0.5", ""), ("SYST:ERR?", error)],
        *counting,
    ]
    return Transcript(*((f"{asked}\n".encode(), reply and f"{reply}\n".encode()) for asked, reply in steps))


def test_transcript():
    count = "+1.21510000000000E+004"
    script = transcript(("READ?", count), ("FETC?", count), ("INP1:PROT?", "0"))
    counter, _ = ONE_INPUT.open(script)
    assert counter.identity == Identity("53220A", "MY5001", "02.05")
    assert counter.count(0.5) == Reading(0.5, {1: 12151})
    counter.close()
    assert not script.steps


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([("READ?", "+9.91000000000000E+037")], "timed out"),
        ([("READ?", "+1.0E+001,+2.0E+001")], "a number"),
        ([("READ?", "+1.5E+000"), ("FETC?", "+1.5E+000")], "a count"),
        ([("READ?", "+1.5E+001"), ("FETC?", "+1.6E+001")], "again"),
    ],
)
def test_a_doubtful_reading_is_an_error(steps, message):
    counter, _ = ONE_INPUT.open(transcript(*steps))
    with pytest.raises(TransientError, match=message):
        counter.count(0.5)


def test_a_refused_setting_is_quoted():
    counter, _ = ONE_INPUT.open(transcript(("SYST:ERR?", '+0,"No error"'), error='-222,"Data out of range"'))
    with pytest.raises(TransientError, match="Data out of range"):
        counter.count(0.5)


def test_the_instruments_timeout_is_raised_only_when_needed_and_put_back():
    rig = Rig(CASES["keysight53220"])
    rig.counter.count(0.2)
    assert rig.device.timeout_s == 1
    assert rig.count_is_true(3)
    rig.counter.recover()
    assert rig.count_is_true(100)
    rig.counter.close()
    assert rig.device.timeout_s == 1


def test_an_overloaded_input_stops_the_run():
    rig = Rig(CASES["keysight53220"])
    rig.device.overloaded.add(2)
    with pytest.raises(InstrumentError, match="input 2 was overloaded") as caught:
        rig.counter.count(0.1)
    assert not isinstance(caught.value, TransientError)


@pytest.mark.parametrize(
    ("seconds", "model", "gate_s"),
    [(2e-6, "53220A", 1e-4), (2e-6, "53230A", 2e-6), (0.123456, "53220A", 0.12346), (1e4, "53230A", 1000)],
)
def test_gates(seconds, model, gate_s):
    assert nearest_gate_s(seconds, model) == gate_s


def test_the_thresholds_are_read_back_as_the_instrument_rounded_them():
    counter = Rig(CASES["keysight53220"].having(threshold_v=0.801)).counter
    assert counter.identity.settings == {"threshold_v": {"1": 0.8, "2": 0.8}}

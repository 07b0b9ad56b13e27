import pytest

from drivers.counters.tdc1 import nearest_gate_ms
from drivers.errors import TransientError
from drivers.protocols import Reading
from simulators.emulators.tdc1 import Tdc1Emulator
from tests.drivers.counters.rig import CASES, Rig, Transcript

END = b"\r\n\n"


def opening(*levels, reply=None):
    reply = reply or {b"TTL": b"1.6", b"NIM": b"-0.5", b"NEG -0.4": b"-0.398 V"}[levels[-1]]
    return [
        (b"abort" + END, b""),
        (b"*IDN?" + END, b"TDC1\r\n"),
        *((each + END, b"") for each in levels),
        *[(b"level?" + END, reply + b"\r\n")] * 2,
    ]


def counting(mode, reply, delay_s=0.1, gate=b"100", readback=b"100"):
    return [
        (b"time " + gate + END, b""),
        (b"time?" + END, readback + b"\r\n"),
        (mode + b";counts?" + END, reply, delay_s),
    ]


def test_singles_transcript():
    script = Transcript(
        *opening(b"TTL"),
        *counting(b"singles", b"5012 0 2490 2533\r\n"),
        (b"singles;counts?" + END, b"1  2\t3 4\n", 0.1),
    )
    counter, _ = CASES["tdc1"].open(script)
    assert counter.count(0.1) == Reading(0.1, {1: 5012, 2: 0, 3: 2490, 4: 2533})
    assert counter.count(0.1).singles == {1: 1, 2: 2, 3: 3, 4: 4}
    assert not script.steps


def test_pairs_transcript_with_a_threshold_and_a_gate_that_reads_back_negative():
    reply = b"5012 0 2490 2533 251 248 0 0\r\n"
    script = Transcript(*opening(b"NIM", b"NEG -0.4"), *counting(b"pairs", reply, 40, b"40000", b"-25536"))
    counter, _ = CASES["tdc1-heralded"].having(threshold_v=-0.4).open(script)
    reading = counter.count(40)
    assert (reading.seconds, reading.coincidences) == (40, {(1, 3): 251, (1, 4): 248, (2, 3): 0, (2, 4): 0})
    assert not script.steps


@pytest.mark.parametrize(
    ("reply", "delay_s", "message"),
    [
        (b"5012 0 2490 2533\r\n", 0.1, "8 counts"),
        (b"5012 0 2490 2533 251 248 0 0 0\r\n", 0.1, "8 counts"),
        (b"5012 0 2490 2533 251 -48 0 0\r\n", 0.1, "8 counts"),
        (b"5012 0 2490 2533 251 248 0 0", 0.1, "waited"),
        (b"5012 0 2490 2533 251 248 7 0\r\n", 0.1, "7 coincidences of channels 2 and 3"),
        (b"5012 0 2490 2533 251 248 0 0\r\n", 0.01, "earlier gate"),
    ],
)
def test_a_doubtful_reply_is_an_error(reply, delay_s, message):
    counter, _ = CASES["tdc1-heralded"].open(
        Transcript(*opening(b"NIM"), *counting(b"pairs", reply, delay_s))
    )
    with pytest.raises(TransientError, match=message):
        counter.count(0.1)


def test_a_gate_that_was_not_taken_is_an_error():
    counter, _ = CASES["tdc1"].open(
        Transcript(*opening(b"TTL"), *counting(b"singles", b"", readback=b"1000"))
    )
    with pytest.raises(TransientError, match="'1000', not by 100"):
        counter.count(0.1)


@pytest.mark.parametrize(("seconds", "gate_ms"), [(1.001, 1001), (0.0004, 1), (100, 65535), (1e400, 65535)])
def test_gates_are_rounded_and_kept_in_range(seconds, gate_ms):
    assert nearest_gate_ms(seconds) == gate_ms


def test_a_stream_left_by_another_program_is_stopped():
    rig = Rig(CASES["tdc1"])
    rig.device.receive(b"INPKT;time 0;timestamp;counts?\r\n")
    rig.clock.sleep(0.03)
    assert bytes.fromhex("11 EF 01 00") in b"".join(rig.device.replies())
    rig.counter, _ = rig.case.open(rig.device)
    assert rig.count_is_true(1.0)


def test_a_gate_left_open_by_a_killed_program_is_not_used():
    rig = Rig(CASES["tdc1"])
    rig.device.receive(b"time 4000;singles;counts?\r\n")
    rig.counter, _ = rig.case.open(rig.device)
    assert rig.count_is_true(0.01)


@pytest.mark.parametrize(("keys", "wanted"), [({"threshold_v": 0.4}, "0.4 V"), ({"level": "NIM"}, "NIM")])
def test_a_threshold_that_was_not_taken_is_an_error(keys, wanted):
    case = CASES["tdc1"].having(lambda light: Tdc1Emulator(light, fixed_threshold_v=1.6), **keys)
    with pytest.raises(TransientError, match=f"set to {wanted}, but it reports 1.6 V"):
        Rig(case)


@pytest.mark.parametrize(
    ("reply", "settings"), [(b"1.25 V", {"threshold_v": 1.25}), (b"TTL", {"level": "TTL"})]
)
def test_the_threshold_is_reported(reply, settings):
    counter, _ = CASES["tdc1"].open(Transcript(*opening(b"TTL", reply=reply)))
    assert counter.identity.settings == settings

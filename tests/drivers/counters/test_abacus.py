from dataclasses import replace

import pytest

from drivers.counters import abacus_codec as codec
from drivers.errors import SettingsError, TransientError
from drivers.protocols import Reading
from simulators.emulators.abacus import AbacusEmulator
from tests.drivers.counters.rig import CASES, Rig, Transcript

hexadecimal = bytes.fromhex
ID_AND_TIME_LEFT = "7E 0A 53 00 00 00 07 54 00 00 00 28 29"


@pytest.mark.parametrize(
    ("request_bytes", "expected"),
    [
        (codec.encode_write(0x13, 1, 2), "02 0F 13 00 01 04"),
        (codec.encode_write(0x14, 10, 2), "02 0F 14 00 0A 04"),
        (codec.encode_read(30, 1, 2), "02 0E 1E 00 00 04"),
        (codec.encode_read(24, 8, 2), "02 0E 18 00 08 04"),
        (codec.encode_write(80, 0x900A, 4), "02 0F 50 00 00 90 0A 04"),
        (codec.encode_read(80, 1, 4), "02 0E 50 00 00 00 00 04"),
        (codec.encode_read(83, 2, 4), "02 0E 53 00 00 00 02 04"),
    ],
)
def test_requests(request_bytes, expected):
    assert request_bytes == hexadecimal(expected)


@pytest.mark.parametrize(
    ("frame", "address", "width", "values"),
    [
        ("7E 03 1E 00 07 DA", 30, 2, [7]),
        (
            "7E 18 18 11 70 19 00 01 1A 07 D0 1B 00 00 1C 00 32 1D 00 00 1E 00 07 1F 00 28 69",
            *(24, 2, [0x1170, 1, 2000, 0, 50, 0, 7, 40]),
        ),
        ("7E 05 50 00 00 90 0A 15", 80, 4, [0x900A]),
        (ID_AND_TIME_LEFT, 83, 4, [7, 40]),
    ],
)
def test_replies_decode_and_no_flipped_bit_passes(frame, address, width, values):
    frame = hexadecimal(frame)
    assert codec.decode_reply(frame, address, len(values), width) == values
    assert codec.decode_reply(frame, address + 1, len(values), width) is None
    for bit in range(8 * len(frame)):
        damaged = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
        assert codec.decode_reply(damaged, address, len(values), width) is None


@pytest.mark.parametrize(
    ("model", "nanoseconds", "values"),
    [
        ("AB1004", 0, [0]),
        ("AB1004", 5, [0x0032]),
        ("AB1004", 10, [0x100A]),
        ("AB1004", 10**8, [0x800A]),
        ("AB2502", 10**9, [0x900A]),
        ("AB1004", 15 * 10**8, [0x900F]),
        ("AB1004", 105, None),
        ("AB1504", 5, None),
        ("AB1002", 10**9, [0, 0, 0, 1]),
        ("AB1902", 1234, [234, 1, 0, 0]),
    ],
)
def test_times(model, nanoseconds, values):
    assert codec.Model(model).encode_time(nanoseconds) == values


def test_transcript_skips_the_gate_that_was_open_and_rewrites_only_what_differs():
    progress = hexadecimal("02 0E 53 00 00 00 02 04")
    gate = (hexadecimal("02 0E 50 00 00 00 00 04"), hexadecimal("7E 05 50 00 00 90 0A 15"))
    window = hexadecimal("02 0E 51 00 00 00 00 04")
    ninth = (progress, hexadecimal("7E 0A 53 00 00 00 09 54 00 00 00 28 27"))
    script = Transcript(
        *[(b"*IDN?", b"Tausand Abacus AB1004")] * 2,
        gate,
        (window, hexadecimal("7E 05 51 00 00 00 32 7C")),
        (hexadecimal("02 0F 51 00 00 10 0A 04"), b""),
        (window, hexadecimal("7E 05 51 00 00 10 0A 94")),
        (progress, hexadecimal(ID_AND_TIME_LEFT)),
        (progress, hexadecimal("7E 0A 53 00 00 00 08 54 00 00 00 28 28")),
        ninth,
        (
            hexadecimal("02 0E 00 00 00 00 04 04"),
            hexadecimal("7E 14 00 00 00 03 E8 01 00 00 00 32 02 00 00 00 07 03 00 00 00 00 D5"),
        ),
        (
            hexadecimal("02 0E 09 00 00 00 03 04"),
            hexadecimal("7E 0F 09 00 00 02 7E 0A 00 00 00 04 0B 00 00 00 00 5D"),
        ),
        ninth,
        gate,
    )
    counter, _ = replace(CASES["abacus"], reflected=None).having(gate_s=1).open(script)
    assert counter.count(1) == Reading(1, {1: 1000, 2: 0x27E}, {(1, 2): 50})
    assert not script.steps


def test_a_count_that_fills_both_16_bit_words():
    rig = Rig(CASES["abacus-16-bit"].having(gate_s=1))
    assert rig.counter.count(1).singles[1] == pytest.approx(200_000, rel=0.01)


def test_counts_across_the_wrap_of_the_gate_id():
    case = replace(
        CASES["abacus"].having(gate_s=1), emulator=lambda light: AbacusEmulator(light, first_gate_id=999_997)
    )
    rig = Rig(case)
    assert rig.count_is_true(6)
    assert rig.device._measured_registers()[83] < 10


def test_a_gate_that_ends_in_the_middle_of_reading_is_not_mixed_with_the_next():
    rig = Rig(CASES["abacus"], {"kinds": ["late"], "delay_s": (0.03, 0.09)})
    rig.cable.rate = 0.2
    for _ in range(30):
        reading = rig.counter.count(0.1)
        assert reading in [gate.reading for gate in rig.ledger.gates]


@pytest.mark.parametrize(("during", "message"), [(True, "afresh"), (False, "gate time was changed")])
def test_a_gate_time_changed_on_the_panel_is_noticed(during, message):
    rig = Rig(CASES["abacus"])
    rig.device.after(1.0, lambda: rig.device.handle(codec.encode_write(80, 0x8014, 4)))
    rig.clock.sleep(0 if during else 5)
    with pytest.raises(TransientError, match=message):
        rig.counter.count(2)
    assert rig.count_is_true(0.2)


def test_a_link_too_slow_for_the_gate_says_so():
    rig = Rig(CASES["abacus"], {"kinds": ["late"], "delay_s": (0.05, 0.05)})
    rig.cable.rate = 1
    with pytest.raises(TransientError, match="raise gate_s"):
        rig.counter.count(0.1)


def test_window_and_delays_reach_their_registers():
    rig = Rig(CASES["abacus"].having(window_setting_ns=4, delay_ns={"2": 12}))
    assert rig.counter.identity.model == "Abacus AB1504"
    assert rig.device._settings == {80: 0x800A, 81: 0x0028, 65: 0x100C}


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [("AB1002", {}, "AB1002 has no channel 4"), ("AB1004", {"window_setting_ns": 2}, "multiple of 5 ns")],
)
def test_what_the_model_cannot_do_is_refused(model, keys, message):
    with pytest.raises(SettingsError, match=message):
        Rig(CASES["abacus"].having(lambda light: AbacusEmulator(light, model), **keys))

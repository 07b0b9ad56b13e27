from dataclasses import replace

import pytest

from drivers.counters import abacus_codec as codec
from drivers.counters.abacus import DRIVER
from drivers.errors import SettingsError, TransientError
from drivers.protocols import Reading, Wiring
from drivers.registry import Connections
from simulators.emulators.abacus import AbacusEmulator
from simulators.emulators.memory import MemoryLink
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
    assert codec.AbacusModel(model).encode_time(nanoseconds) == values
    assert values is None or codec.AbacusModel(model).decode_time(values) == nanoseconds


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
        *[
            (hexadecimal(f"02 0E {first:02X} 00 00 00 04 04"), hexadecimal(reply))
            for first, reply in (
                (64, "7E 14 40 00 00 00 00 41 00 00 00 00 42 00 00 00 00 43 00 00 00 00 F9"),
                (72, "7E 14 48 00 00 00 00 49 00 00 00 00 4A 00 00 00 00 4B 00 00 00 00 D9"),
            )
        ],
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


@pytest.mark.parametrize(
    ("during", "message"), [(True, "restarted its gates"), (False, "gate time was changed")]
)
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


@pytest.mark.parametrize(
    ("case", "model", "left_over"),
    [("abacus", "AB1004", {65: 0x1019, 72: 0x1032}), ("abacus-16-bit", "AB1002", {4: 25, 8: 50})],
)
def test_times_left_by_other_software_are_reported_and_survive_a_restart(case, model, left_over):
    rig = Rig(CASES[case].having(lambda light: AbacusEmulator(light, model, left_over=left_over)))
    restarted = rig.cable._device = AbacusEmulator(rig.bench.light, model)
    rig.counter.recover()
    assert left_over.items() <= restarted._settings.items()
    settings = rig.counter.identity.settings
    assert {"1": 0, "2": 25}.items() <= settings["delay_ns"].items()
    assert {"1": 50, "2": 0}.items() <= settings["sleep_ns"].items()


def test_a_sleep_time_can_be_cleared():
    case = CASES["abacus"].having(
        lambda light: AbacusEmulator(light, left_over={72: 0x1032}), sleep_ns={1: 0}
    )
    assert Rig(case).device._settings[72] == 0


def test_an_eight_channel_model():
    rig = Rig(replace(CASES["abacus"], herald=3, transmitted=8, reflected=5).having(delay_ns={8: 10}))
    assert (rig.counter.identity.model, rig.device._settings[71]) == ("Abacus AB1008", 0x100A)
    assert rig.transmitted_share(rig.counter.count(0.3)) == pytest.approx(1, abs=0.03)
    assert rig.count_is_true(0.2)


@pytest.mark.parametrize("padding", [b"\0\0", b"\r\n~"])
def test_padding_before_a_reply_is_skipped(padding):
    rig = Rig(CASES["abacus"].having(lambda light: AbacusEmulator(light, padding=padding)))
    assert rig.count_is_true(0.3)


def test_no_gate_is_missed_when_every_read_is_as_slow_as_a_real_one_can_be(monkeypatch):
    monkeypatch.setattr("simulators.emulators.abacus._LATENCY_S", (0.014, 0.014))
    case, pairs = CASES["abacus"], Wiring((1, 2, 3, 4), ((1, 3), (1, 4), (2, 3), (2, 4)), 10.0)
    device = AbacusEmulator(case.bench().light)
    counter = DRIVER.open(case.settings, pairs, Connections(device.clock, {"COM9": MemoryLink(device)}))
    start_s = device.clock.now_s()
    assert counter.count(5).seconds == 5
    assert device.clock.now_s() - start_s < 5.25

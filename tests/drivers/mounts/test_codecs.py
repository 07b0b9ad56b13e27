"""Whatever a port delivers, a mount gives a result or a clear error, and never hangs."""

import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.errors import InstrumentError
from drivers.mounts import apt_codec, elliptec_codec, esp, smc100_codec, standa_codec
from drivers.mounts.manual import decode_angle
from tests.drivers.mounts.rigs import FAMILIES, MOTORS, build_rig, move

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def near(*replies):
    """Bytes of any kind, and true replies with a part replaced, which get further into a decoder."""
    parts = st.tuples(st.sampled_from(replies), st.integers(0, 40), st.integers(0, 4), st.binary(max_size=4))
    return st.binary(max_size=100) | parts.map(lambda p: p[0][: p[1]] + p[3] + p[0][p[1] + p[2] :])


@quick
@given(near(bytes.fromhex("06 00 54 00 81 50") + bytes(84), bytes.fromhex("81 00 04 00 81 50 53 04 2B 00")))
def test_apt_frames(data):
    buffer, taken = bytearray(data), 0
    while (message := apt_codec.take_message(buffer)) is not None:
        taken += 1
        assert apt_codec.describe_fault(message).startswith("fault ")
        assert isinstance(apt_codec.decode_stage_name(message.payload), str)
        assert "none" not in apt_codec.describe_status(int.from_bytes(message.payload[:4]))
        if len(message.payload) >= apt_codec.INFO_SIZE:
            assert apt_codec.decode_info(message.payload).identity.serial.isdigit()
    assert data.endswith(buffer)
    assert len(data) - len(buffer) >= 6 * taken


@quick
@given(near(b"0IN0E1140050920201501016800023000", b"0POFFFDD74B", b"AGS0A"))
def test_elliptec_lines(data):
    line = data.decode("latin-1")
    if reply := elliptec_codec.decode_reply(line):
        assert "".join(reply) == line
        if reply.kind == "IN":
            assert elliptec_codec.decode_module(reply.data).counts_per_turn >= 0
        elif reply.kind == "GS":
            assert reply.data in elliptec_codec.describe_status(reply.data)
        elif reply.kind == "PO":
            assert elliptec_codec.encode_counts(elliptec_codec.decode_counts(reply.data)) == reply.data


@quick
@given(
    near(b"113, 12, MOTOR NOT ENABLED", b"ESP300 Version 3.09", b"05H", b"00203D", b"SMC_CC  3. 1", b"22,5")
)
def test_newport_lines_and_typed_angles(data):
    line = data.decode("latin-1")
    assert (report := esp.decode_error(line)) is None or report.text in line
    assert esp.decode_limits_enforced(line) in (True, False, None)
    for version in (esp.decode_version(line), smc100_codec.decode_version(line)):
        assert version is None or line.startswith(version[0][:3])
    if status := smc100_codec.decode_status(line):
        assert smc100_codec.describe_status(status, is_agp=False).startswith(status.state)
    assert (angle_deg := decode_angle(line)) is None or abs(angle_deg) <= 360


@quick
@given(near(standa_codec.encode("gets", bytes(range(48))), b"errd"))
def test_standa_frames(data):
    layout = standa_codec.REPLY_LAYOUTS["gets"]
    reply = standa_codec.take_reply(bytearray(data), "gets")
    if reply and reply.values:
        assert standa_codec.encode("gets", struct.pack(layout, *reply.values))[:48] in data
        assert 0 <= standa_codec.decode_status(reply.values).motion < 64


@pytest.mark.parametrize("kind", FAMILIES)
@settings(quick, max_examples=15)
@given(
    first=st.integers(0, 40),
    at=st.integers(0, 90),
    junk=st.binary(min_size=1, max_size=8),
    size=st.integers(0, 8),
)
def test_a_device_whose_replies_turn_to_nonsense(kind, first, at, junk, size):
    name, make, keys = MOTORS[kind]

    def spoilt(stages, clock):
        emulators = make(stages, clock)
        device, sent = emulators["COM3"], []

        def send(reply, delay_s=0.0, send=device.send):
            sent.append(reply)
            cut = at % len(reply)
            send(reply if len(sent) <= first else reply[:cut] + junk + reply[cut + size :], delay_s)

        device.send = send
        return emulators

    try:
        move(build_rig((name, spoilt, keys), speed_deg_s=500).mounts, [10, 20])
    except InstrumentError as error:
        assert "COM3" in str(error)  # noqa: PT017 - a move that succeeds is as good

"""Standa 8SMC commands as bytes, after version 20 of the XIMC protocol.

A frame is a four-letter command, which a reply repeats. Data, if there is any, ends in a CRC-16.
"""

import struct
from enum import IntEnum
from typing import Any, NamedTuple

COMMAND_SIZE = 4
RESYNCHRONISE = bytes(64)
"""Zeros complete any half-received request, and the controller then answers each with a zero."""

MOVE_LAYOUT = "<ih6x"
REPLY_LAYOUTS = {
    "geti": "<4s2s8sBBH12x",  # maker, maker's ID, product, hardware version
    "gser": "<I",
    "gfwv": "<BBH",
    "gent": "<BB6x",  # engine type, driver type
    "geng": "<HHIBHhBH12x",  # four ratings, flags, backlash, microstep mode, steps per turn of the motor
    "gfbs": "<HBBI4x",  # pulses per turn, feedback type, flags, counts per turn
    "ghom": "<IBIBihH9x",  # two speeds and an offset, each in steps and microsteps; flags
    "geds": "<BBihih6x",  # border flags, switch flags, and two borders in steps and microsteps
    "gets": "<BBBBBihqihhhhhhIIB4x",  # see `decode_status`
}
"""The other commands that labctl sends (move, home, zero, stop and sstp) are only repeated."""

REFUSALS = {
    "errc": "it does not know the command",
    "errd": "the data arrived damaged",
    "errv": "a value is out of range",
}
_FAULTS = {
    0x80: "steps have been lost",
    0x100: "the power driver is too hot",
    0x200: "the controller is too hot",
    0x400: "the supply voltage is too high",
    0x800: "the motor current is too high",
    0x8000: "the limit switches are swapped",
    0x10000: "the supply voltage is too low",
    0x20000: "the power driver has a fault",
    0x100000: "the motor's windings differ",
    0x200000: "the encoder has a fault",
    0x800000: "the motor does not respond",
    0x1000000: "the external alarm input is active",
}
_EDGES = {0x1: "the stage is at its right limit", 0x2: "the stage is at its left limit"}


class Motion(IntEnum):
    """The latest motion command, as far as the driver tells them apart."""

    NONE_SINCE_START = 0
    MOVE = 1
    HOME = 6


class StandaReply(NamedTuple):
    """A frame from a controller. `values` is `None` if its CRC is wrong."""

    command: str
    values: tuple[Any, ...] | None


class StandaStatus(NamedTuple):
    """The part of the reply to `gets` that the driver uses."""

    motion: int
    is_running: bool
    has_failed: bool
    steps: int
    microsteps: int
    is_homed: bool
    is_alarmed: bool
    causes: str
    """The faults and limits shown, in words."""


def crc16(data: bytes) -> int:
    """Return the checksum, which is that of Modbus."""
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc


def encode(command: str, data: bytes = b"") -> bytes:
    """Build a frame."""
    return command.encode() + (data + crc16(data).to_bytes(2, "little") if data else b"")


def take_reply(buffer: bytearray, command: str) -> StandaReply | None:
    """Remove the reply to a command, or a refusal, along with whatever came before it."""
    starts = [(start, name) for name in (command, *REFUSALS) if (start := buffer.find(name.encode())) >= 0]
    if not starts:
        return None
    start, name = min(starts)
    layout = REPLY_LAYOUTS.get(name, "")
    size = struct.calcsize(layout)
    end = start + COMMAND_SIZE + size + (2 if size else 0)
    if len(buffer) < end:
        return None
    frame = bytes(buffer[start:end])
    del buffer[:end]
    data = frame[COMMAND_SIZE : COMMAND_SIZE + size]
    return StandaReply(name, struct.unpack(layout, data) if frame == encode(name, data) else None)


def decode_status(values: tuple[Any, ...]) -> StandaStatus:
    """Read the values of a reply to `gets`."""
    command, steps, microsteps, flags, pins = (values[index] for index in (1, 5, 6, 15, 16))
    causes = [text for bit, text in _FAULTS.items() if flags & bit]
    causes += [text for bit, text in _EDGES.items() if pins & bit]
    return StandaStatus(
        motion=command & 0x3F,
        is_running=bool(command & 0x80),
        has_failed=bool(command & 0x40),
        steps=steps,
        microsteps=microsteps,
        is_homed=bool(flags & 0x20),
        is_alarmed=bool(flags & 0x40),
        causes=", and ".join(causes),
    )

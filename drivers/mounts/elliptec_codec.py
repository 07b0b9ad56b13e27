"""Thorlabs Elliptec replies and positions as text, after the ELLx communication protocol manual."""

import re
from typing import NamedTuple

from drivers.protocols import Identity

_OK, BUSY = 0, 9
_STATUS = {
    1: "communication timeout",
    2: "mechanical timeout",
    3: "unsupported command",
    4: "value out of range",
    5: "module isolated",
    6: "module out of isolation",
    7: "initialisation error",
    8: "thermal error",
    9: "busy",
    10: "sensor error",
    11: "motor error",
    12: "beyond travel",
    13: "over-current",
    14: "general error",
}
_REPLY = re.compile(
    r"([0-9A-F])(?:(GS|BS)([0-9A-F]{2})|(PO|BO)([0-9A-F]{8})|(IN)([0-9A-F]{2}.{12}[0-9A-F]{16}))"
)


class ElliptecReply(NamedTuple):
    """One line from a module."""

    address: str
    kind: str
    data: str

    @property
    def is_error(self) -> bool:
        """Whether it is a status other than "OK" and "busy"."""
        return self.kind == "GS" and int(self.data, 16) not in (_OK, BUSY)

    @property
    def ends_move(self) -> bool:
        """Whether it is a position or an error, and not "busy" or a report of the board's buttons."""
        return self.kind == "PO" or self.is_error


class ModuleInfo(NamedTuple):
    """The contents of an `IN` reply."""

    identity: Identity
    travel: int
    counts_per_turn: int


def describe_status(data: str) -> str:
    """Put the data of a `GS` reply into words."""
    return f"status {data} ({_STATUS.get(int(data, 16), 'reserved')})"


def encode_counts(counts: int) -> str:
    """Write a position as 32-bit two's complement."""
    return f"{counts & 0xFFFFFFFF:08X}"


def decode_counts(data: str) -> int:
    """Read a position."""
    return int.from_bytes(bytes.fromhex(data), "big", signed=True)


def decode_reply(line: str) -> ElliptecReply | None:
    """Split a line into its parts, or return `None` if it is malformed."""
    found = _REPLY.fullmatch(line)
    return ElliptecReply(*filter(None, found.groups())) if found else None


def decode_module(data: str) -> ModuleInfo:
    """Read the data of an `IN` reply."""
    identity = Identity(f"ELL{int(data[:2], 16)}", serial=data[2:10], firmware=data[14:16])
    return ModuleInfo(identity, int(data[18:22], 16), int(data[22:30], 16))

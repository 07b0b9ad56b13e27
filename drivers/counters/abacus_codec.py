"""The Tausand Abacus on the wire: models, register maps, times, requests and replies."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from drivers.protocols import Pair

_NAME = re.compile(rb"Tausand Abacus (AB[12][059]\d[24])")
_RESOLUTION_NS = {"0": 5, "5": 2, "9": 1}
_READ, _WRITE = 0x0E, 0x0F
_LAST_GATE_ID = 1_000_000


@dataclass(frozen=True)
class Registers:
    """Where a family of models keeps things. `gate_id` is followed by the time left in the gate."""

    width: int
    """Bytes per register."""
    singles: Mapping[int, int]
    pairs: Mapping[Pair, int]
    gate: int
    window: int
    delays: Mapping[int, int]
    gate_id: int
    blocks: tuple[tuple[int, int], ...]
    """The first address and the length of each run of counters."""

    @property
    def per_count(self) -> int:
        """How many registers a count takes, the low word first."""
        return 4 // self.width

    def blocks_holding(self, addresses: Collection[int]) -> list[tuple[int, int]]:
        """Return the reads that cover these counters."""
        return [(at, size) for at, size in self.blocks if any(at <= each < at + size for each in addresses)]


NARROW = Registers(
    2,
    {1: 24, 2: 26},
    {(1, 2): 28},
    gate=16,
    window=20,
    delays={1: 0, 2: 4},
    gate_id=30,
    blocks=((24, 6),),
)
WIDE = Registers(
    4,
    {1: 0, 2: 9, 3: 18, 4: 27},
    {(1, 2): 1, (1, 3): 2, (1, 4): 3, (2, 3): 10, (2, 4): 11, (3, 4): 19},
    gate=80,
    window=81,
    delays={1: 64, 2: 65, 3: 66, 4: 67},
    gate_id=83,
    blocks=((0, 4), (9, 3), (18, 2), (27, 1)),
)


@dataclass(frozen=True)
class Model:
    """What follows from a model code such as AB1504."""

    code: str

    @property
    def channels(self) -> range:
        """The inputs A, B... as 1, 2..."""
        return range(1, int(self.code[5]) + 1)

    @property
    def resolution_ns(self) -> int:
        """The step of the window and the delays."""
        return _RESOLUTION_NS[self.code[3]]

    @property
    def registers(self) -> Registers:
        """The register map."""
        return NARROW if self.code[2] == "1" and self.code[5] == "2" else WIDE

    def encode_time(self, nanoseconds: int) -> list[int] | None:
        """Return the register values of a time; `None` if the model cannot hold it exactly."""
        if nanoseconds % self.resolution_ns:
            return None
        if self.registers is NARROW:
            return [*(nanoseconds // 1000**power % 1000 for power in range(3)), nanoseconds // 10**9]
        if nanoseconds == 0:
            return [0]
        # Two digits times 10^(exponent − 10) s.
        exponent = len(str(nanoseconds)) - 1
        digits, lost = divmod(nanoseconds * 10, 10**exponent)
        return None if lost else [exponent << 12 | digits]


def take_model_code(buffer: bytearray) -> str | None:
    """Remove everything up to the end of the device's name, which has no terminator."""
    found = _NAME.search(bytes(buffer))
    if found is None:
        return None
    del buffer[: found.end()]
    return found[1].decode()


def encode_read(address: int, count: int, width: int) -> bytes:
    """Ask for consecutive registers."""
    return _request(_READ, address, count if count > 1 else 0, width)


def encode_write(address: int, value: int, width: int) -> bytes:
    """Set one register. There is no reply."""
    return _request(_WRITE, address, value, width)


def reply_size(count: int, width: int) -> int:
    """Return the length of the reply to a read. Nothing is escaped, so only the length frames it."""
    return 3 + count * (1 + width)


def decode_reply(frame: bytes, address: int, count: int, width: int) -> list[int] | None:
    """Return the values; `None` unless the start, length, checksum and every address are right."""
    payload = frame[2:-1]
    expected = bytes([0x7E, count * (1 + width), *payload, 0xFF - sum(payload) % 256])
    if frame != expected or list(payload[:: 1 + width]) != list(range(address, address + count)):
        return None
    return [int.from_bytes(payload[at + 1 : at + 1 + width]) for at in range(0, len(payload), 1 + width)]


def gates_between(earlier_id: int, later_id: int) -> int:
    """Return how far the gate ID has advanced, across its wrap; negative if it has started again."""
    half = _LAST_GATE_ID // 2
    return (later_id - earlier_id + half) % _LAST_GATE_ID - half


def _request(operation: int, address: int, value: int, width: int) -> bytes:
    return bytes([0x02, operation, address, *value.to_bytes(width), 0x04])

"""A bad cable between an emulator and its port: seeded faults of every kind that a driver must survive."""

import random
from collections import Counter, deque
from collections.abc import Sequence
from typing import Literal, get_args

from simulators.emulators.base import Emulator

Fault = Literal["late", "split", "corrupt", "digit", "truncated", "missing", "stall", "jam", "disconnect"]
"""What can befall a reply.

late: it comes after `delay_s`, and holds up those behind it. split: it comes in pieces.
corrupt: one byte has its top bit flipped. digit: one digit becomes another (in a binary reply, a low bit
flips), which only a checksum or a second reading reveals. truncated: its end is lost. missing: all of it is.
stall: for `delay_s` the device neither acts on requests nor answers. jam: a mount's next move stops short.
disconnect: the link drops, and cannot be opened for `delay_s`.
"""

FAULTS: tuple[Fault, ...] = get_args(Fault)
_DIGITS = b"0123456789"
_PIECE_GAP_S = 0.004


class FaultInjector(Emulator):
    """Wraps an emulator, and spoils each reply with probability `rate` by one of the `kinds`.

    With `restarts`, every other disconnection also cuts the power of a device that has `power_cycle`.
    """

    def __init__(
        self,
        device: Emulator,
        *,
        seed: int,
        rate: float = 0.0,
        kinds: Sequence[Fault] = FAULTS,
        delay_s: tuple[float, float] = (0.1, 3.0),
        restarts: bool = False,
    ) -> None:
        super().__init__(device.clock)
        self.rate = rate
        self.kinds = kinds
        self.injected: Counter[Fault] = Counter()
        self.carried = 0
        """How many replies have entered the cable."""
        self._device = device
        self._power_cycle = getattr(device, "power_cycle", None) if restarts else None
        self._delay_s = delay_s
        self._random = random.Random(seed)
        self._planned: deque[Fault | None] = deque()
        self._line_free_s = self._awake_s = device.clock.now_s()
        self._held: list[bytes] = []

    def plan(self, *faults: Fault | None) -> None:
        """Fix the fate of the next replies, one each; `None` lets a reply through."""
        self._planned.extend(faults)

    def handle(self, data: bytes) -> None:
        """Pass a request on, or hold it during a stall."""
        if self.plugged_in:
            self._held.append(data)
            self._release()

    def replies(self) -> list[bytes]:
        """Return the device's replies as the cable delivers them."""
        due = super().replies()
        for reply in self._device.replies():
            if self.plugged_in:
                self.carried += 1
                self._deliver(reply, self._draw())
        due += super().replies()
        return due if self.plugged_in else []

    def next_due_s(self) -> float:
        """Return the earlier of the cable's and the device's next events."""
        return min(super().next_due_s(), self._device.next_due_s())

    def _release(self) -> None:
        while self._held and self.clock.now_s() >= self._awake_s:
            self._device.receive(self._held.pop(0))

    def _draw(self) -> Fault | None:
        if self._planned:
            return self._planned.popleft()
        return self._random.choice(self.kinds) if self._random.random() < self.rate else None

    def _deliver(self, reply: bytes, fault: Fault | None) -> None:
        if fault is None or not reply or (fault == "jam" and not self._device.jam()):
            self._queue(reply)
            return
        self.injected[fault] += 1
        delay_s = self._random.uniform(*self._delay_s)
        at = self._random.randrange(len(reply))
        match fault:
            case "late":
                self._queue(reply, delay_s)
            case "split":
                for piece in (reply[: at // 2], reply[at // 2 : at], reply[at:]):
                    self._queue(piece, _PIECE_GAP_S)
            case "corrupt":
                self._queue(_replaced(reply, at, reply[at] ^ 0x80))
            case "digit":
                self._queue(self._with_wrong_digit(reply, at))
            case "truncated":
                self._queue(reply[:at])
            case "stall":
                self._awake_s = self.now_s() + delay_s
                self.at(self._awake_s, self._release)
                self._queue(reply, delay_s)
            case "jam":
                self._queue(reply)
            case "disconnect":
                self.plugged_in = False
                self.after(delay_s, self._plug_in)
                if self._power_cycle and self.injected[fault] % 2:
                    self._power_cycle()

    def _queue(self, data: bytes, delay_s: float = 0.0) -> None:
        # A serial line never reorders bytes.
        self._line_free_s = max(self._line_free_s, self.now_s()) + delay_s
        if data:
            self.at(self._line_free_s, lambda: self._output.append(data))

    def _with_wrong_digit(self, reply: bytes, at: int) -> bytes:
        places = [place for place, byte in enumerate(reply) if byte in _DIGITS]
        if not places or not reply.endswith((b"\r", b"\n")):
            return _replaced(reply, at, reply[at] ^ (1 << self._random.randrange(4)))
        at = self._random.choice(places)
        return _replaced(reply, at, self._random.choice([d for d in _DIGITS if d != reply[at]]))

    def _plug_in(self) -> None:
        self.plugged_in = True


def _replaced(reply: bytes, at: int, byte: int) -> bytes:
    return reply[:at] + bytes([byte]) + reply[at + 1 :]

"""A Tausand Abacus of any model: it counts without pause, and its registers hold the last finished gate."""

import math
import random
from collections.abc import Mapping

from drivers.counters.abacus import AbacusSettings, window_setting_ns
from drivers.protocols import Reading, Wiring
from simulators.emulators.base import Emulator
from simulators.light import Light

_IDENTIFY = b"*IDN?"
_LAST_GATE_ID = 1_000_000
_LATENCY_S = (0.006, 0.014)
# Written out again, and not taken from the driver, so that a wrong address there cannot go unseen.
_WIDE_SINGLES = {0: 1, 9: 2, 18: 3, 27: 4, 36: 5, 45: 6, 54: 7, 63: 8}
_WIDE_PAIRS = {
    address: (first, second)
    for first, start in {1: 1, 2: 10, 3: 19, 4: 28, 5: 37, 6: 46, 7: 55}.items()
    for address, second in enumerate(range(first + 1, 9), start)
}


class AbacusEmulator(Emulator):
    """Wakes with a gate of 1 s and a window of 10 ns. The accidentals follow the bench's own window.

    `left_over` holds registers that other software has set. `padding` is sent before each reply to a read.
    """

    def __init__(
        self,
        light: Light,
        model: str = "AB1004",
        *,
        first_gate_id: int = 0,
        left_over: Mapping[int, int] | None = None,
        padding: bytes = b"",
    ) -> None:
        super().__init__(light.clock)
        self._light = light
        self._name = f"Tausand Abacus {model}".encode()
        self._narrow = model in ("AB1002", "AB1502", "AB1902")
        self._width = 2 if self._narrow else 4
        self._settings = {19: 1, 20: 10} if self._narrow else {80: 0x900A, 81: 0x100A}
        self._settings |= left_over or {}
        self._padding = padding
        self._random = random.Random(0)
        self._answered_s = self.now_s()
        self._input = bytearray()
        self._restart(first_gate_id)

    def handle(self, data: bytes) -> None:
        """Act on each whole request, and skip bytes that begin none."""
        pending = self._input
        pending += data
        size = 4 + self._width
        while pending:
            if pending.startswith(_IDENTIFY):
                del pending[: len(_IDENTIFY)]
                self._answer(self._name)
            elif _IDENTIFY.startswith(pending) or (pending[0] == 0x02 and len(pending) < size):
                return
            elif pending[0] == 0x02 and pending[size - 1] == 0x04:
                self._obey(pending[1], pending[2], int.from_bytes(pending[3 : size - 1]))
                del pending[:size]
            else:
                del pending[0]

    def _obey(self, operation: int, address: int, value: int) -> None:
        if operation == 0x0F and self._settings.get(address, 0) != value:
            self._settings[address] = value
            self._restart(0)
        elif operation == 0x0E and value * (1 + self._width) < 256 and address + value <= 256:
            registers = self._settings | self._measured_registers()
            payload = b"".join(
                bytes([each]) + registers.get(each, 0).to_bytes(self._width)
                for each in range(address, address + max(value, 1))
            )
            self._answer(self._padding + bytes([0x7E, len(payload), *payload, 0xFF - sum(payload) % 256]))

    def _answer(self, reply: bytes) -> None:
        self._answered_s = max(self._answered_s, self.now_s()) + self._random.uniform(*_LATENCY_S)
        self.send(reply, self._answered_s - self.now_s())

    def _restart(self, gate_id: int) -> None:
        self._started_s = self.now_s()
        self._first_id = gate_id
        self._finished = 0
        self._last = Reading(0.0, {})

    def _gate_s(self) -> float:
        if self._narrow:
            gate_s = sum(self._settings.get(16 + part, 0) * 1000.0**part for part in range(4)) / 1e9
        else:
            gate_s = (self._settings[80] & 0xFFF) * 10.0 ** (self._settings[80] >> 12) / 1e10
        return max(gate_s, 0.001)

    def _measured_registers(self) -> dict[int, int]:
        gate_s = self._gate_s()
        finished, into_gate_s = divmod(self.now_s() - self._started_s, gate_s)
        if finished > self._finished:
            self._finished = int(finished)
            self._last = self._light.count(self._started_s + (finished - 1) * gate_s, gate_s)
        gate_id = self._first_id + self._finished
        gate_id = gate_id and (gate_id - 1) % _LAST_GATE_ID + 1
        left_ms = math.ceil((gate_s - into_gate_s) * 1000)
        singles, pairs = self._last.singles, self._last.coincidences
        if not self._narrow:
            counts = {address: singles.get(channel, 0) for address, channel in _WIDE_SINGLES.items()}
            counts |= {address: pairs.get(pair, 0) for address, pair in _WIDE_PAIRS.items()}
            return {address: int(count) % 2**32 for address, count in counts.items()} | {
                83: gate_id,
                84: left_ms,
            }
        registers = {30: gate_id % 65536, 31: left_ms if left_ms < 32768 else 32768 + left_ms // 1000}
        for address, count in ((24, singles.get(1, 0)), (26, singles.get(2, 0)), (28, pairs.get((1, 2), 0))):
            registers[address + 1], registers[address] = divmod(int(count) % 2**32, 65536)
        return registers


def emulate(settings: AbacusSettings, wiring: Wiring, light: Light) -> AbacusEmulator:
    """Make the plainest Abacus of four or more channels that can take the bench's wiring and times."""
    times_ns = [*settings.delay_ns.values(), *settings.sleep_ns.values()]
    step_ns = math.gcd(window_setting_ns(settings, wiring) or 0, *times_ns)
    family = "AB10" if step_ns % 5 == 0 else "AB15" if step_ns % 2 == 0 else "AB19"
    highest_channel = max(*wiring.channels, *settings.delay_ns, *settings.sleep_ns, 4)
    return AbacusEmulator(light, family + ("04" if highest_channel == 4 else "08"))

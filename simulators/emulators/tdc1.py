"""An S-Fifteen TDC1. Its timestamp stream has the filler words of a capture by the vendor."""

import math
import re

import numpy as np

from drivers.counters.tdc1 import Tdc1Settings
from drivers.protocols import Wiring
from simulators.emulators.gated import GatedEmulator
from simulators.light import Light

_MODES = {"singles": 0, "pairs": 1, "timestamp": 3}
_PAIRS = ((1, 3), (1, 4), (2, 3), (2, 4))
_THRESHOLDS_V = {"ttl": 1.6, "nim": -0.5}
_TICK_PS = 2000
_FIRST_FILLER_TICK, _FILLER_TICKS = 3960, 2**26
_PACKET_S = 0.02


class Tdc1Emulator(GatedEmulator):
    """Counts nothing unless its threshold has the sign of the pulses, and wakes up set for the other.

    With `fixed_threshold_v` it ignores every command that sets the threshold.
    """

    def __init__(
        self, light: Light, *, negative_pulses: bool = False, fixed_threshold_v: float | None = None
    ) -> None:
        super().__init__(light.clock)
        self._light = light
        self._negative_pulses = negative_pulses
        self._threshold_v = _THRESHOLDS_V["ttl" if negative_pulses else "nim"]
        self._fixed_threshold_v = fixed_threshold_v
        self._mode = 0
        self._gate_ms = 1000
        self._stream: object | None = None
        self._next_filler_tick = _FIRST_FILLER_TICK

    def obey(self, command: str) -> None:
        """Act on one command, and ignore one that is unknown."""
        command = command.lower()
        if self._fixed_threshold_v is not None:
            self._threshold_v = self._fixed_threshold_v
        if command in _MODES:
            self._mode = _MODES[command]
        elif command in _THRESHOLDS_V:
            self._threshold_v = _THRESHOLDS_V[command]
        elif found := re.fullmatch(r"(?:pos|neg) *([+-]?\d*\.?\d+)", command):
            self._threshold_v = float(found[1])
        elif found := re.fullmatch(r"time *(\d{1,5})", command):
            self._gate_ms = int(found[1]) % 65536
        elif command == "abort":
            self._stream = None
        elif command == "counts?":
            self._start_counting()
        elif (reply := self._answer(command)) is not None:
            self._say(reply)

    def _answer(self, query: str) -> object | None:
        return {
            "*idn?": "S-Fifteen TDC1 (emulated)",
            "mode?": self._mode,
            "time?": self._gate_ms - 65536 * (self._gate_ms > 32767),
            "level?": self._threshold_v,
        }.get(query)

    def _start_counting(self) -> None:
        if self._mode == _MODES["timestamp"]:
            self._stream = stream = object()
            self._light.tags.restart(start_s := self.now_s(), _TICK_PS)
            self._next_filler_tick = _FIRST_FILLER_TICK
            self._plan_packet(stream, start_s + (self._gate_ms / 1000 or math.inf))
        elif self._gate_ms:
            self.measure(self._gate_ms / 1000, self._report)

    def _report(self, start_s: float) -> None:
        reading = self._light.count(start_s, self._gate_ms / 1000)
        counts = [reading.singles.get(channel, 0) for channel in (1, 2, 3, 4)]
        if self._mode == _MODES["pairs"]:
            counts += [reading.coincidences.get(pair, 0) for pair in _PAIRS]
        self._say(" ".join(str(count if self._triggers else 0) for count in counts))

    @property
    def _triggers(self) -> bool:
        return (self._threshold_v < 0) == self._negative_pulses

    def _plan_packet(self, stream: object, end_s: float) -> None:
        if (sent_s := self._light.tags.drawn_s) < end_s:
            self.at(min(sent_s + _PACKET_S, end_s), lambda: self._send_packet(stream, end_s))

    def _send_packet(self, stream: object, end_s: float) -> None:
        if stream is not self._stream:
            return
        source = self._light.tags
        times_ps, channels = source.until(self.now_s())
        ticks, events = np.unique(times_ps // _TICK_PS, return_inverse=True)
        inputs = np.bincount(events, 1 << channels - 1, len(ticks)).astype(np.int64)
        ticks, inputs = (ticks, inputs) if self._triggers else (ticks[:0], inputs[:0])
        if self._next_filler_tick < (self.now_s() - source.origin_s) * 1e12 / _TICK_PS - 1:
            place = ticks.searchsorted(self._next_filler_tick)
            ticks, inputs = np.insert(ticks, place, self._next_filler_tick), np.insert(inputs, place, 0b10001)
            self._next_filler_tick += _FILLER_TICKS
        if len(ticks):
            self.send((ticks % 2**27 << 5 | inputs).astype("<u4").tobytes())
        self._plan_packet(stream, end_s)

    def _say(self, reply: object) -> None:
        self.send(f"{reply}\r\n".encode())


def emulate(settings: Tdc1Settings, wiring: Wiring, light: Light) -> Tdc1Emulator:
    """Make a TDC1 whose detectors give the pulses that the settings expect."""
    negative = settings.level == "NIM" if settings.threshold_v is None else settings.threshold_v < 0
    return Tdc1Emulator(light, negative_pulses=negative)

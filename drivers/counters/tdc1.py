"""S-Fifteen TDC1: four singles and four fixed coincidence counters, or a time tag for every click."""

import re
from typing import Literal

from pydantic import Field

from drivers.counters.base import PortCounter, every_pair, require_wiring
from drivers.counters.dialogue import Dialogue
from drivers.counters.tdc1_stream import receive_gate
from drivers.errors import SettingsError, TransientError
from drivers.link import Line
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver, SerialSettings
from drivers.tags.counting import TagCounter, require_window
from drivers.tags.settings import Delays
from drivers.tags.stream import Take
from drivers.tags.tdc1 import TICK_PS

CHANNELS = (1, 2, 3, 4)
PAIRS = ((1, 3), (1, 4), (2, 3), (2, 4))
_LONGEST_GATE_MS = 65535
# A unit that has been in timestamp mode may act on a command only when a second terminator follows.
_COMMAND_END = b"\r\n\n"
_EARLIEST_SHARE_OF_GATE = 0.9
_THRESHOLD_TOLERANCE_V = 0.05  # the step of the device's converter is undocumented


class Tdc1Settings(SerialSettings):
    """The `[counter]` keys of a TDC1."""

    level: Literal["TTL", "NIM"] = Field("TTL", description='Pulses of the detectors: "TTL" or "NIM"')
    threshold_v: float | None = Field(
        None,
        ge=-3.3,
        le=3.3,
        description="A threshold of your own, negative for negative pulses",
        examples=[1.0],
    )
    timestamps: bool = Field(
        False, description="Count from time tags: any pair of inputs, any window, and delays", examples=[True]
    )
    delay_ns: Delays = Field({})


def nearest_gate_ms(seconds: float) -> int:
    """Return the nearest gate that the device has."""
    return max(round(min(seconds * 1000, _LONGEST_GATE_MS)), 1)


def decode_gate_ms(reply: str) -> int | None:
    """Read the reply to `time?`, which the device prints as a signed 16-bit number."""
    return int(reply) % 65536 if re.fullmatch(r"-?\d{1,5}", reply) else None


def decode_counts(reply: str, seconds: float, *, pairs: bool) -> Reading | None:
    """Read the reply to `counts?`; `None` unless it has exactly the fields of that mode."""
    fields = reply.split()
    if len(fields) != (8 if pairs else 4) or not all(re.fullmatch(r"\d{1,20}", field) for field in fields):
        return None
    counts = [int(field) for field in fields]
    coincidences = dict(zip(PAIRS, counts[4:], strict=True)) if pairs else {}
    return Reading(seconds, dict(zip(CHANNELS, counts[:4], strict=True)), coincidences)


class Tdc1(PortCounter):
    """A TDC1 in singles mode, or in pairs mode if the wiring has coincidences, or in timestamp mode."""

    tick_ps = TICK_PS

    def __init__(self, port: Port, settings: Tdc1Settings, wiring: Wiring) -> None:
        self._dialogue = Dialogue(port, command_end=_COMMAND_END, reply_end=b"\n")
        self._settings = settings
        self._pairs = bool(wiring.pairs)
        self._gate_ms: int | None = None
        self._tag_counter = TagCounter(wiring, settings.delay_ns, TICK_PS) if settings.timestamps else None
        super().__init__(port)

    def __str__(self) -> str:
        return str(self._port)

    def count(self, seconds: float) -> Reading:
        """Count for the nearest gate time that the instrument has, starting no earlier than this call."""
        return self._tag_counter.count(self, seconds) if self._tag_counter else super().count(seconds)

    def stream(self, seconds: float, take: Take) -> float:
        """Hand one gate's tags to `take`, and return the gate time really used."""
        if not self._in_step:
            self.recover()
        self._in_step = False
        gate_ms = nearest_gate_ms(seconds)
        self._gate_ms = None  # reading it back shows that the device is listening, so the gate opens at once
        self._set_gate(gate_ms)
        self._dialogue.tell("INPKT;timestamp;counts?")
        receive_gate(self._port, self._dialogue.tell, self.identity.firmware, gate_ms / 1000, take)
        self._in_step = True
        return gate_ms / 1000

    def _prepare(self) -> Identity:
        self._gate_ms = None
        self._dialogue.tell("abort")  # a crashed program may have left a timestamp stream running
        name = self._dialogue.synchronise("*IDN?", re.compile("TDC1"), "the name of a TDC1")
        self._dialogue.tell(self._settings.level)
        if (volts := self._settings.threshold_v) is not None:
            self._dialogue.tell(f"{'NEG' if volts < 0 else 'POS'} {volts:g}")
        self._port.drain()
        # The layout of the name is undocumented, so all of it is kept.
        return Identity("TDC1", firmware=name, settings=self._read_threshold())

    def _read_threshold(self) -> dict[str, float | str]:
        """Check that the threshold was taken. A reply that does not begin with a voltage is only recorded."""
        reply = self._dialogue.ask_twice("level?")
        if not (found := re.match(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", reply, re.IGNORECASE)):
            return {"level": reply}
        volts, wanted_v, level = float(found[0]), self._settings.threshold_v, self._settings.level
        # The voltages of the TTL and NIM presets are undocumented, so only their sign is checked.
        taken = (volts < 0) == (level == "NIM")
        if not (taken if wanted_v is None else abs(volts - wanted_v) <= _THRESHOLD_TOLERANCE_V):
            wanted = level if wanted_v is None else f"{wanted_v:g} V"
            raise TransientError(
                f"{self._port}: its threshold was set to {wanted}, but it reports {volts:g} V. "
                "Unplug the counter and plug it in again."
            )
        return {"threshold_v": volts}

    def _count(self, seconds: float) -> Reading:
        gate_ms = nearest_gate_ms(seconds)
        self._set_gate(gate_ms)
        gate_s = gate_ms / 1000
        query = "pairs;counts?" if self._pairs else "singles;counts?"
        asked_s = self._clock.now_s()
        self._note_gate(gate_s)
        reply = self._dialogue.ask(query, gate_s)
        if (waited_s := self._clock.now_s() - asked_s) < _EARLIEST_SHARE_OF_GATE * gate_s - 0.001:
            raise TransientError(
                f"{self._port}: a {gate_s:g} s gate was answered after {waited_s:.3f} s, so the counts "
                "are those of an earlier gate. Check that no other program uses the counter."
            )
        reading = decode_counts(reply, gate_s, pairs=self._pairs)
        if reading is None:
            raise self._dialogue.unexpected(query, reply, f"{8 if self._pairs else 4} counts")
        return reading

    def _set_gate(self, gate_ms: int) -> None:
        if gate_ms != self._gate_ms:
            self._dialogue.tell(f"time {gate_ms}")
            if decode_gate_ms(reply := self._dialogue.ask("time?")) != gate_ms:
                raise self._dialogue.unexpected("time?", reply, str(gate_ms))
            self._gate_ms = gate_ms


def _check_wiring(settings: Tdc1Settings, wiring: Wiring) -> None:
    if settings.timestamps:
        require_wiring("TDC1", wiring, CHANNELS, every_pair(CHANNELS))
        require_window("TDC1", wiring)
        if wiring.pairs and (wiring.window_ns or 0.0) * 1000 % TICK_PS:
            raise SettingsError("The TDC1's clock ticks every 2 ns, so window_ns must be 2, 4, 6 and so on.")
        return
    if any(settings.delay_ns.values()):
        raise SettingsError("The TDC1's own counters take no delays. Add timestamps = true.")
    advice = (
        "It pairs only input 1 or 2 with input 3 or 4, so put the herald (or the first arm) on 1 and 2, "
        "and the other detectors on 3 and 4. With timestamps = true, any pair can be counted."
    )
    require_wiring("TDC1", wiring, CHANNELS, PAIRS, advice)


def _open(settings: Tdc1Settings, wiring: Wiring, connections: Connections) -> Tdc1:
    _check_wiring(settings, wiring)
    return Tdc1(connections.port(settings.port, Line(115200), device="TDC1"), settings, wiring)


DRIVER = CounterDriver(
    title="S-Fifteen TDC1",
    settings=Tdc1Settings,
    open=_open,
    check_wiring=_check_wiring,
    example_channels=(3, 4),
    tick_ps=TICK_PS,
)

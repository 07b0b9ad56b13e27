"""S-Fifteen TDC1: four singles and four fixed coincidence counters, or a time tag for every click.

The commands come from S-Fifteen's pyS15 (`S15lib`), and its older Timestamp_TDC1 scripts and wiki. No
source gives the width of the built-in coincidence window, or says what the counters do when they overflow.
"""

import math
import re
from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from drivers.counters.base import PortCounter, require_wiring
from drivers.counters.dialogue import Dialogue
from drivers.errors import SettingsError, TransientError
from drivers.link import Line
from drivers.port import Port, take_exactly
from drivers.protocols import Coincidence, Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver, SerialSettings
from drivers.tags.counting import TagCounter, require_window
from drivers.tags.settings import Delays
from drivers.tags.stream import Tags, Take
from drivers.tags.tdc1 import TICK_PS, WORD_BYTES, Tdc1Decoder

CHANNELS = (1, 2, 3, 4)
PAIRS: tuple[Coincidence, ...] = ((1, 3), (1, 4), (2, 3), (2, 4))
_LONGEST_GATE_MS = 65535
# A unit that has been in timestamp mode may act on a command only when a second terminator follows.
_COMMAND_END = b"\r\n\n"
_EARLIEST_SHARE_OF_GATE = 0.9
_THRESHOLD_TOLERANCE_V = 0.05  # the step of the device's converter is undocumented

_MARGIN_S = 0.1  # as the vendor's S15lib waits
_SILENCE_S = 0.5
_PATIENCE_S = 4.0
_GATE_TOLERANCE_S = 0.002
_LONGEST_SHARE_OF_GATE = 1.01
_LONGEST_GAPS = 4
_GAP_CHANCE = 1e-9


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

    def count(self, seconds: float) -> Reading:
        """Count for the nearest gate time that the instrument has, starting no earlier than this call."""
        return self._tag_counter.count(self, seconds) if self._tag_counter else super().count(seconds)

    def stream(self, seconds: float, take: Take) -> float:
        """Hand one gate's tags to `take`, and return the gate time really used."""
        gate_ms = nearest_gate_ms(seconds)
        with self._exchange():
            self._gate_ms = None  # reading it back shows that the device listens, so the gate opens at once
            self._set_gate(gate_ms)
            self._dialogue.tell("INPKT;timestamp;counts?")
            _receive_gate(self._port, self._dialogue.tell, self.identity.firmware, gate_ms / 1000, take)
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


def _receive_gate(port: Port, tell: Callable[[str], None], name: str, gate_s: float, take: Take) -> None:
    """Hand over the tags of a stream that has just been asked for. `name` is the reply to `*IDN?`.

    The stream has no header, no end mark and no checksum.
    """
    clock, decode, gaps = port.clock, Tdc1Decoder(), _Gaps()
    end_mark, waiting = name.encode(), bytearray()

    def pass_on(size: int) -> None:
        tags = decode(take_exactly(waiting, size) or b"")
        gaps.add(tags)
        if gaps.span_s > _LONGEST_SHARE_OF_GATE * gate_s:
            raise TransientError(f"{port}: its tags cover more time than the gate. Check the cable.")
        take(tags)

    def receive(until_s: float) -> bool:
        """Pass on what comes, except the last bytes, which may be the start of the end mark."""
        data = port.poll(lambda buffer: take_exactly(buffer, len(buffer)) or None, until_s - clock.now_s())
        waiting.extend(data or b"")
        pass_on(max(len(waiting) - len(end_mark) - 8, 0) // WORD_BYTES * WORD_BYTES)
        return data is not None

    closed_s = clock.now_s() + gate_s + _MARGIN_S
    # Silence may mean that the gate opened late, and an early abort would then pass for darkness.
    while clock.now_s() < (until_s := closed_s + (0.0 if gaps.span_s else _SILENCE_S)):
        receive(until_s)
    # Replies keep their order, so the name shows that every tag has come.
    tell("abort")
    tell("*IDN?")
    deadline_s = clock.now_s() + _PATIENCE_S
    while not (waiting.endswith(b"\n") and waiting.rstrip().endswith(end_mark)):
        if not receive(deadline_s) or clock.now_s() > deadline_s + _PATIENCE_S:
            raise TransientError(f"{port}: its stream of tags did not end. Check the power and the cable.")
    if (size := waiting.rindex(end_mark)) % WORD_BYTES:
        raise TransientError(f"{port}: bytes of its tags were lost. Lower the count rate.")
    pass_on(size)
    if gaps.has_a_hole(gate_s):
        raise TransientError(
            f"{port}: its tags stop for a while, as if some were lost. Lower the count rate, and check that "
            "nothing crosses the beam."
        )


class _Gaps:
    """The device has no flag for an overrun, but lost tags leave a gap that chance would not."""

    def __init__(self) -> None:
        self._count = 0
        self._first_ps = self._last_ps = 0
        self._longest_ps = np.zeros(_LONGEST_GAPS, np.int64)

    def add(self, tags: Tags) -> None:
        if not len(times_ps := tags.times_ps):
            return
        if not self._count:
            self._first_ps = self._last_ps = int(times_ps[0])
        gaps_ps = np.concatenate((self._longest_ps, np.diff(times_ps, prepend=self._last_ps)))
        self._longest_ps = np.partition(gaps_ps, -_LONGEST_GAPS)[-_LONGEST_GAPS:]
        self._count += len(times_ps)
        self._last_ps = int(times_ps[-1])

    @property
    def span_s(self) -> float:
        return (self._last_ps - self._first_ps) / 1e12

    def has_a_hole(self, gate_s: float) -> bool:
        """A chopped or slowly pulsed beam also leaves gaps, but many of one length."""
        if self._count < 100:
            return False
        # Pairs can halve the number of independent times.
        by_chance_ps = 2e12 * self.span_s / self._count * math.log(self._count / _GAP_CHANCE)
        at_each_end_ps = 1e12 * (gate_s / _LONGEST_SHARE_OF_GATE - _GATE_TOLERANCE_S - self.span_s) / 2
        return bool(
            max(self._longest_ps.max(), at_each_end_ps) > max(by_chance_ps, 3 * self._longest_ps.min())
        )


def _check_wiring(settings: Tdc1Settings, wiring: Wiring) -> None:
    if settings.timestamps:
        require_wiring("TDC1", wiring, CHANNELS, wiring.pairs)
        require_window("TDC1", wiring)
        if wiring.pairs and (wiring.window_ns or 0.0) * 1000 % TICK_PS:
            raise SettingsError("The TDC1's clock ticks every 2 ns, so window_ns must be 2, 4, 6 and so on.")
        return
    if wiring.lower_orders:
        raise SettingsError("The TDC1's own counters pair only two channels. Add timestamps = true.")
    if any(settings.delay_ns.values()):
        raise SettingsError("The TDC1's own counters take no delays. Add timestamps = true.")
    advice = (
        "It pairs only input 1 or 2 with input 3 or 4, so put the herald (or the first arm) on 1 and 2, "
        "and the other detectors on 3 and 4. With timestamps = true, any pair can be counted."
    )
    require_wiring("TDC1", wiring, CHANNELS, PAIRS, advice)


def _open(settings: Tdc1Settings, wiring: Wiring, connections: Connections) -> Tdc1:
    return Tdc1(connections.port(settings.port, Line(115200), device="TDC1"), settings, wiring)


DRIVER = CounterDriver(
    title="S-Fifteen TDC1",
    settings=Tdc1Settings,
    open=_open,
    check_wiring=_check_wiring,
    example_channels=(3, 4),
    tick_ps=TICK_PS,
)

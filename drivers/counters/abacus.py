"""Tausand Abacus: a free-running coincidence counter whose registers hold its last finished gate.

The protocol and the registers come from Tausand's pyAbacus 1.2.1 and their MATLAB library. No source says
whether the window's setting is a half or a full width, or what the 32-bit counters do when they overflow.
"""

import logging
from collections.abc import Mapping
from typing import Annotated

from pydantic import Field, field_validator

from drivers.counters import abacus_codec as codec
from drivers.counters.base import PortCounter, added, every_pair, require_wiring
from drivers.errors import SettingsError, TransientError
from drivers.link import Line
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver, SerialSettings

_CHANNELS = range(1, 9)
_GATES_S = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0)
_WIDEST_WINDOW_NS = 10_000
_REPLY_TIMEOUT_S = 0.5
_NAME_TIMEOUT_S = 2.0
_READ_ATTEMPTS = 3
_SHORTEST_POLL_S = 0.002

_NanosecondsByChannel = dict[Annotated[int, Field(ge=1, le=8)], Annotated[int, Field(ge=0, le=100)]]

_log = logging.getLogger(__name__)


class AbacusSettings(SerialSettings):
    """The `[counter]` keys of an Abacus."""

    gate_s: float = Field(0.1, description="The counter's own gate (1, 2 or 5 × 10^n s); counts add these up")
    window_setting_ns: int | None = Field(
        None,
        ge=1,
        le=_WIDEST_WINDOW_NS,
        description="The window to set on the device; its true width may differ",
        examples=[10],
    )
    delay_ns: _NanosecondsByChannel = Field(
        {}, description="Delays by channel; the others stay as they are", examples=[{1: 10}]
    )
    sleep_ns: _NanosecondsByChannel = Field(
        {}, description="Added dead times by channel; the others stay as they are", examples=[{1: 0}]
    )

    @field_validator("gate_s")
    @classmethod
    def _on_every_model(cls, gate_s: float) -> float:
        if gate_s not in _GATES_S:
            raise ValueError(f"choose from {', '.join(f'{each:g}' for each in _GATES_S)}")
        return gate_s


def window_setting_ns(settings: AbacusSettings, wiring: Wiring) -> int | None:
    """Return the coincidence window to set, if any."""
    window_ns = settings.window_setting_ns or wiring.window_ns
    if window_ns is None or not wiring.pairs:
        return None
    if window_ns != round(window_ns) or not 1 <= window_ns <= _WIDEST_WINDOW_NS:
        raise SettingsError(
            f"An Abacus cannot be set to a window of {window_ns:g} ns. If that is the measured width, also "
            f"give window_setting_ns, in whole nanoseconds up to {_WIDEST_WINDOW_NS}."
        )
    return round(window_ns)


class Abacus(PortCounter):
    """An Abacus left running at one short gate, so that little time is lost waiting for a clean one."""

    def __init__(self, port: Port, settings: AbacusSettings, wiring: Wiring) -> None:
        self._settings = settings
        self._wiring = wiring
        self._gate_ns = round(settings.gate_s * 1e9)
        self._times_ns = {"delay": dict(settings.delay_ns), "sleep": dict(settings.sleep_ns)}
        """Those of the bench file, and then the others as they were first found."""
        super().__init__(port)

    def _prepare(self) -> Identity:
        code = self._synchronise()
        if (again := self._synchronise()) != code:  # the name alone has no checksum
            raise TransientError(
                f"{self._port}: it gave its model as {code} and then as {again}. Check the cable."
            )
        self._model = codec.AbacusModel(code)
        self._registers = registers = self._model.registers
        channels = self._model.channels
        require_wiring(f"Abacus {code}", self._wiring, channels, every_pair(channels))
        require_wiring(
            f"Abacus {code}", Wiring((*self._settings.delay_ns, *self._settings.sleep_ns)), channels, ()
        )
        self._set_time("gate", registers.gate, self._gate_ns)
        settings: dict[str, object] = {}
        if (window_ns := window_setting_ns(self._settings, self._wiring)) is not None:
            self._set_time("window", registers.window, window_ns)
            settings["window_setting_ns"] = window_ns
        settings["delay_ns"] = self._keep_times("delay", registers.delays)
        settings["sleep_ns"] = self._keep_times("sleep", registers.sleeps)
        return Identity(f"Abacus {code}", settings=settings)

    def _keep_times(self, name: str, addresses: Mapping[int, int]) -> dict[str, int]:
        """Return each channel's time, after putting back any that a restart of the device has changed."""
        size, wanted_ns = self._registers.per_time, self._times_ns[name]
        values = self._read(addresses[1], size * len(addresses))
        for channel, address in addresses.items():
            found_ns = self._model.decode_time(values[size * (channel - 1) : size * channel])
            if wanted_ns.setdefault(channel, found_ns) != found_ns:
                self._set_time(name, address, wanted_ns[channel])
        return {str(channel): wanted_ns[channel] for channel in addresses}

    def _count(self, seconds: float) -> Reading:
        gate_s = self._settings.gate_s
        # The gate after the last finished one began before this call: the first clean one is the next.
        wanted_id = self._read_gate_id() + 2
        gates = []
        for _ in range(max(round(seconds / gate_s), 1)):
            gate_id, gate = self._next_gate(wanted_id)
            gates.append(gate)
            wanted_id = gate_id + 1
        if not self._holds(self._registers.gate, self._encoded("gate", self._gate_ns)):
            raise TransientError(f"{self._port}: its gate time was changed. Do not use its panel in a run.")
        return added(gates)

    def _next_gate(self, wanted_id: int) -> tuple[int, Reading]:
        """Read the first gate from `wanted_id` on. One that slips by adds neither counts nor time."""
        gate_s = self._settings.gate_s
        patience_s = 5 * gate_s + _NAME_TIMEOUT_S
        deadline_s = self._clock.now_s() + patience_s
        while self._clock.now_s() < deadline_s:
            # Each read takes about 10 ms, so none is spent on a gate that cannot have ended yet.
            self._clock.sleep(self._next_gate_at_s - self._clock.now_s())
            gate_id = self._read_gate_id()
            ahead = codec.gates_between(wanted_id, gate_id)
            if ahead < -2 or (gate_id == 0 and wanted_id != 2):
                raise TransientError(f"{self._port}: it restarted its gates. Do not use its panel in a run.")
            if ahead < 0:
                continue
            gate = self._read_counts()
            if self._read_gate_id() == gate_id:  # or the values of two gates are mixed
                return gate_id, gate
        raise TransientError(
            f"{self._port}: no whole gate of {gate_s:g} s could be read in {patience_s:g} s. "
            "Its counters must all be read within one gate, so raise gate_s."
        )

    def _read_gate_id(self) -> int:
        """Return the ID of the last finished gate, and note when the next one will end."""
        asked_s = self._clock.now_s()
        gate_id, left = self._read(self._registers.gate_id, 2)
        in_seconds = self._registers is codec.NARROW and left >= 32768
        left_s = left - 32768 if in_seconds else left / 1000
        self._next_gate_at_s = asked_s + min(max(left_s, _SHORTEST_POLL_S), self._settings.gate_s)
        return gate_id

    def _read_counts(self) -> Reading:
        registers, wiring = self._registers, self._wiring
        channels = sorted({*wiring.channels, *(channel for pair in wiring.pairs for channel in pair)})
        starts = [*(registers.singles[c] for c in channels), *(registers.pairs[p] for p in wiring.pairs)]
        values: dict[int, int] = {}
        for address, count in registers.blocks_holding(starts):
            values.update(enumerate(self._read(address, count), address))

        def count_at(address: int) -> int:
            return sum(values[address + word] << 16 * word for word in range(registers.per_count))

        return Reading(
            self._settings.gate_s,
            {channel: count_at(registers.singles[channel]) for channel in channels},
            {pair: count_at(registers.pairs[pair]) for pair in wiring.pairs},
        )

    def _set_time(self, name: str, address: int, nanoseconds: int) -> None:
        values = self._encoded(name, nanoseconds)
        if self._holds(address, values):
            return
        for register, value in enumerate(values, address):
            self._port.write(codec.encode_write(register, value, self._registers.width))
        if not self._holds(address, values):
            raise TransientError(f"{self._port}: it did not accept a {name} of {nanoseconds} ns.")

    def _encoded(self, name: str, nanoseconds: int) -> list[int]:
        values = self._model.encode_time(nanoseconds)
        if values is None:
            raise SettingsError(
                f"The Abacus {self._model.code} cannot be set to a {name} of {nanoseconds} ns. "
                f"Choose a multiple of {self._model.resolution_ns} ns with at most two significant digits."
            )
        return values

    def _holds(self, address: int, values: list[int]) -> bool:
        return self._read(address, len(values)) == values

    def _read(self, address: int, count: int) -> list[int]:
        """Read registers, asking again if need be: a long count takes thousands of replies."""
        for _ in range(_READ_ATTEMPTS - 1):
            try:
                return self._read_once(address, count)
            except TransientError as error:
                _log.info("Asking again. %s", error)
                self._synchronise()
        return self._read_once(address, count)

    def _read_once(self, address: int, count: int) -> list[int]:
        width = self._registers.width
        self._port.write(codec.encode_read(address, count, width))
        frame = self._port.read_frame(
            lambda buffer: codec.take_reply(buffer, count, width), _REPLY_TIMEOUT_S, f"register {address}"
        )
        values = codec.decode_reply(frame, address, count, width)
        if values is None:
            raise TransientError(
                f"{self._port}: register {address} gave a corrupt reply ({frame.hex(' ')}). Check the cable."
            )
        return values

    def _synchronise(self) -> str:
        """Skip late replies up to the device's name, and return its model code."""
        self._port.drain()
        self._port.write(b"*IDN?")
        code = self._port.read_frame(codec.take_model_code, _NAME_TIMEOUT_S, "the name of an Abacus")
        self._port.drain()
        return code


def _check_wiring(settings: AbacusSettings, wiring: Wiring) -> None:
    require_wiring("Abacus", wiring, _CHANNELS, every_pair(_CHANNELS))
    window_setting_ns(settings, wiring)


def _open(settings: AbacusSettings, wiring: Wiring, connections: Connections) -> Abacus:
    return Abacus(connections.port(settings.port, Line(115200), device="Abacus"), settings, wiring)


DRIVER = CounterDriver(
    title="Tausand Abacus", settings=AbacusSettings, open=_open, check_wiring=_check_wiring
)

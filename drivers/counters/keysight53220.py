"""Keysight 53220A and 53230A as timed totalizers: one input at a time, and no coincidences.

Opening resets the instrument, and sets the inputs to 50 ohm and DC coupling. The commands come from
Keysight's user's guide and programmer's reference.
"""

import re
from contextlib import suppress
from dataclasses import replace

from pydantic import Field

from drivers.counters.base import PortCounter, require_wiring
from drivers.counters.scpi import Scpi
from drivers.errors import InstrumentError
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver
from drivers.visa import VisaLink, VisaSettings, resource_field

# The shortest gate and the step of each model.
_GATES_US = {"53220A": (100, 10), "53230A": (1, 1)}
_LONGEST_GATE_S = 1000.0
_TIMEOUT_MARGIN_S = 0.5
_THRESHOLD_STEP_V = 0.0025
_FIRST_GATE_S = 0.1


class KeysightSettings(VisaSettings):
    """The `[counter]` keys of a 53220A or 53230A."""

    resource: str = resource_field("USB0::0x0957::0x1807::MY50000000::INSTR")
    threshold_v: float = Field(
        1.0, ge=-5.125, le=5.125, description="Threshold into 50 ohm, negative for negative pulses"
    )


def nearest_gate_s(seconds: float, model: str) -> float:
    """Return the nearest gate that the model has."""
    shortest_us, step_us = _GATES_US[model]
    return max(round(min(seconds, _LONGEST_GATE_S) * 1e6 / step_us) * step_us, shortest_us) / 1e6


class Keysight53220(PortCounter):
    """Counts each wired input for the whole gate, one after the other."""

    def __init__(self, port: Port, settings: KeysightSettings, wiring: Wiring) -> None:
        self._scpi = Scpi(port, on_usb=settings.on_usb())
        self._threshold_v = settings.threshold_v
        self._channels = wiring.channels
        self.in_turn = len(wiring.channels) > 1
        """Tells the loop that a change of brightness within a count does not cancel."""
        self._channel: int | None = None
        self._gate_s: float | None = None
        self._own_timeout_s: float | None = None
        """The timeout that the instrument had, once it has been changed."""
        super().__init__(port)

    def close(self) -> None:
        """Put the instrument's timeout back, since it outlives a power cycle, and release the port."""
        timeout_s, self._own_timeout_s = self._own_timeout_s, None
        if timeout_s is not None:
            with suppress(InstrumentError):
                self._scpi.tell(f"SYST:TIM {timeout_s:g}")
        super().close()

    def _prepare(self) -> Identity:
        identity = self._scpi.identify(re.compile("|".join(_GATES_US)), " and ".join(_GATES_US))
        self._channel = self._gate_s = None
        self._scpi.tell("*RST", "*CLS")
        self._timeout_s = self._scpi.number("SYST:TIM?", self._scpi.ask_twice("SYST:TIM?"))
        thresholds_v = {}
        for channel in reversed(self._channels):
            self._set_up(channel, _FIRST_GATE_S)
            volts = self._scpi.expect(f"INP{channel}:LEV?", self._threshold_v, _THRESHOLD_STEP_V)
            thresholds_v[str(channel)] = volts
        return replace(identity, settings={"threshold_v": dict(sorted(thresholds_v.items()))})

    def _count(self, seconds: float) -> Reading:
        gate_s = nearest_gate_s(seconds, self.identity.model)
        self._allow(gate_s)
        # Starting with the input that is already set up saves a change, and alternates which goes first.
        in_turn = sorted(self._channels, key=lambda channel: channel != self._channel)
        counts = {channel: self._totalize(channel, gate_s) for channel in in_turn}
        return Reading(gate_s, dict(sorted(counts.items())))

    def _allow(self, gate_s: float) -> None:
        """Raise the instrument's timeout above the gate: seldom, since it is kept in flash memory."""
        if self._timeout_s < gate_s + _TIMEOUT_MARGIN_S:
            if self._own_timeout_s is None:
                self._own_timeout_s = self._timeout_s
            self._timeout_s = min(round(10 * gate_s) + 1, 2 * _LONGEST_GATE_S)
            self._scpi.tell(f"SYST:TIM {self._timeout_s:g}")

    def _totalize(self, channel: int, gate_s: float) -> int:
        scpi = self._scpi
        self._set_up(channel, gate_s)
        self._note_gate(gate_s)
        count = scpi.measure(gate_s, "The measurement timed out in the instrument.")
        if count < 0 or not count.is_integer():
            raise scpi.unexpected("READ?", str(count), "a count")
        if (tripped := scpi.ask(f"INP{channel}:PROT?")).lstrip("+") != "0":
            scpi.confirm(f"INP{channel}:PROT?", tripped)
            raise InstrumentError(
                f"{self._port}: input {channel} was overloaded and has switched to 1 Mohm. Keep the pulses "
                f"within ±5 V, then clear the protection on the panel or with INP{channel}:PROT:CLE."
            )
        return int(count)

    def _set_up(self, channel: int, gate_s: float) -> None:
        if (channel, gate_s) == (self._channel, self._gate_s):
            return
        if channel == self._channel:
            self._scpi.tell(f"SENS:TOT:GATE:TIME {gate_s:.10g}")
        else:
            # CONF turns auto-level back on, so the threshold must follow it every time.
            slope = "NEG" if self._threshold_v < 0 else "POS"
            inputs = ("COUP DC", "IMP 50", f"SLOP {slope}", f"LEV {self._threshold_v}")
            self._scpi.tell(
                f"CONF:TOT:TIM {gate_s:.10g},(@{channel})", *(f"INP{channel}:{each}" for each in inputs)
            )
        self._scpi.check_errors(f"setting a gate of {gate_s:g} s on input {channel}")
        self._channel, self._gate_s = channel, gate_s


def _check_wiring(_: KeysightSettings, wiring: Wiring) -> None:
    require_wiring("53220A", wiring, (1, 2), (), "It counts singles only, so use one arm and no herald.")


def _open(settings: KeysightSettings, wiring: Wiring, connections: Connections) -> Keysight53220:
    port = connections.port(settings.resource, VisaLink(settings, reply_end="\n"), device="53220A")
    return Keysight53220(port, settings, wiring)


DRIVER = CounterDriver(
    title="Keysight 53220A or 53230A", settings=KeysightSettings, open=_open, check_wiring=_check_wiring
)

"""What SCPI instruments share: identification, the error queue and measurements."""

import re
from collections.abc import Collection

from drivers.counters.dialogue import Dialogue
from drivers.errors import InstrumentError, TransientError
from drivers.port import Port
from drivers.protocols import Identity

_IDENTITY = re.compile(r"^[^,]+,[^,]+,[^,]*,[^,]*$")
_NO_ERROR = re.compile(r"[+-]?0\s*,")
_ERROR_QUEUE_SIZE = 32
_SENTINEL = 1e37


class Scpi(Dialogue):
    """A conversation in SCPI. `on_usb` is for USBTMC, which has a checksum and sends only when asked."""

    def __init__(self, port: Port, *, on_usb: bool) -> None:
        super().__init__(port, command_end=b"\n", reply_end=b"\n")
        self._on_usb = on_usb

    def identify(self, models: Collection[str]) -> Identity:
        """Get in step and check the model. The maker's name varies, so it is not checked."""
        reply = self.synchronise("*IDN?", _IDENTITY, "maker, model, serial number and firmware")
        self.confirm("*IDN?", reply)
        _, model, serial, firmware = (field.strip() for field in reply.split(","))
        if model.upper() not in models:
            raise InstrumentError(
                f"{self._port}: found {reply!r}, but this driver is for the {', '.join(models)}. "
                "Check the resource name."
            )
        return Identity(model.upper(), serial, firmware)

    def check_errors(self, doing: str) -> None:
        """Empty the error queue, and raise if it held anything."""
        errors: list[str] = []
        while len(errors) < _ERROR_QUEUE_SIZE and not _NO_ERROR.match(reply := self.ask("SYST:ERR?")):
            errors.append(reply)
        if errors:
            raise TransientError(f"{self._port}: while {doing} it reported {'; '.join(errors)}.")

    def measure(self, busy_s: float, no_value: str) -> float:
        """Start a measurement and return its result. `no_value` explains the overflow sentinel."""
        reply = self.ask("READ?", busy_s)
        value = self.number("READ?", reply)
        if not abs(value) < _SENTINEL:
            raise TransientError(f"{self._port}: READ? gave {reply}. {no_value}")
        if not self._on_usb:  # a Thorlabs meter may wait for a new measurement, and not repeat this one
            self.confirm("FETC?", reply)
        return value

    def _drain(self) -> None:
        if self._on_usb:  # a read with no query before it is an error, and ends in an aborted transfer
            self._port.discard()
        else:
            super()._drain()

"""A link through pyvisa, for instruments on GPIB, USBTMC, LAN or a VISA serial port."""

import math
from contextlib import suppress
from typing import TYPE_CHECKING, Self, cast

from pydantic import Field

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.registry import DriverSettings

if TYPE_CHECKING:
    from pyvisa.resources import MessageBasedResource

_OPEN_TIMEOUT_MS = 3000
_WRITE_TIMEOUT_MS = 2000


class VisaSettings(DriverSettings):
    """The settings of a device that VISA reaches."""

    resource: str = Field(min_length=1, description="VISA resource name", examples=["GPIB0::23::INSTR"])
    visa_library: str = Field(
        "", description="Use pyvisa-py; by default an installed VISA comes first", examples=["@py"]
    )

    def endpoint(self) -> str:
        """Return the resource name."""
        return self.resource

    def on_gpib(self) -> bool:
        """Say whether the resource is a GPIB address."""
        return "GPIB" in self.resource.upper()

    def on_usb(self) -> bool:
        """Say whether the resource is USBTMC. An alias is taken to be."""
        return not self.resource.upper().startswith(("ASRL", "GPIB", "TCPIP"))

    def redirected(self, port: str) -> Self:
        """Return these settings pointed, through pyvisa-py, at a TCP port or a pty."""
        if port.startswith("socket://"):
            host, _, number = port.removeprefix("socket://").rpartition(":")
            resource = f"TCPIP0::{host}::{number}::SOCKET"
        else:
            resource = f"ASRL{port}::INSTR"
        return self.model_copy(update={"resource": resource, "visa_library": "@py"})


class VisaLink:
    """Whole messages as a pipe of bytes. It never lists resources and never sends a device clear.

    A read that would not wait returns nothing: on GPIB and USBTMC, polling an instrument that has
    nothing to say is an error.
    """

    def __init__(self, settings: VisaSettings, *, reply_end: str, baud: int | None = None) -> None:
        self._name = settings.resource
        self._library = settings.visa_library
        self._reply_end = reply_end
        self._baud = baud
        self._resource: MessageBasedResource | None = None

    def open(self) -> None:
        """Open the resource. pyvisa-py notices a refused connection only at the first write."""
        import pyvisa

        try:
            # pyvisa shares one manager per library, so closing it would cut off the caller's other devices.
            manager = pyvisa.ResourceManager(self._library)
        except (OSError, ValueError) as error:
            raise SettingsError(
                f'Cannot load the VISA library {self._library!r} ({error}). Try visa_library = "@py".'
            ) from error
        try:
            resource = manager.open_resource(self._name, open_timeout=_OPEN_TIMEOUT_MS)
            self._resource = cast("MessageBasedResource", resource)
            self._resource.read_termination = self._reply_end
            if self._baud and isinstance(resource, pyvisa.resources.SerialInstrument):
                resource.baud_rate = self._baud
        except Exception as error:  # the back ends raise anything, even bare Exception
            self.close()
            raise InstrumentError(
                f"Cannot open {self._name} ({error}). Check the resource name, the cable, that no other "
                "program holds the device, and that a VISA library for this kind of link is installed."
            ) from error

    def write(self, data: bytes) -> None:
        """Send the bytes."""
        resource = self._opened()
        try:
            resource.timeout = _WRITE_TIMEOUT_MS
            resource.write_raw(data)
        except Exception as error:
            raise self._lost(error) from error

    def read(self, timeout_s: float) -> bytes:
        """Return one whole message, or nothing if none came in time."""
        from pyvisa.constants import StatusCode

        resource = self._opened()
        if timeout_s <= 0:
            return b""
        try:
            resource.timeout = math.ceil(timeout_s * 1000)
            return resource.read_raw()
        except Exception as error:
            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                return b""
            raise self._lost(error) from error

    def close(self) -> None:
        """Close the resource."""
        resource, self._resource = self._resource, None
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _opened(self) -> "MessageBasedResource":
        if self._resource is None:
            raise TransientError(f"{self._name} is closed.")
        return self._resource

    def _lost(self, error: Exception) -> TransientError:
        return TransientError(
            f"No link to {self._name} ({error}). Check the address, the cable and the power."
        )

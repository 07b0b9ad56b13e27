"""A link through pyvisa, for instruments on GPIB, USBTMC, LAN or a VISA serial port."""

import math
import re
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self, cast

from pydantic import Field

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.registry import DriverSettings

if TYPE_CHECKING:
    from pyvisa.resources import GPIBInstrument, MessageBasedResource, SerialInstrument

_OPEN_TIMEOUT_MS = 3000
_WRITE_TIMEOUT_MS = 2000
_SERIAL_TIMEOUT_MS = 5000  # enough to send the longest command at 300 baud
_SERIAL_POLL_S = 0.002

_VENDOR = re.compile(r"USB\d*::(0x[0-9a-f]+|\d+)::", re.IGNORECASE)


def resource_field(example: str) -> Any:
    """Declare the key `resource`, with an example that suits the device."""
    return Field(min_length=1, description="VISA resource name", examples=[example])


class VisaSettings(DriverSettings):
    """The settings of a device that VISA reaches."""

    resource: str = resource_field("GPIB0::23::INSTR")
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

    A serial port gets its timeout once, and is then polled. Each change of the timeout would reconfigure
    the port, which garbles the bytes that a USB adapter is still sending.
    """

    def __init__(self, settings: VisaSettings, *, reply_end: str, baud: int | None = None) -> None:
        self._name = settings.resource
        self._library = settings.visa_library
        self._reply_end = reply_end
        self._baud = baud
        self._on_gpib = settings.on_gpib()
        self._serial: SerialInstrument | None = None
        """The resource again, if it is a serial port."""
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
            if isinstance(resource, pyvisa.resources.SerialInstrument):
                self._serial = resource
                resource.timeout = _SERIAL_TIMEOUT_MS
                if self._baud:
                    resource.baud_rate = self._baud
        except Exception as error:  # the back ends raise anything, even bare Exception
            self.close()
            advice = _usb_advice(self._name) or (
                "Check the resource name, the cable, that no other program holds the device, and that a "
                "VISA library for this kind of link is installed."
            )
            raise InstrumentError(f"Cannot open {self._name} ({error}). {advice}") from error
        if self._on_gpib or isinstance(resource, pyvisa.resources.GPIBInstrument):
            # An SR400 ignores every command until the Remote Enable line is on. Not every adapter can set it.
            with suppress(Exception):
                cast("GPIBInstrument", resource).control_ren(pyvisa.constants.RENLineOperation.asrt_address)

    def write(self, data: bytes) -> None:
        """Send the bytes."""
        resource = self._opened()
        try:
            if self._serial is None:
                resource.timeout = _WRITE_TIMEOUT_MS
            resource.write_raw(data)
        except Exception as error:
            raise self._lost(error) from error

    def read(self, timeout_s: float) -> bytes:
        """Return one whole message, or what a serial port has received; nothing if none came in time."""
        from pyvisa.constants import StatusCode

        resource = self._opened()
        try:
            if self._serial is not None:
                return _poll(self._serial, timeout_s)
            if timeout_s <= 0:
                return b""
            resource.timeout = math.ceil(timeout_s * 1000)
            return resource.read_raw()
        except Exception as error:
            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                return b""
            raise self._lost(error) from error

    def close(self) -> None:
        """Close the resource."""
        resource, self._resource, self._serial = self._resource, None, None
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


def _poll(port: "SerialInstrument", timeout_s: float) -> bytes:
    if timeout_s > 0 and not port.bytes_in_buffer:
        time.sleep(min(timeout_s, _SERIAL_POLL_S))
    waiting = port.bytes_in_buffer
    return port.read_bytes(waiting) if waiting else b""


def _usb_advice(resource: str) -> str | None:
    """Say why a USB resource did not open, or None for another. To VISA, a forbidden device looks missing."""
    if not (found := _VENDOR.match(resource)):
        return None
    vendor = int(found[1], 16 if found[1].lower().startswith("0x") else 10)
    try:
        import libusb_package

        # This reads the system's list of USB devices, and sends no command to any instrument.
        devices = list(libusb_package.find(find_all=True, idVendor=vendor))
    except Exception:  # libusb can be missing, or fail in any way
        return f"Check the resource name and the cable. {_access_advice(vendor)}"
    if not devices:
        missing = f"No USB device of vendor {vendor:#06x} was found. Check the cable and the power."
        return f"{missing} If it is connected, note this: {_access_advice(vendor)}"
    names = [_resource_name(device) for device in devices]
    readable = [name for name in names if name]
    advice = []
    if readable:
        advice.append(f"This computer has {', '.join(readable)}. Check the resource name.")
    if None in names:
        advice.append(f"A device of this vendor is connected but cannot be opened. {_access_advice(vendor)}")
    else:
        advice.append("If it is right, close any other program that uses the instrument.")
    return " ".join(advice)


def _resource_name(device: Any) -> str | None:
    """Return the VISA name of a device, or None if we may not even read its serial number."""
    try:
        serial = device.serial_number or ""
    except (OSError, ValueError, NotImplementedError):
        return None
    return f"USB0::0x{device.idVendor:04X}::0x{device.idProduct:04X}::{serial}::INSTR"


def _access_advice(vendor: int) -> str:
    if sys.platform == "win32":
        return (
            "Windows must bind the instrument to a driver that VISA can use. Install NI-VISA (for a Thorlabs "
            "meter, also choose the NI-VISA driver in Thorlabs' Driver Switcher), or bind WinUSB with Zadig."
        )
    if sys.platform == "linux":
        rule = f'SUBSYSTEM=="usb", ATTR{{idVendor}}=="{vendor:04x}", MODE="0666"'
        return (
            "Linux needs a udev rule before you may open the instrument. Add this line to "
            f"/etc/udev/rules.d/99-labctl.rules, then unplug the instrument and plug it in again: {rule}"
        )
    return "Close any other program that uses the instrument."

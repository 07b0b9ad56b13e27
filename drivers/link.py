"""The byte pipe under a serial driver, and the one that pyserial provides."""

import errno
import re
import socket
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

import serial
from serial.tools import list_ports

from drivers.errors import InstrumentError, SettingsError, TransientError

USB_PREFIX = "usb:"
_VISA_RESOURCE = re.compile(r"(GPIB|ASRL|USB|TCPIP)[^:]*::", re.IGNORECASE)
_SLICE_S = 0.02
_WRITE_TIMEOUT_S = 2.0
_LARGEST_READ = 65536


class MissingPortError(InstrumentError):
    """The computer has no serial port of the name asked for."""


@dataclass(frozen=True)
class Line:
    """Serial line settings."""

    baud: int
    rtscts: bool = False
    xonxoff: bool = False
    stop_bits: int = 1


class Link(Protocol):
    """A pipe of bytes. Once it is lost, `write` and `read` raise `TransientError` until it is reopened."""

    def open(self) -> None:
        """Open the pipe, or raise `InstrumentError` saying why not."""

    def write(self, data: bytes) -> None:
        """Send the bytes."""

    def read(self, timeout_s: float) -> bytes:
        """Return what has arrived. Wait for a first byte for about `timeout_s` at most; less is fine."""

    def close(self) -> None:
        """Close the pipe. Safe to call twice."""


class SerialLink:
    """A port named by device (`COM3`), USB serial number (`usb:DP03ABCD`) or pyserial URL."""

    def __init__(self, name: str, line: Line) -> None:
        self._name = name
        self._line = line
        self._serial: serial.Serial | None = None

    def open(self) -> None:
        """Open the port and lock it. On Linux and macOS, a program that asks for no lock still gets in."""
        _refuse_visa_resource(self._name)
        # Looked up afresh each time: a replugged adapter may come back under another name.
        device = find_device(self._name)
        try:
            port = serial.serial_for_url(
                device,
                baudrate=self._line.baud,
                rtscts=self._line.rtscts,
                xonxoff=self._line.xonxoff,
                stopbits=self._line.stop_bits,
                timeout=_SLICE_S,
                write_timeout=_WRITE_TIMEOUT_S,
                exclusive=True,
            )
        except OSError as error:
            kind = MissingPortError if _is_missing(error) else InstrumentError
            raise kind(explain_open_failure(self._name, error)) from error
        except ValueError as error:
            raise SettingsError(f"Cannot use port {self._name}: {error}. Check its spelling.") from error
        except Exception as error:  # termios.error, from an adapter that vanishes as it is set up
            raise InstrumentError(f"Cannot set up {self._name} ({error}). Check the cable.") from error
        if self._line.rtscts:
            with suppress(OSError):  # a pty has no handshake lines
                port.rts = True
        if connection := _socket_of(port):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # else 40 ms a command
        self._serial = port

    def write(self, data: bytes) -> None:
        """Send the bytes."""
        try:
            self._opened().write(data)
        except OSError as error:
            raise self._lost(error) from error

    def read(self, timeout_s: float) -> bytes:
        """Return what has arrived, waiting one short slice at most so that Ctrl-C works on Windows."""
        port = self._opened()
        try:
            data = bytearray(port.read(1) if timeout_s > 0 else b"")
            while len(data) < _LARGEST_READ and (waiting := port.in_waiting):
                # Of a socket, pyserial only says that one byte waits, which is too slow for time tags.
                connection = _socket_of(port)
                data += (connection and connection.recv(_LARGEST_READ)) or port.read(waiting)
        except OSError as error:
            raise self._lost(error) from error
        return bytes(data)

    def close(self) -> None:
        """Close the port."""
        port, self._serial = self._serial, None
        if port is None:
            return
        connection = _socket_of(port)
        with suppress(OSError):
            port.close()
        if connection:
            connection.close()  # pyserial leaks it when the peer has gone

    def _opened(self) -> serial.Serial:
        if self._serial is None:
            raise TransientError(f"Port {self._name} is closed.")
        return self._serial

    def _lost(self, error: OSError) -> TransientError:
        return TransientError(
            f"Lost the link on {self._name} ({error}). "
            "Check the cable and the power, and that no other program is using the port."
        )


def find_device(name: str) -> str:
    """Turn `usb:SERIAL` into a device name, from the system's list and without opening any port."""
    if not name.lower().startswith(USB_PREFIX):
        return name
    wanted = name[len(USB_PREFIX) :].strip().upper()
    # FTDI's Windows driver appends the letter of the chip's channel to the serial number.
    found = sorted(
        port.device
        for port in list_ports.comports()
        if port.serial_number and port.serial_number.upper() in (wanted, wanted + "A")
    )
    if not found:
        raise MissingPortError(f"No USB serial port has the serial number {wanted}. {ports_present()}")
    if len(found) > 1:
        raise InstrumentError(f"{' and '.join(found)} share the serial number {wanted}. Name one of them.")
    return found[0]


def explain_open_failure(name: str, error: OSError) -> str:
    """Say why a port did not open and what to do, on any system."""
    # On Windows pyserial gives no errno, only the text of the underlying error.
    text = str(error)
    if "://" in name:
        return f"Cannot connect to {name} ({error.__context__ or error}). Check that its server is running."
    if _is_missing(error):
        return f"Port {name} does not exist. Check the cable and the power. {ports_present()}"
    if error.errno in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return (
            f"Port {name} is in use. Close the program that holds it (vendor software, another run), "
            "and check that the bench file does not name it in two ways."
        )
    if error.errno in (errno.EACCES, errno.EPERM):
        return (
            f"No permission to open {name}. Join the group that owns it (usually: "
            "sudo usermod -aG dialout $USER), then log in again."
        )
    return f"Cannot open {name} ({text}). Check that it is a serial port. {ports_present()}"


def ports_present() -> str:
    """Name the serial ports in the system's list, without opening any."""
    ports = [
        f"{port.device} ({USB_PREFIX}{port.serial_number})" if port.serial_number else port.device
        for port in sorted(list_ports.comports(), key=lambda port: port.device)
    ]
    return f"This computer has: {', '.join(ports)}." if ports else "This computer lists no serial ports."


def _refuse_visa_resource(name: str) -> None:
    if found := _VISA_RESOURCE.match(name):
        gpib = "GPIB is not supported for this device. " if found[1].upper() == "GPIB" else ""
        raise SettingsError(
            f"{name} is a VISA resource, but this driver needs a serial port. {gpib}"
            f"Connect the device by RS-232 or USB, and give the name of that port. {ports_present()}"
        )


def _is_missing(error: OSError) -> bool:
    return error.errno in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in str(error)


def _socket_of(port: serial.Serial) -> socket.socket | None:
    return getattr(port, "_socket", None)

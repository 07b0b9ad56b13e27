"""A link to a Standa controller through the vendor's C library, for the addresses that only it can reach.

It calls the library directly, because the Python wrapper in libximc 3.1.2 can be imported only on Windows.
It never asks the library to search for devices.
"""

import ctypes
import platform
import struct
import sys
from ctypes.util import find_library
from importlib.util import find_spec
from pathlib import Path

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.mounts import standa_codec as codec
from drivers.protocols import Clock

ADDRESS_PREFIX = "xi-"

_ACTIONS = {
    "move": "command_move",
    "home": "command_home",
    "zero": "command_zero",
    "stop": "command_stop",
    "sstp": "command_sstp",
}
# Each fills in the fields of the reply on the wire, in the same order but as native C types.
_QUERIES = {
    "geti": ("get_device_information", "5s3s9sIII"),
    "gser": ("get_serial_number", "I"),
    "gent": ("get_entype_settings", "II"),
    "geng": ("get_engine_settings", "IIIIIiII"),
    "gfbs": ("get_feedback_settings", "IIII"),
    "ghom": ("get_home_settings", "IIIIiiI"),
    "geds": ("get_edges_settings", "IIiiii"),
    "gets": ("get_status", "IIIIIiiqiiiiiiiIII"),
}
_BUFFER_SIZE = 512  # far more than any structure needs: new releases append fields
_OK, _NO_DEVICE = 0, -4
_REFUSALS = {-2: "errc", -3: "errv"}
_SLICE_S = 0.02


class LibraryLink:
    """Takes whole requests, as the driver would write them to a serial port, and returns their replies."""

    def __init__(self, address: str, clock: Clock) -> None:
        self._address = address
        self._clock = clock
        self._library = load_library()
        self._device: ctypes.c_int | None = None
        self._replies = b""

    def open(self) -> None:
        """Open the controller."""
        device = self._library.open_device(self._address.encode())
        if device < 0:
            raise InstrumentError(
                f"Standa's library cannot open {self._address}. Check the address, the power and the "
                "cable, and close XILab."
            )
        self._device = ctypes.c_int(device)

    def write(self, data: bytes) -> None:
        """Carry out one request."""
        device = self._opened()
        if data == codec.RESYNCHRONISE:  # the library does that itself
            return
        command = data[: codec.COMMAND_SIZE].decode()
        if command in _ACTIONS:
            is_move = command == "move"
            target = struct.unpack_from(codec.MOVE_LAYOUT, data, codec.COMMAND_SIZE) if is_move else ()
            result, answer = self._library[_ACTIONS[command]](device, *target), b""
        else:
            result, answer = self._query(device, command)
        if result == _NO_DEVICE:
            raise TransientError(f"Lost the link on {self._address}. Check the cable and the power.")
        self._replies += (
            codec.encode(command, answer) if result == _OK else _REFUSALS.get(result, "errd").encode()
        )

    def read(self, timeout_s: float) -> bytes:
        """Return the replies to the requests so far."""
        self._opened()
        replies, self._replies = self._replies, b""
        if not replies and timeout_s > 0:
            self._clock.sleep(min(timeout_s, _SLICE_S))
        return replies

    def close(self) -> None:
        """Close the controller."""
        device, self._device, self._replies = self._device, None, b""
        if device is not None:
            self._library.close_device(ctypes.byref(device))

    def _opened(self) -> ctypes.c_int:
        if self._device is None:
            raise TransientError(f"The link to {self._address} is closed.")
        return self._device

    def _query(self, device: ctypes.c_int, command: str) -> tuple[int, bytes]:
        if command == "gfwv":
            parts = [ctypes.c_uint() for _ in range(3)]
            result = self._library.get_firmware_version(device, *map(ctypes.byref, parts))
            values = tuple(part.value for part in parts)
        else:
            function, layout = _QUERIES[command]
            buffer = ctypes.create_string_buffer(_BUFFER_SIZE)
            result = self._library[function](device, buffer)
            values = struct.unpack_from(layout, buffer.raw)
        return result, struct.pack(codec.REPLY_LAYOUTS[command], *values) if result == _OK else b""


def load_library() -> ctypes.CDLL:
    """Load libximc from its Python package, or else from the system."""
    paths = _packaged_files() or [*filter(None, [find_library("ximc")])]
    if not paths:
        raise SettingsError(
            f'An address that starts with "{ADDRESS_PREFIX}" needs Standa\'s library, which is not installed '
            "for this computer. Get it with: pip install libximc. A controller on USB needs no library: "
            'give its serial port, such as "COM3".'
        )
    try:
        if sys.platform == "win32":
            libraries = [ctypes.WinDLL(path) for path in paths]
        else:
            libraries = [ctypes.CDLL(path) for path in paths]
    except OSError as error:
        raise InstrumentError(
            f"Standa's library is installed but did not load ({error}). Reinstall libximc. "
            "On Windows it also needs Microsoft's Visual C++ redistributables of 2013 and 2015."
        ) from error
    return libraries[-1]


def _packaged_files() -> list[str]:
    """Return the libraries for this computer in the package, with libximc last."""
    spec = find_spec("libximc")
    if spec is None or spec.origin is None:
        return []
    if sys.platform == "win32":
        folder, names = f"win{8 * struct.calcsize('P')}", ("bindy.dll", "xiwrapper.dll", "libximc.dll")
    elif sys.platform == "darwin":
        folder, names = "macosx/libximc.framework/Versions/Current", ("libximc",)
    else:
        folder = "debian-" + platform.machine().replace("x86_64", "amd64")
        names = ("libbindy.so", "libxiwrapper.so", "libximc.so")
    paths = [Path(spec.origin).parent / "library-files" / folder / name for name in names]
    return [str(path) for path in paths if path.exists()] if paths[-1].exists() else []

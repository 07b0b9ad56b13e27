"""What the taggers that are reached through a vendor's C library share."""

import ctypes
import ctypes.util
import sys
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from drivers.connections import Connections
from drivers.counters.base import RecoveringCounter
from drivers.errors import InstrumentError
from drivers.protocols import Clock, Identity, Reading, Wiring
from drivers.tags.counting import TagCounter
from drivers.tags.stream import Take

Prototypes = Mapping[str, Sequence[Any]]
"""The types of each function's arguments. All return an `int`."""


@dataclass(frozen=True)
class VendorLibrary:
    """A library that its vendor ships with the device, and that labctl may not pass on."""

    name: str
    windows_file: str
    linux_files: tuple[str, ...]
    source: str
    """Where to get it."""
    if_incomplete: str = "It is too old, or belongs to another device."
    optional: tuple[str, ...] = ()
    """Functions that only some versions have."""

    def load(self, path: str | None, prototypes: Prototypes, connections: Connections) -> dict[str, Any]:
        """Return its functions by name. A library shared under its `name` stands in for the real one."""
        library = connections.shared(self.name, lambda: self._opened(path))
        functions = {}
        for name, arguments in prototypes.items():
            try:
                functions[name] = library[name]
                functions[name].argtypes = arguments
            except AttributeError:
                if name not in self.optional:
                    raise InstrumentError(
                        f"The library that was found as {self.name} has no function {name}. "
                        f"{self.if_incomplete} {self.source}"
                    ) from None
        return functions

    def _opened(self, path: str | None) -> ctypes.CDLL:
        files = [self.windows_file] if sys.platform == "win32" else list(self.linux_files)
        if path:
            place = Path(path).expanduser().absolute()
            files = [str(place / file) for file in files] if place.is_dir() else [str(place)]
        failures = []
        for file in files:
            try:
                if sys.platform == "win32":
                    return ctypes.WinDLL(ctypes.util.find_library(file) or file)  # which also searches PATH
                return ctypes.CDLL(file)
            except OSError as error:
                failures.append(str(error))
        raise InstrumentError(
            f"Cannot load {self.name} from {' or '.join(files)} ({'; '.join(failures)}). {self.source} "
            "If it is installed, give its path as `library` under [counter]."
        )


def with_udev_advice(problem: str) -> str:
    """Add, on Linux, the likeliest reason why a device that is plugged in does not open."""
    if sys.platform != "linux":
        return problem
    return (
        f"{problem} On Linux, also copy the udev rule that comes with the library to /etc/udev/rules.d, "
        "and plug the device in again."
    )


class LibraryTagger(RecoveringCounter):
    """A tagger whose tags labctl counts. Making one connects, so subclasses set their attributes first."""

    tick_ps = 1

    def __init__(self, name: str, wiring: Wiring, delays_ns: Mapping[int, float], clock: Clock) -> None:
        self.identity = Identity(name)
        self._name = name
        self._wiring = wiring
        self._clock = clock
        self.recover()
        self._counter = TagCounter(wiring, delays_ns, self.tick_ps)

    def __str__(self) -> str:
        return f"{self._name} {self.identity.serial}".strip()

    @abstractmethod
    def _connect(self) -> Identity:
        """Open the device and set it up."""

    @abstractmethod
    def _stream(self, seconds: float, take: Take) -> float:
        """Hand over the tags of a gate that opens no earlier than now, and return its length."""

    def count(self, seconds: float) -> Reading:
        """Count for the nearest gate time that the instrument has, starting no earlier than this call."""
        return self._counter.count(self, seconds)

    def stream(self, seconds: float, take: Take) -> float:
        """Hand one gate's tags to `take`, and return the gate time really used."""
        with self._exchange():
            return self._stream(seconds, take)

    def _reconnect(self) -> Identity:
        self._disconnect()
        try:
            return self._connect()
        except BaseException:
            self._disconnect()
            raise

"""Everything that a bench has open: one port per name, and a close that skips nothing."""

import sys
from collections.abc import Callable, Hashable, Mapping
from contextlib import ExitStack, suppress
from typing import Any, Self, TypeVar

from drivers.errors import InstrumentError, SettingsError
from drivers.link import Line, Link, SerialLink
from drivers.port import Port
from drivers.protocols import Clock

Shared = TypeVar("Shared")


def ask_at_terminal(question: str) -> str:
    """Ask on standard error, which keeps `--json` output clean, and return the line typed."""
    _drop_typeahead()
    print(question, end=" ", file=sys.stderr, flush=True)
    try:
        return input()  # a notebook can answer this, but has nothing on standard input
    except EOFError:
        raise InstrumentError(
            "A manual mount needs a person at the terminal, but the input has ended."
        ) from None


def _drop_typeahead() -> None:
    """Keep a second press of Enter from confirming a turn that nobody has made."""
    if not sys.stdin.isatty():
        return
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        with suppress(termios.error):  # a terminal that has gone shows as the end of input
            termios.tcflush(sys.stdin, termios.TCIFLUSH)


class Connections:
    """Opens ports for drivers, and closes them all on leaving a `with` block.

    `links` stands in for the ports of those names, which is how tests reach an emulator in memory.
    `ask` is the connection to the person who turns a manual mount.
    """

    def __init__(
        self,
        clock: Clock,
        links: Mapping[str, Link] | None = None,
        ask: Callable[[str], str] = ask_at_terminal,
    ) -> None:
        self.clock = clock
        self.ask = ask
        self._links = dict(links or {})
        self._ports: dict[str, Port] = {}
        self._shared: dict[Hashable, Any] = {}
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def port(self, name: str, line: Line | Link, *, device: str, address: str | None = None) -> Port:
        """Open a port for a kind of `device`. Devices of one kind with different addresses share it.

        `line` holds the settings of a serial port, or is a link of another kind, not yet open.
        """
        port = self._ports.get(name)
        if port is None or not port.addresses:
            link = self._links.get(name) or (SerialLink(name, line) if isinstance(line, Line) else line)
            link.open()
            self.on_close(link.close)
            port = self._ports[name] = Port(link, self.clock, name=name, device=device)
        elif port.device != device:
            raise SettingsError(
                f"Port {name} is given to both {port.device} and {device}. Correct one of them."
            )
        elif address is None:
            raise SettingsError(f"Port {name} is given twice, but each {device} needs a port of its own.")
        elif address in port.addresses:
            raise SettingsError(f"{port}: number {address} is given twice. Each mount needs its own.")
        port.addresses.add(address)
        return port

    def shared(self, key: Hashable, make: Callable[[], Shared]) -> Shared:
        """Return the one object kept under `key`, such as the state of a bus, making it at first use."""
        if key not in self._shared:
            self._shared[key] = make()
        value: Shared = self._shared[key]
        return value

    def on_close(self, close: Callable[[], object]) -> None:
        """Have something else closed along with the ports."""
        self._cleanup.callback(close)

    def close(self) -> None:
        """Close everything, newest first, even if some of it fails."""
        self._ports.clear()
        self._shared.clear()
        self._cleanup.close()

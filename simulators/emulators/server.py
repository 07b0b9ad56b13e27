"""Serve emulators in real time, on loopback TCP or (on POSIX) on ptys."""

import os
import select
import socket
import sys
import threading
from contextlib import suppress
from typing import Self

from drivers.errors import SettingsError
from simulators.emulators.base import Emulator

_LONGEST_WAIT_S = 0.02
_READ_SIZE = 4096


class _TcpOutlet:
    """The emulator's end of a port. Like a real one, it loses what nobody reads."""

    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._host: socket.socket | None = None
        self.name = f"socket://127.0.0.1:{self._listener.getsockname()[1]}"

    def descriptors(self) -> list[int]:
        # The host comes first, so that one who has left is seen to go before the next arrives.
        return [end.fileno() for end in (self._host, self._listener) if end]

    def read(self, descriptor: int) -> bytes:
        with suppress(OSError):
            if descriptor == self._listener.fileno():
                self._accept()
                return b""
            if self._host and (data := self._host.recv(_READ_SIZE)):
                return data
        self.hang_up()
        return b""

    def write(self, data: bytes) -> None:
        if self._host:
            with suppress(OSError):
                self._host.send(data)

    def hang_up(self) -> None:
        if self._host:
            self._host.close()
        self._host = None

    def close(self) -> None:
        self.hang_up()
        self._listener.close()

    def _accept(self) -> None:
        host, _ = self._listener.accept()
        if self._host:  # like a serial port, it serves one program at a time
            host.close()
            return
        host.setblocking(False)
        host.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._host = host


class _PtyOutlet:
    """The same on a pseudo-terminal."""

    name: str
    _device_end: int
    _host_end: int

    def __init__(self) -> None:
        if sys.platform == "win32":
            raise SettingsError(
                "Windows has no pseudo-terminals. Leave out --pty, and the emulators use local TCP ports."
            )
        import tty

        # The host's end stays open here too, so that the pty outlives each program that uses it.
        self._device_end, self._host_end = os.openpty()
        tty.setraw(self._host_end)
        os.set_blocking(self._device_end, False)
        self.name = os.ttyname(self._host_end)

    def descriptors(self) -> list[int]:
        return [self._device_end]

    def read(self, descriptor: int) -> bytes:
        with suppress(BlockingIOError):
            return os.read(descriptor, _READ_SIZE)
        return b""

    def write(self, data: bytes) -> None:
        with suppress(BlockingIOError):
            os.write(self._device_end, data)

    def hang_up(self) -> None:
        """Do nothing: an unplugged device on a pty just falls silent."""

    def close(self) -> None:
        os.close(self._device_end)
        os.close(self._host_end)


_Outlet = _TcpOutlet | _PtyOutlet


class EmulatorServer:
    """Serves emulators from one thread, so that they can share a simulated bench without locks.

    Use it in a `with` block. The emulators' clock must be real time.
    """

    def __init__(self, *, pty: bool = False) -> None:
        self._pty = pty
        self._served: list[tuple[Emulator, _Outlet]] = []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="emulators", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        for _emulator, outlet in self._served:
            outlet.close()

    def add(self, emulator: Emulator) -> str:
        """Serve an emulator, and return its port: `socket://127.0.0.1:PORT` or the path of a pty."""
        outlet = _PtyOutlet() if self._pty else _TcpOutlet()
        self._served.append((emulator, outlet))
        return outlet.name

    def _serve(self) -> None:
        while not self._stopping.is_set():
            served = list(self._served)
            if not served:
                self._stopping.wait(_LONGEST_WAIT_S)
                continue
            due_in_s = min(emulator.next_due_s() - emulator.clock.now_s() for emulator, _ in served)
            watched = [descriptor for _, outlet in served for descriptor in outlet.descriptors()]
            ready, _, _ = select.select(watched, [], [], min(max(due_in_s, 0.0), _LONGEST_WAIT_S))
            for emulator, outlet in served:
                _exchange(emulator, outlet, ready)


def _exchange(emulator: Emulator, outlet: _Outlet, ready: list[int]) -> None:
    # One descriptor a turn: a host's last bytes and its leaving are both seen before a newcomer is.
    descriptor = next((each for each in outlet.descriptors() if each in ready), None)
    if descriptor is not None and (data := outlet.read(descriptor)):
        emulator.receive(data)
    for reply in emulator.replies():
        outlet.write(reply)
    if not emulator.plugged_in:
        outlet.hang_up()

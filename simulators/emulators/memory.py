"""A link straight into an emulator. On a virtual clock, a driver's waits then take no real time."""

from drivers.errors import InstrumentError, TransientError
from simulators.emulators.base import Emulator

# Rounding must not leave a virtual clock stuck just short of a deadline.
_SHORTEST_WAIT_S = 1e-6


class MemoryLink:
    """Give it to `Connections(clock, links={port_name: MemoryLink(emulator)})`."""

    def __init__(self, emulator: Emulator) -> None:
        self._emulator = emulator
        self.is_open = False

    def open(self) -> None:
        """Connect, unless the emulator is unplugged. What it sent to a closed port is lost."""
        self._emulator.replies()
        if not self._emulator.plugged_in:
            raise InstrumentError("The emulated device is unplugged.")
        self.is_open = True

    def write(self, data: bytes) -> None:
        """Hand the bytes to the emulator."""
        self._check()
        self._emulator.receive(data)

    def read(self, timeout_s: float) -> bytes:
        """Return the replies that are due, letting time pass until the next if there are none."""
        self._check()
        emulator = self._emulator
        replies = emulator.replies()
        if not replies and timeout_s > 0:
            wait_s = min(timeout_s, emulator.next_due_s() - emulator.clock.now_s())
            emulator.clock.sleep(max(wait_s, _SHORTEST_WAIT_S))
            replies = emulator.replies()
        self._check()
        return b"".join(replies)

    def close(self) -> None:
        """Disconnect."""
        self.is_open = False

    def _check(self) -> None:
        self.is_open &= self._emulator.plugged_in
        if not self.is_open:
            raise TransientError("Lost the link to the emulated device.")

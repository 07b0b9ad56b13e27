"""Fixed dialogues: a device that follows a script, and a host that does."""

from collections import deque

from drivers.registry import Connections, mount_driver
from simulators.clock import VirtualClock
from simulators.emulators.base import Emulator
from simulators.emulators.memory import MemoryLink


class Script(Emulator):
    """Expects exactly these requests in order, apart from `ignored` ones, and gives these replies."""

    def __init__(self, *dialogue, ignored=None):
        super().__init__(VirtualClock())
        self.remaining = deque(dialogue)
        self._ignored = ignored
        self._heard = b""

    def handle(self, data):
        if data == self._ignored:
            return
        assert self.remaining, f"unexpected {data!r}"
        request, reply = self.remaining[0]
        self._heard += data
        assert request.startswith(self._heard)
        if self._heard == request:
            self._heard = b""
            self.remaining.popleft()
            self.send(reply, 0.01)


def open_mount(name, device, /, **keys):
    """Open a driver on a script or an emulator."""
    driver = mount_driver(name)
    connections = Connections(device.clock, {"COM3": MemoryLink(device)})
    return driver.open(driver.settings(port="COM3", **keys), connections)


def exchange(emulator, request, wait_s=0.05):
    """Send bytes to an emulator, and return what it says within a time."""
    emulator.receive(request)
    heard = b""
    end_s = emulator.clock.now_s() + wait_s
    while emulator.clock.now_s() < end_s:
        emulator.clock.sleep(min(end_s, emulator.next_due_s()) - emulator.clock.now_s() + 1e-9)
        heard += b"".join(emulator.replies())
    return heard

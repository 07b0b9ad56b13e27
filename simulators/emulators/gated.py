"""A text instrument that acts on nothing else while its gate is open."""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable

from drivers.protocols import Clock
from simulators.emulators.base import LineEmulator


class GatedEmulator(LineEmulator):
    """Obeys commands in order. Those that come during a measurement wait for its end."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._waiting: deque[str] = deque()
        self._measuring = False

    @abstractmethod
    def obey(self, command: str) -> None:
        """Act on one command."""

    def handle_line(self, line: str) -> None:
        """Queue the commands of a line, which semicolons part."""
        self._waiting.extend(command for part in line.split(";") if (command := part.strip()))
        self._work()

    def measure(self, seconds: float, finish: Callable[[float], object]) -> None:
        """Be busy for that long, then call `finish` with the time at which the gate opened."""
        start_s = self.now_s()
        self._measuring = True

        def close_gate() -> None:
            finish(start_s)
            self._measuring = False
            self._work()

        self.after(seconds, close_gate)

    def _work(self) -> None:
        while self._waiting and not self._measuring:
            self.obey(self._waiting.popleft())

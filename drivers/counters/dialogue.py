"""Commands and one-line replies in ASCII, with the checks that stand in for a checksum."""

import re

from drivers.errors import TransientError
from drivers.port import Port, take_until

REPLY_TIMEOUT_S = 2.0
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(E[+-]?\d{1,3})?|[+-]?INF(INITY)?|NAN", re.IGNORECASE)


class Dialogue:
    """A text conversation over a port."""

    def __init__(self, port: Port, *, command_end: bytes, reply_end: bytes) -> None:
        self._port = port
        self._command_end = command_end
        self._reply_end = reply_end

    def tell(self, *commands: str) -> None:
        """Send commands that have no reply."""
        for command in commands:
            self._port.write(command.encode("ascii") + self._command_end)

    def ask(self, query: str, busy_s: float = 0.0) -> str:
        """Return the whole reply to a query that keeps the device busy for `busy_s`."""
        self.tell(query)
        line = self._port.read_until(self._reply_end, busy_s + REPLY_TIMEOUT_S, f"the reply to {query}")
        if not line.isascii():
            raise self.unexpected(query, line, "text")
        return line.decode().strip()

    def ask_twice(self, query: str) -> str:
        """Return a reply that came twice alike, which a corrupted digit would not."""
        reply = self.ask(query)
        self.confirm(query, reply)
        return reply

    def confirm(self, query: str, earlier: str) -> None:
        """Check that a query repeats an earlier reply."""
        if (reply := self.ask(query)) != earlier:
            raise self.unexpected(query, reply, f"{earlier!r} again")

    def number(self, query: str, reply: str) -> float:
        """Read a reply as one number."""
        if not _NUMBER.fullmatch(reply):
            raise self.unexpected(query, reply, "a number")
        return float(reply)

    def expect(self, query: str, value: float, tolerance: float = 0.0) -> float:
        """Read a setting back and return it, since a device that refuses one silently keeps the old value."""
        reply = self.ask(query)
        if not abs((found := self.number(query, reply)) - value) <= tolerance:
            raise self.unexpected(query, reply, f"{value:g}")
        return found

    def synchronise(self, query: str, answer: re.Pattern[str], expected: str) -> str:
        """Skip late replies until `query` gets its unmistakable `answer`, and return that line."""
        port = self._port
        self._drain()
        self.tell(query)
        deadline_s = port.clock.now_s() + REPLY_TIMEOUT_S
        last = b""
        while (left_s := deadline_s - port.clock.now_s()) > 0:
            line = port.poll(lambda buffer: take_until(buffer, self._reply_end), left_s)
            if line is None:
                break
            if line.isascii() and answer.search(line.decode().strip()):
                self._drain()  # an earlier attempt may be answered too
                return line.decode().strip()
            last = line
        if last := port.discard() or last:
            raise self.unexpected(query, last, expected)
        raise TransientError(
            f"{port}: no answer to {query} in {REPLY_TIMEOUT_S:g} s. "
            "Check the power, the cable and that this is the right port."
        )

    def unexpected(self, query: str, reply: str | bytes, expected: str) -> TransientError:
        """Make the error for a reply that is not what was expected."""
        return TransientError(
            f"{self._port}: {query} was answered by {reply[:80]!r}, not by {expected}. "
            "Check the cable and that this is the right device."
        )

    def _drain(self) -> None:
        self._port.drain()

"""A link with a buffer and a clock: whole frames, deadlines, draining and reopening."""

import operator
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

from drivers.errors import InstrumentError, TransientError
from drivers.link import Link
from drivers.protocols import Clock

Frame = TypeVar("Frame")
Value = TypeVar("Value")

# On Linux and macOS a second program can open a port that is in use, and then takes some of the replies.
SILENCE_ADVICE = (
    "Check the power and the cable, that this is the right port, and that no other program is using it"
)
NOISE_ADVICE = "Check the cable, and that no other program is using the port"

_LINE = re.compile(rb"\s*(\S[^\r\n]*)[\r\n]+")
_DRAIN_TIMEOUT_S = 3.0
_REOPEN_TIMEOUT_S = 10.0
_REOPEN_PAUSE_S = 0.25
_ATTEMPTS = 3
_MOST_READINGS = 6


class Port:
    """What a serial driver talks to. Several devices on one bus hold the same port."""

    def __init__(self, link: Link, clock: Clock, *, name: str, device: str) -> None:
        self.clock = clock
        self.name = name
        self.device = device
        self.addresses: set[str | None] = set()
        """Who holds the port; `None` is a device that has it to itself."""
        self.reopenings = 0
        """How often the link was lost and reopened. The device may have restarted each time."""
        self._link = link
        self._buffer = bytearray()
        self._lost = False

    def __str__(self) -> str:
        return f"{self.device} on {self.name}"

    def write(self, data: bytes) -> None:
        """Send the bytes."""
        try:
            self._link.write(data)
        except TransientError:
            self._lost = True
            raise

    def poll(self, take: Callable[[bytearray], Frame | None], timeout_s: float) -> Frame | None:
        """Return the next frame, or `None` if there is none in time.

        `take` removes one whole frame from the front of the buffer and returns it, or returns `None`.
        """
        deadline_s = self.clock.now_s() + timeout_s
        expired = False
        while (frame := take(self._buffer)) is None and not expired:
            # One more read after the deadline, so that a busy computer does not blame the device.
            left_s = deadline_s - self.clock.now_s()
            expired = left_s <= 0
            self._buffer += self._read(left_s)
        return frame

    def read_frame(self, take: Callable[[bytearray], Frame | None], timeout_s: float, what: str) -> Frame:
        """Return the next frame, or raise `TransientError` naming `what` was awaited."""
        frame = self.poll(take, timeout_s)
        if frame is None:
            got = f"only {bytes(self._buffer[:60])!r}" if self._buffer else "nothing"
            raise TransientError(
                f"{self}: waited {timeout_s:.3g} s for {what} and got {got}. {SILENCE_ADVICE}."
            )
        return frame

    def read_until(self, terminator: bytes, timeout_s: float, what: str) -> bytes:
        """Return the bytes before the next terminator, which is dropped."""
        return self.read_frame(lambda buffer: take_until(buffer, terminator), timeout_s, what)

    def read_exactly(self, size: int, timeout_s: float, what: str) -> bytes:
        """Return the next `size` bytes."""
        return self.read_frame(lambda buffer: take_exactly(buffer, size), timeout_s, what)

    def discard(self) -> bytes:
        """Drop and return what has already arrived, without waiting."""
        dropped = bytes(self._buffer) + self._read(0.0)
        self._buffer.clear()
        return dropped

    def drain(self, quiet_s: float = 0.05) -> bytes:
        """Drop and return input until none has come for `quiet_s`, which also empties a USB adapter."""
        deadline_s = self.clock.now_s() + quiet_s + _DRAIN_TIMEOUT_S
        dropped = bytearray(self.discard())
        while more := self.poll(lambda buffer: take_exactly(buffer, len(buffer)) or None, quiet_s):
            dropped += more
            if self.clock.now_s() > deadline_s:
                raise TransientError(
                    f"{self}: it keeps sending ({bytes(dropped[-30:])!r}). Check that this is the right port."
                )
        return bytes(dropped)

    def restore(self) -> bool:
        """Reopen the link if it was lost, and say whether it was: the device may then have restarted."""
        with suppress(TransientError):
            self._buffer += self._read(0.0)  # notices a loss that no exchange has met yet
        if not self._lost:
            return False
        self._link.close()
        self._buffer.clear()
        deadline_s = self.clock.now_s() + _REOPEN_TIMEOUT_S
        while self._lost:
            self.clock.sleep(_REOPEN_PAUSE_S)
            try:
                self._link.open()
                self._link.read(0.0)
                self._lost = False
            except InstrumentError as error:
                self._link.close()
                if self.clock.now_s() > deadline_s:
                    raise TransientError(f"{self}: the link has not come back. {error}") from error
        self.reopenings += 1
        return True

    def persist(self, action: Callable[[], Value], pause_s: float = 0.0) -> Value:
        """Try something a few times, reopening a lost link in between."""
        for _ in range(_ATTEMPTS - 1):
            with suppress(TransientError):
                return action()
            self.clock.sleep(pause_s)
            self.restore()
        return action()

    def close(self, address: str | None = None) -> None:
        """Let go of the port, which closes when its last holder has. Safe to call twice."""
        self.addresses.discard(address)
        if not self.addresses:
            self._link.close()

    def _read(self, timeout_s: float) -> bytes:
        try:
            return self._link.read(timeout_s)
        except TransientError:
            self._lost = True
            raise


def confirmed(
    name: str,
    read: Callable[[], Value],
    seen: Iterable[Value] = (),
    agree: Callable[[Value, Value], bool] = operator.eq,
) -> Value:
    """Read until a value comes twice. With no checksum, nothing else reveals a corrupted digit."""
    values = list(seen)
    while len(values) < _MOST_READINGS:
        value = read()
        if any(agree(value, earlier) for earlier in values):
            return value
        values.append(value)
    raise TransientError(
        f"{name}: no two readings agree ({values}). Make sure that it is at rest. {NOISE_ADVICE}."
    )


def take_until(buffer: bytearray, terminator: bytes) -> bytes | None:
    """Remove a terminated frame from the buffer and return it without its terminator."""
    end = buffer.find(terminator)
    if end < 0:
        return None
    frame = bytes(buffer[:end])
    del buffer[: end + len(terminator)]
    return frame


def take_line(buffer: bytearray) -> str | None:
    """Remove the first line that is not blank and return it stripped, whether CR, LF or both end it."""
    found = _LINE.match(bytes(buffer))
    if found is None:
        return None
    del buffer[: found.end()]
    return found[1].strip().decode("latin-1")


def take_exactly(buffer: bytearray, size: int) -> bytes | None:
    """Remove `size` bytes from the buffer and return them, if it holds that many."""
    if len(buffer) < size:
        return None
    frame = bytes(buffer[:size])
    del buffer[:size]
    return frame

"""Time that passes only when something waits, so that hours of lab time take milliseconds."""

import time


class VirtualClock:
    """A clock that jumps forward instead of sleeping."""

    __slots__ = ("_now_s", "paced")

    def __init__(self) -> None:
        self._now_s = 0.0
        self.paced = False
        """Whether it really waits too. The times that it gives are the same either way."""

    def now_s(self) -> float:
        """Return the seconds slept so far."""
        return self._now_s

    def sleep(self, seconds: float) -> None:
        """Advance the time, if the step is positive."""
        if seconds > 0.0:
            self._now_s += seconds
            if self.paced:
                time.sleep(seconds)

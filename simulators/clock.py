"""Time that passes only when something waits, so that hours of lab time take milliseconds."""


class VirtualClock:
    """A clock that jumps forward instead of sleeping."""

    __slots__ = ("_now_s",)

    def __init__(self) -> None:
        self._now_s = 0.0

    def now_s(self) -> float:
        """Return the seconds slept so far."""
        return self._now_s

    def sleep(self, seconds: float) -> None:
        """Advance the time, if the step is positive."""
        if seconds > 0.0:
            self._now_s += seconds

"""Time that passes only when something waits, so that hours of lab time take milliseconds."""

import time


class VirtualClock:
    """A clock that jumps forward instead of sleeping."""

    __slots__ = ("_now_s", "_paced_from_s", "_real_pace_s")

    def __init__(self) -> None:
        self._now_s = self._paced_from_s = self._real_pace_s = 0.0

    def keep_real_pace(self, seconds: float) -> None:
        """Really wait from now on, for that long. All later time passes ever faster, in as long again.

        The times that the clock gives are the same either way.
        """
        self._paced_from_s, self._real_pace_s = self._now_s, seconds

    def now_s(self) -> float:
        """Return the seconds slept so far."""
        return self._now_s

    def sleep(self, seconds: float) -> None:
        """Advance the time, if the step is positive."""
        if seconds > 0.0:
            if self._real_pace_s:
                began = (self._now_s - self._paced_from_s) / self._real_pace_s
                ended = began + seconds / self._real_pace_s
                time.sleep(seconds / (max(began, 1.0) * max(ended, 1.0)))
            self._now_s += seconds

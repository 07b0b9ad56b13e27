"""Hold back Ctrl-C and termination until the trial in progress is in the journal."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# SIGBREAK is Ctrl-Break on Windows; SIGHUP is a closed terminal elsewhere.
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP") if hasattr(signal, name)
]


class StopRequest:
    """Whether the user has asked to stop."""

    requested = False


@contextmanager
def deferred_interrupts() -> Iterator[StopRequest]:
    """Turn the first signal into a request; a second one raises `KeyboardInterrupt` at once."""
    stop = StopRequest()

    def handle(*_: object) -> None:
        if stop.requested:
            raise KeyboardInterrupt
        stop.requested = True

    can_handle = threading.current_thread() is threading.main_thread()
    # nohup ignores SIGHUP so that a run outlives its terminal.
    wanted = [each for each in _SIGNALS if each.name != "SIGHUP" or signal.getsignal(each) != signal.SIG_IGN]
    before = {each: signal.signal(each, handle) for each in wanted if can_handle}
    try:
        yield stop
    finally:
        for each, handler in before.items():
            signal.signal(each, handler or signal.SIG_DFL)

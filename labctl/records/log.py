"""`log.jsonl`: what happened in a run besides its trials."""

import json
import logging
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

from drivers.errors import TransientError


class Log:
    """Appends events to a file, if it has one, and passes each event's `message` on to `notify`."""

    def __init__(self, path: Path | None = None, notify: Callable[[str], None] | None = None) -> None:
        self._path, self._notify = path, notify

    def info(self, event: str, **details: object) -> None:
        """Note something that is as it should be."""
        self._write("info", event, details)

    def warning(self, event: str, **details: object) -> None:
        """Note a fault or a doubt."""
        self._write("warning", event, details)

    def exception(self, event: str) -> None:
        """Note the error that is being handled, with its traceback."""
        self._write("error", event, {"exception": traceback.format_exc().rstrip()})

    def _write(self, level: str, event: str, details: dict[str, object]) -> None:
        if self._notify and "message" in details:
            self._notify(str(details["message"]))
        if self._path:
            timestamp = datetime.now(UTC).isoformat().replace("+00:00", "Z")
            line = json.dumps(
                details | {"event": event, "level": level, "timestamp": timestamp}, default=repr
            )
            # Only the journal is worth stopping a run for.
            with suppress(OSError), self._path.open("a", encoding="utf-8", newline="\n") as file:
                print(line, file=file)


@contextmanager
def driver_events(log: Log) -> Iterator[None]:
    """Also record the faults that drivers fix by themselves, which they tell to the standard `logging`."""

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            log.info("driver", detail=record.getMessage())

    # Not simply "drivers": the package has another name where a lab's own module hides it.
    logger, handler = logging.getLogger(TransientError.__module__.rpartition(".")[0]), Forward()
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)

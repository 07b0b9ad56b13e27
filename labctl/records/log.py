"""`log.jsonl`: what happened in a run besides its trials, as structlog events."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import cast

import structlog
from structlog.typing import EventDict, FilteringBoundLogger, Processor, WrappedLogger

from drivers.errors import TransientError

Log = FilteringBoundLogger


def make_log(path: Path | None = None, notify: Callable[[str], None] | None = None) -> Log:
    """Return a logger that appends to a file, and passes each event's `message` on to `notify`."""
    render = structlog.processors.JSONRenderer()

    def deliver(logger: WrappedLogger, method: str, event: EventDict) -> EventDict:
        if notify and "message" in event:
            notify(event["message"])
        if path:
            # Only the journal is worth stopping a run for.
            with suppress(OSError), path.open("a", encoding="utf-8", newline="\n") as file:
                print(render(logger, method, event), file=file)
        raise structlog.DropEvent

    processors: list[Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
        deliver,
    ]
    level = structlog.make_filtering_bound_logger(0)
    return cast(Log, structlog.wrap_logger(structlog.ReturnLogger(), processors, level).bind())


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

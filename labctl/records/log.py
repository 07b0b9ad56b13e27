"""`log.jsonl`: what happened in a run besides its trials."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeAlias

import structlog
from structlog.typing import EventDict, FilteringBoundLogger

from drivers.errors import TransientError
from labctl.records.folder import RunFolder

Log: TypeAlias = FilteringBoundLogger


def open_log(folder: RunFolder | None = None, notify: Callable[[str], None] | None = None) -> Log:
    """Return a logger that writes to a run's folder, and passes each event's `message` on to `notify`."""

    def tell_user(_: object, __: str, event: EventDict) -> EventDict:
        if notify and "message" in event:
            notify(event["message"])
        return event

    processors: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        structlog.processors.format_exc_info,
        tell_user,
        structlog.processors.JSONRenderer(),
    ]
    context = {"run": folder.path.absolute().name if folder else None, "trial": 0}
    kind = structlog.make_filtering_bound_logger(logging.INFO)
    log: Log = structlog.wrap_logger(_LogFile(folder), processors, kind, dict).bind(**context)
    return log


def bind_trial(log: Log, trial: int) -> None:
    """Give all later events the number of the journal's latest trial, whoever holds the logger."""
    structlog.get_context(log)["trial"] = trial


class _LogFile:
    """Opens the file for each event, so that an editor may replace it."""

    def __init__(self, folder: RunFolder | None) -> None:
        self._folder = folder

    def _append(self, line: str) -> None:
        if self._folder:
            # Only the journal is worth stopping a run for.
            with suppress(OSError), self._folder.log_path.open("ab") as file:
                file.write(f"{line}\n".encode())

    info = warning = error = _append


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

"""How far a study has come, on standard error."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from labctl.base.formatting import duration

_LINE_PERIOD_S = 10.0


@contextmanager
def progress_display(title: str, done: float, *, wanted: bool) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. It moves a bar, or off a terminal prints a line."""
    console = Console(stderr=True, force_jupyter=False, markup=False, highlight=False)
    first: tuple[float, float] | None = None  # time and share after the workers have started
    line_s = time.monotonic()

    def print_line(share: float) -> None:
        nonlocal first, line_s
        now_s = time.monotonic()
        if first is None:
            first, line_s = (now_s, share), now_s
        elif wanted and now_s - line_s > _LINE_PERIOD_S and share < 1:
            line_s = now_s
            left_s = (now_s - first[0]) * (1 - share) / (share - first[1])
            console.print(f"{title}: {share:.0%}, about {duration(round(left_s))} left")

    if not (wanted and console.is_terminal):
        yield print_line
        return
    with Progress(console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=1.0, completed=done)  # type: ignore[arg-type]
        yield lambda share: bar.update(task, completed=share)

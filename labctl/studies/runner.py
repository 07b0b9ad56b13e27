"""Run cases to their end, from wherever a folder says that they stopped."""

import heapq
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from rich.console import Console
from rich.progress import Progress

from labctl.base.errors import InputError
from labctl.base.formatting import duration
from labctl.studies.batch import Batch, run_batch
from labctl.studies.case import Case
from labctl.studies.folder import StudyFolder
from labctl.studies.tally import Tally
from labctl.studies.workers import Workers, open_workers

_LINE_PERIOD_S = 10.0

_SAVE_PERIOD_S = 2.0


def rehearse(cases: Sequence[Case]) -> None:
    """Do one short run of each design: it compiles here and not in every worker, or is refused at once."""
    for label, case in {case.contender.label: case for case in cases}.items():
        try:
            run_batch(Batch(replace(case, photons=case.photons[:1]), 0, 1))
        except InputError as error:
            raise InputError(f"--design {label}: {error}") from error.__cause__


class Runner(ExitStack):
    """Keeps the tallies of a study, and its workers once there is something for them to do."""

    def __init__(
        self, folder: StudyFolder | None, workers: int | None, scheduler: str | None, progress: bool
    ) -> None:
        super().__init__()
        self._folder, self._progress = folder, progress
        self._opener = open_workers(workers, scheduler)
        self._workers: Workers | None = None
        self._tallies = folder.read_tallies() if folder else {}

    def run(self, cases: Sequence[Case], title: str = "Simulating") -> list[Tally]:
        """Return the tally of each case."""
        total = sum(case.runs * case.work_per_run for case in cases)
        done = sum(self._tally(case).runs * case.work_per_run for case in cases)
        if done < total:
            self._workers = self._workers or self.enter_context(self._opener)
            # The cases advance together, which makes the time left predictable.
            batches = heapq.merge(
                *map(self._batches, cases), key=lambda each: each.first_run / each.case.runs
            )
            saved_s = time.monotonic()
            try:
                with _progress_display(title, done / total, wanted=self._progress) as show:
                    for batch, tally in self._workers(batches):
                        self._tallies[batch.case.key] = self._tally(batch.case) + tally
                        done += batch.runs * batch.case.work_per_run
                        show(done / total)
                        if time.monotonic() - saved_s > _SAVE_PERIOD_S:
                            self._save()
                            saved_s = time.monotonic()
            finally:
                self._save()
        return [self._tally(case) for case in cases]

    def _tally(self, case: Case) -> Tally:
        return self._tallies.get(case.key, Tally())

    def _batches(self, case: Case) -> Iterator[Batch]:
        starts = range(self._tally(case).runs, case.runs, case.batch_runs)
        return (Batch(case, first, min(case.batch_runs, case.runs - first)) for first in starts)

    def _save(self) -> None:
        if self._folder:
            self._folder.write_tallies(self._tallies)


@contextmanager
def _progress_display(title: str, done: float, *, wanted: bool) -> Iterator[Callable[[float], None]]:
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

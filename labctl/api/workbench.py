"""What `Lab` is built on: a bench that stays open, on which any experiment can be run."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, TypedDict

import numpy as np

from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from labctl.api.watching import ShowProgress, make_watcher
from labctl.base.errors import InputError
from labctl.base.states import StateLike
from labctl.bench.file import BenchSource, built_in_bench, load_bench
from labctl.bench.model import BenchModel
from labctl.experiments import find_experiment
from labctl.lab import session
from labctl.lab.apparatus import Apparatus
from labctl.lab.experiment import AnyExperiment
from labctl.lab.interrupts import deferred_interrupts
from labctl.lab.open_bench import OpenBench
from labctl.lab.planning import bench_header, new_seed, plan
from labctl.records.header import Header
from labctl.records.log import open_log
from labctl.records.options import Options

PathLike = str | os.PathLike[str]


class RunKeywords(TypedDict, total=False):
    """What every experiment takes, besides its own options."""

    out: PathLike | None
    label: str | None
    note: str | None
    seed: int | None
    state: StateLike | None
    progress: ShowProgress | None
    watch: bool


class Workbench:
    """Opens and homes its instruments once: on entering a `with` block, or else when first used."""

    def __init__(
        self,
        bench: BenchSource | None = None,
        *,
        dry_run: bool = False,
        seed: int | None = None,
        state: StateLike | None = None,
        progress: ShowProgress = True,
    ) -> None:
        self.bench = built_in_bench() if bench is None else load_bench(bench)
        self.dry_run = dry_run or bench is None
        self._seed = Options.checked(seed=new_seed() if seed is None else seed).seed
        self._state, self._progress = state, progress
        self._seeds = _seeds_from(self._seed)
        self._calibration: Calibration | None = None
        self._open_bench = OpenBench()

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in use: the latest that was made here, or else the bench file's."""
        if self._calibration is None and self.bench.calibration:
            try:
                self._calibration = load_calibration(self.bench.calibration)
            except CalibrationError as error:
                raise InputError(str(error)) from None
        return self._calibration

    def open(self) -> Self:
        """Open the instruments and home the mounts, unless that has been done."""
        with self._apparatus():
            return self

    def close(self) -> None:
        """Stop the mounts and release the ports. Any later call opens them again."""
        self._open_bench.close()

    def __enter__(self) -> Self:
        try:
            if blind_spot := self._model().blind_spot:
                make_watcher(self._progress, watch=False).notice(blind_spot)
            return self.open()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_: object) -> None:
        self.close()

    def measure(
        self,
        experiment: str | AnyExperiment,
        *,
        out: PathLike | None = None,
        seed: int | None = None,
        state: StateLike | None = None,
        progress: ShowProgress | None = None,
        watch: bool = False,
        recorded: bool = True,
        **options: Any,
    ) -> Any:
        """Run an experiment, and return its result. A dry run that is not `recorded` leaves no folder."""
        if "calibration" in options:
            raise InputError('A run takes its calibration from the bench. Add calibration = "FILE" there.')
        experiment = find_experiment(experiment) if isinstance(experiment, str) else experiment
        watcher = make_watcher(self._progress if progress is None else progress, watch)
        header = plan(
            experiment,
            self.bench,
            dry_run=self.dry_run,
            state=self._state if state is None else state,
            calibration=self.calibration if experiment.uses_calibration else None,
            seed=next(self._seeds) if seed is None else seed,
            simulation_seed=self._seed,
            **options,
        )
        with self._open_bench.in_use() as bench:
            if recorded or not self.dry_run:
                return session.start(experiment, header, out, bench=bench, watcher=watcher)
            return session.in_memory(experiment, header, bench=bench, watcher=watcher)

    def _header(self) -> Header:
        # A calibration that cannot be read must not keep a lab from making a new one.
        calibration = self.calibration if self.dry_run else None
        options = Options(seed=self._seed)
        return bench_header(self.bench, calibration, options, self.dry_run, self._state, self._seed)

    def _model(self, calibrated: bool = False) -> BenchModel:
        return BenchModel(self.bench, self.calibration if calibrated else None)

    @contextmanager
    def _apparatus(self) -> Iterator[Apparatus]:
        """Yield the instruments for a single move or count. Ctrl-C ends it at once, and stops the mounts."""
        log = open_log(notify=make_watcher(self._progress, watch=False).notice)
        with self._open_bench.in_use() as bench, deferred_interrupts() as stop, stop.at_once():
            instruments = bench.instruments(self._header())
            try:
                yield Apparatus(instruments, self.bench, log, stop)
            except BaseException:
                stop.wind_up()
                instruments.stop_mounts()
                raise


def _seeds_from(first: int) -> Iterator[int]:
    """Yield the seed of each run. The first is the bench's own, so that one run repeats like a command."""
    yield first
    rng = np.random.default_rng([first, 2])
    while True:
        yield int(rng.integers(2**31))

"""`labctl.Lab`: an open bench, for scripts and notebooks."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Self, Unpack

import numpy as np

from calibration.errors import CalibrationError
from calibration.file import Calibration, load_calibration
from drivers.protocols import Reading
from labctl.analysis.measurement import Measurement
from labctl.api.jobs import attach_jobs
from labctl.api.resuming import NewLimits, continue_run
from labctl.api.sweeping import plan_sweep
from labctl.api.watching import ShowProgress, make_watcher
from labctl.base.display import Displayed
from labctl.base.errors import InputError
from labctl.base.options import PathLike
from labctl.base.states import StateLike
from labctl.bench.file import BenchSource, built_in_bench, load_bench
from labctl.bench.instruments import mounts_by_role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import Setting, setting_readings
from labctl.bench.preparation import PreparationModel
from labctl.designs.protocol import Design
from labctl.experiments import find_experiment
from labctl.lab import session
from labctl.lab.apparatus import Apparatus
from labctl.lab.experiment import AnyExperiment
from labctl.lab.interrupts import deferred_interrupts
from labctl.lab.open_bench import OpenBench
from labctl.lab.planning import bench_header, new_seed, plan
from labctl.lab.single_steps import Position, count_for, position_of
from labctl.records.header import Header
from labctl.records.log import open_log
from labctl.records.options import Options

if TYPE_CHECKING:
    from labctl.analysis.bell import BellResult
    from labctl.analysis.delays.result import Delays
    from labctl.analysis.optics.result import CalibrationResult
    from labctl.analysis.process import ProcessResult
    from labctl.analysis.rates import RatesResult
    from labctl.analysis.result import Result
    from labctl.analysis.scan_run import ScanRunResult
    from labctl.analysis.sweep import SweepResult
    from labctl.api.jobs import typed_method
    from labctl.experiments.bell import BellOptions
    from labctl.experiments.calibration_sweep.job import CalibrateOptions
    from labctl.experiments.certify.options import CertifyOptions
    from labctl.experiments.certify.result import CertifyResult
    from labctl.experiments.compensate.options import CompensateOptions
    from labctl.experiments.compensate.result import CompensateResult
    from labctl.experiments.delays import DelaysOptions
    from labctl.experiments.monitor import MonitorOptions
    from labctl.experiments.process.options import ProcessOptions
    from labctl.experiments.scan import ScanOptions
    from labctl.experiments.tomography.options import TomographyOptions
    from labctl.experiments.track.options import TrackOptions
    from labctl.experiments.track.result import TrackResult


class Lab:
    """A bench that is opened and homed once, and then moves, counts, calibrates and measures many times.

    `bench` is a bench file or a dictionary of its shape. With `dry_run`, or with no bench, it is simulated,
    and `state` is the simulated source. `progress` is True for a live display, False for none, None for a
    display of only those runs that go on until Ctrl-C, or a function that is called with each `Progress`.

    Each command that measures is a method of the same name. Ctrl-C during one saves its result, and then
    raises `KeyboardInterrupt`, so that a loop over samples ends too. A measurement that fails raises
    `RunError`. Both have the attribute `result`.
    """

    if TYPE_CHECKING:  # a job works without its line here, but editors then cannot see it
        run = typed_method(TomographyOptions, Result)
        track = typed_method(TrackOptions, TrackResult)
        process = typed_method(ProcessOptions, ProcessResult)
        compensate = typed_method(CompensateOptions, CompensateResult)
        monitor = typed_method(MonitorOptions, RatesResult)
        scan = typed_method(ScanOptions, ScanRunResult)
        bell = typed_method(BellOptions, BellResult)
        certify = typed_method(CertifyOptions, CertifyResult)
        delays = typed_method(DelaysOptions, Delays)
        calibrate = typed_method(CalibrateOptions, CalibrationResult)

    def __init__(
        self,
        bench: BenchSource | None = None,
        *,
        dry_run: bool = False,
        seed: int | None = None,
        state: StateLike | None = None,
        progress: ShowProgress | None = True,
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

    @calibration.setter
    def calibration(self, calibration: Calibration | None) -> None:
        self._calibration = calibration

    @property
    def angles_deg(self) -> dict[str, float]:
        """What each mount reads now, by role."""
        return self._standing("deg")

    @property
    def volts(self) -> dict[str, float]:
        """The voltage on each cell and squeezer now, by role."""
        return self._standing("v")

    def _standing(self, unit: str) -> dict[str, float]:
        with self._apparatus() as apparatus:
            return {
                name: each for name, each in apparatus.known.items() if apparatus.controls[name].unit == unit
            }

    def open(self) -> Self:
        """Open the instruments and home the mounts, unless that has been done."""
        with self._apparatus():
            return self

    def close(self) -> None:
        """Stop the mounts and release the ports. Any later call opens them again."""
        self._open_bench.close()

    def __enter__(self) -> Self:
        try:
            if blind_spot := BenchModel(self.bench, None).blind_spot:
                self._notice(blind_spot)
            return self.open()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_: object) -> None:
        self.close()

    def move(self, setting: Setting | None = None, *, prepare: StateLike | float | None = None) -> Position:
        """Turn the mounts to a setting, such as "HD", 22.5 or {"arm1.hwp": 10.0}, and leave them there.

        `prepare` does what the method of that name does, in the same move.
        """
        model = BenchModel(self.bench, self.calibration)
        if setting is None and prepare is None:
            raise InputError("Give a setting such as H, or a state to prepare, as in --prepare D.")

        def readings(standing: Mapping[str, float]) -> dict[str, float]:
            preparing = {} if prepare is None else PreparationModel(model).angles_for(prepare, standing)
            if setting is None:
                return preparing
            return preparing | setting_readings(setting, model.bench, model.analysers, standing)

        readings(dict.fromkeys(mounts_by_role(self.bench), 0.0))  # any refusal comes before opening
        with self._apparatus() as apparatus:
            apparatus.move(readings(apparatus.commanded))
            return position_of(apparatus, model, self.dry_run)

    def prepare(self, state: StateLike | float) -> Position:
        """Turn the preparation's plates to make a state, such as "D". They stay there for later calls."""
        return self.move(prepare=state)

    def count(self, seconds: float | str = 1.0) -> Reading:
        """Count where the mounts stand. Nothing is recorded."""
        gate_s = Options.checked(seconds=seconds).seconds or 1.0
        with self._apparatus() as apparatus:
            return count_for(apparatus, gate_s)

    def measure(
        self,
        experiment: str | AnyExperiment,
        *,
        out: PathLike | None = None,
        progress: ShowProgress | None = None,
        watch: bool = False,
        recorded: bool = True,
        **options: Any,
    ) -> Any:
        """Run an experiment, and return its result. A dry run that is not `recorded` leaves no folder."""
        experiment = find_experiment(experiment) if isinstance(experiment, str) else experiment
        header = self._plan(experiment, **options)
        open_ended = header.options_as(experiment.options_model).open_ended
        watcher = make_watcher(self._shown(progress, open_ended), watch)
        with self._open_bench.in_use() as bench:
            if recorded or not self.dry_run:
                return session.start(experiment, header, out, bench=bench, watcher=watcher)
            return session.in_memory(experiment, header, bench=bench, watcher=watcher)

    def sweep(
        self,
        variables: Mapping[Any, Any],
        job: str,
        *,
        out: PathLike | None = None,
        progress: ShowProgress | None = None,
        watch: bool = False,
        **options: Any,
    ) -> "SweepResult":
        """Do a job at each point of a grid, as in ``lab.sweep({"pump_mw": [1, 5]}, "run", target="phi+")``.

        A key of `variables` is the name of one of the bench's variables or mounts, "prepare", a function of
        the value, or a QCoDeS parameter. The last one changes fastest. The other keywords are the job's.
        """
        from labctl.experiments.sweep.runner import SweepRunner

        experiment, header = plan_sweep(self, self._plan, variables, job, **options)
        watcher = make_watcher(self._shown(progress), watch)
        with self._open_bench.in_use() as bench:
            return SweepRunner(experiment, header, bench, watcher).start(out)

    def resume(
        self,
        run: PathLike,
        *,
        design: str | Design | None = None,
        variables: Iterable[Any] = (),
        progress: ShowProgress | None = None,
        watch: bool = False,
        **limits: Unpack[NewLimits],
    ) -> Any:
        """Continue a stopped or killed run or sweep of this bench, as `labctl.resume` does."""
        progress = self._shown(progress)
        with self._open_bench.in_use() as bench:
            result = continue_run(
                run, limits, self.bench, design, progress, watch, variables, bench, self.dry_run
            )
        self._calibration = getattr(result, "calibration", None) or self._calibration
        return result

    @staticmethod
    def result_of(source: Any) -> Any:
        """Return an earlier result, given that result, its measurement or anything that `load` reads."""
        from labctl.api.loading import load

        if isinstance(source, Measurement):
            return source.result
        return source if isinstance(source, Displayed) else load(source).result

    def _plan(
        self,
        experiment: AnyExperiment,
        seed: int | None = None,
        state: StateLike | None = None,
        **options: Any,
    ) -> Header:
        if "calibration" in options:
            raise InputError('A run takes its calibration from the bench. Add calibration = "FILE" there.')
        if "dry_run" in options:
            raise InputError("A Lab is real or simulated as a whole. Give dry_run= to Lab, and not to a job.")
        return plan(
            experiment,
            self.bench,
            dry_run=self.dry_run,
            state=self._state if state is None else state,
            calibration=self.calibration if experiment.uses_calibration else None,
            seed=next(self._seeds) if seed is None else seed,
            simulation_seed=self._seed,
            **options,
        )

    def _shown(self, progress: ShowProgress | None = None, by_default: bool = False) -> ShowProgress:
        """Return the first choice that was made: the job's, or the Lab's."""
        return next(each for each in (progress, self._progress, by_default) if each is not None)

    def _notice(self, message: str) -> None:
        make_watcher(self._shown(), watch=False).notice(message)

    def _header(self) -> Header:
        # A calibration that cannot be read must not keep a lab from making a new one.
        calibration = self.calibration if self.dry_run else None
        options = Options(seed=self._seed)
        return bench_header(self.bench, calibration, options, self.dry_run, self._state, self._seed)

    @contextmanager
    def _apparatus(self) -> Iterator[Apparatus]:
        """Yield the instruments for a single move or count. Ctrl-C ends it at once, and stops the mounts."""
        log = open_log(notify=self._notice)
        with self._open_bench.in_use() as bench, deferred_interrupts() as stop, stop.at_once():
            instruments = bench.instruments(self._header())
            try:
                yield Apparatus(instruments, self.bench, log, stop)
            except BaseException:
                stop.wind_up()
                instruments.stop_mounts()
                raise


attach_jobs(Lab)


def move(
    bench: BenchSource,
    setting: Setting | None = None,
    *,
    prepare: StateLike | float | None = None,
    dry_run: bool = False,
) -> Position:
    """Turn the mounts to a setting, or prepare a state, and leave them there, as `Lab.move` does."""
    with closing(Lab(bench, dry_run=dry_run, progress=False)) as lab:
        return lab.move(setting, prepare=prepare)


def sweep(
    bench: BenchSource | None,
    variables: Mapping[Any, Any],
    job: str,
    *,
    dry_run: bool = False,
    **options: Any,
) -> "SweepResult":
    """Do a job at each point of a grid of variables, as `Lab.sweep` does."""
    with closing(Lab(bench, dry_run=dry_run, seed=options.get("seed"), progress=None)) as lab:
        return lab.sweep(variables, job, **options)


def _seeds_from(first: int) -> Iterator[int]:
    """Yield the seed of each run. The first is the bench's own, so that one run repeats like a command."""
    yield first
    rng = np.random.default_rng([first, 2])
    while True:
        yield int(rng.integers(2**31))

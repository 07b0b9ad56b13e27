"""A run from start to end: check the input, open the bench, loop, and record the true outcome."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from calibration.file import Calibration, load_calibration
from drivers.errors import InstrumentError
from drivers.registry import Connections, counter_driver
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.analysis.runs import analyse_trials, calibration_warnings, journal_reader, load_run
from labctl.bench.description import Bench
from labctl.bench.instruments import Instruments, device_names, open_instruments
from labctl.bench.model import BenchModel
from labctl.bench.simulation import simulated_bench, simulated_instruments, source_state
from labctl.control.interrupts import StopRequest, deferred_interrupts
from labctl.control.loop import INTERRUPTED, Loop, Progress
from labctl.control.station import Station
from labctl.control.warmup import warm_up
from labctl.designs import make_design
from labctl.designs.protocol import Design
from labctl.errors import InputError, RunError
from labctl.records.folder import Outcome, RunFolder
from labctl.records.header import Header, software_versions
from labctl.records.journal import Journal, Trial, TrialSink
from labctl.records.log import Log, driver_events, make_log
from labctl.records.options import LIMITS, Options, checked_options
from labctl.records.reader import Columns, to_columns
from labctl.states import StateLike, parse_state

CUSTOM_DESIGN = "custom"


class Watcher:
    """Is told how a run goes. This one says nothing; the command line's draws the live display."""

    def started(self, folder: Path, header: Header) -> None:
        """Hear that the instruments are open and the folder exists."""

    def progress(self, progress: Progress) -> None:
        """Hear the state of the run, at most ten times a second."""

    def notice(self, message: str) -> None:
        """Hear of a fault, a pause or a warning."""


def plan_run(
    bench: Bench,
    *,
    dry_run: bool,
    state: StateLike | None = None,
    calibration: Calibration | None = None,
    design: str | Design | None = None,
    target: StateLike | None = None,
    seed: int | None = None,
    **options: Any,
) -> Header:
    """Check what is asked for, and return it as a run's header. `options` are fields of `Options`."""
    if state is not None and not dry_run:
        raise InputError("--state sets the simulated source, so it needs --dry-run. Did you mean --target?")
    if target is not None:
        wanted = parse_state(target, len(bench.arm))
        target = target if isinstance(target, str) else wanted.tolist()
    checked = checked_options(
        design=design if design is None or isinstance(design, str) else CUSTOM_DESIGN,
        target=target,
        seed=secrets.randbelow(2**31) if seed is None else seed,
        **options,
    )
    if calibration is None and bench.calibration:
        calibration = load_calibration(bench.calibration)
    return Header(
        options=checked,
        bench=bench,
        calibration=calibration.to_dict() if calibration else None,
        analogue=counter_driver(bench.counter.driver).analogue,
        simulated_state=source_state(bench, state, checked.seed).tolist() if dry_run else None,
    )


def start(
    header: Header,
    out: str | os.PathLike[str] | None = None,
    *,
    design: Design | None = None,
    watcher: Watcher | None = None,
    connections: Connections | None = None,
) -> Result:
    """Carry out a planned run in a new folder. If it fails after it began, `RunError` has its result."""
    RunFolder.unused(out)
    session = _Session(header, design)
    session.warm_up()
    with session.instruments(connections) as instruments:
        header = header.model_copy(
            update={"devices": instruments.identities, "software": software_versions()}
        )
        folder = RunFolder.unused(out)
        with folder.create(header):
            return session.record(folder, header, instruments, watcher or Watcher())


def resume(
    folder: RunFolder,
    limits: dict[str, float | None],
    *,
    bench: Bench | None = None,
    design: Design | None = None,
    watcher: Watcher | None = None,
    connections: Connections | None = None,
) -> Result:
    """Continue a run. Any `limits` replace all the old ones; `bench` may differ in its connections only."""
    with folder.lock():
        header = _amended(folder.read_header(), limits, bench)
        reader = journal_reader(folder, header)
        session = _Session(header, design, reader.read())
        session.warm_up()
        with session.instruments(connections) as instruments:
            _check_same_devices(header, instruments)
            folder.reopen(reader)
            folder.write_header(header)
            return session.record(folder, header, instruments, watcher or Watcher())


def simulate(bench: Bench, *, design: str | Design | None = None, **options: Any) -> Measurement:
    """Do a dry run in memory, with the arguments of `plan_run`. For studies and benchmarks."""
    header = plan_run(bench, dry_run=True, design=design, **options)
    session = _Session(header, None if isinstance(design, str) else design)
    trials: list[Trial] = []
    with session.instruments() as instruments:
        outcome = session.loop(instruments, trials, make_log()).run(StopRequest())
    return analyse_trials(header, to_columns(trials), outcome, calibration=session.model.calibration)


class _Session:
    """One stretch of measuring: a whole run, or the part after a resume."""

    def __init__(self, header: Header, design: Design | None, past: Columns | None = None) -> None:
        if header.options.design == CUSTOM_DESIGN and design is None:
            raise InputError(
                "This run used a design of your own. Pass it again to labctl.resume(design=...)."
            )
        self._header, self._past = header, past
        self.model = BenchModel(header.bench, header.embedded_calibration(), header.analogue)
        # A resumed run must not draw the same random numbers again.
        trials_done = len(past["trial"]) if past else 0
        design_seed, self._bench_seed = np.random.SeedSequence([header.options.seed, trials_done, 1]).spawn(2)
        self._design = make_design(design or header.options.design, np.random.default_rng(design_seed))

    def warm_up(self) -> None:
        name = self._header.options.design
        warm_up(self.model, "aif" if name == CUSTOM_DESIGN else name)

    @contextmanager
    def instruments(self, connections: Connections | None = None) -> Iterator[Instruments]:
        bench, state = self._header.bench, self._header.simulated_state
        if state is None:
            with open_instruments(bench, connections) as instruments:
                yield instruments
        else:
            simulator = simulated_bench(bench, np.array(state), self._bench_seed, self.model.calibration)
            simulator.clock.sleep(float(self._past["time_s"].max(initial=0.0)) if self._past else 0.0)
            yield simulated_instruments(simulator)

    def loop(self, instruments: Instruments, journal: TrialSink, log: Log) -> Loop:
        station = Station(instruments, self._header.bench, log)
        return Loop(station, self.model, self._design, self._header.options, journal, log, self._past)

    def record(self, folder: RunFolder, header: Header, instruments: Instruments, watcher: Watcher) -> Result:
        """Run the loop into a locked folder, and leave a result there however it ends."""
        log = make_log(folder.log_path, watcher.notice)
        event = "resumed" if self._past else "started"
        log.info(event, options=header.options.model_dump(), software=software_versions())
        for warning in calibration_warnings(header, self.model.calibration):
            log.warning("calibration", message=warning)
        failure: Exception | None = None
        with deferred_interrupts() as stop, driver_events(log):
            try:
                watcher.started(folder.path, header)
                with Journal(folder.journal_path) as journal:
                    outcome = self.loop(instruments, journal, log).run(stop, watcher.progress)
            except KeyboardInterrupt:
                outcome = INTERRUPTED
            except Exception as error:
                expected = isinstance(error, InstrumentError | RunError | InputError)
                failure, outcome = error, Outcome("failed", str(error) if expected else repr(error))
                log.exception("failure")
            instruments.stop_mounts()
            log.info("ended", status=outcome.status, reason=outcome.reason)
            result = load_run(folder, outcome=outcome).result
            try:
                folder.write_result(result.to_dict())
            except RunError as error:
                failure = failure or error
        if failure is None:
            return result
        stopped = RunError(outcome.reason if outcome.status == "failed" else str(failure))
        stopped.result = result
        raise stopped from failure


def _amended(header: Header, limits: dict[str, float | None], bench: Bench | None) -> Header:
    options: Options = header.options
    if any(value is not None for value in limits.values()):
        options = checked_options(**options.model_dump(exclude=set(LIMITS)), **limits)
    if bench is not None:
        old = header.bench
        if (bench.wiring, [arm.analyser for arm in bench.arm]) != (
            old.wiring,
            [arm.analyser for arm in old.arm],
        ):
            raise InputError(
                "That bench has other optics or channels than the run. Only ports and driver settings may "
                "change on resuming; start a new run instead."
            )
        bench = old.model_copy(update={"arm": bench.arm, "counter": bench.counter})
    return header.model_copy(update={"options": options, "bench": bench or header.bench})


def _check_same_devices(header: Header, instruments: Instruments) -> None:
    before = device_names(header.devices)
    for role, now in device_names(instruments.identities).items():
        if before.get(role, now) != now:
            raise InputError(
                f"The run was made with {before[role]} as {role}, but {now} is there now. If the ports have "
                "changed, correct the bench file and give it with --bench."
            )

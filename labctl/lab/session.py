"""A run from start to end: check the input, open the bench, loop, and record the true outcome."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calibration.file import Calibration, load_calibration
from drivers.errors import InstrumentError, SettingsError
from drivers.registry import Connections, counter_driver
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.analysis.runs import (
    analyse_trials,
    bench_warnings,
    calibration_warnings,
    journal_reader,
    load_run,
)
from labctl.base.errors import InputError, RunError
from labctl.base.states import StateLike, parse_state
from labctl.bench.description import Bench
from labctl.bench.instruments import Instruments, open_instruments
from labctl.bench.model import BenchModel
from labctl.bench.simulation import simulated_bench, simulated_instruments, source_state
from labctl.designs import make_design
from labctl.designs.protocol import Design
from labctl.experiments.tomography.rehearsal import warm_up
from labctl.lab.apparatus import Station
from labctl.lab.interrupts import StopRequest, deferred_interrupts
from labctl.lab.loop import INTERRUPTED, Loop, Progress
from labctl.lab.resuming import amended, check_same_devices
from labctl.lab.trials import Record, TrialTaker
from labctl.records.folder import Outcome, RunFolder
from labctl.records.header import Header, software_versions
from labctl.records.journal import Journal, Trial
from labctl.records.log import driver_events, make_log
from labctl.records.options import checked_options
from labctl.records.reader import Columns, latest, to_columns

CUSTOM_DESIGN = "custom"
_FINISHED = ("completed", "calibration_limited")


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
        true_bloch=source_state(bench, state, checked.seed).tolist() if dry_run else None,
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
    RunFolder.check_unused(out)
    session = _Session(header, design)
    with session.opened(connections) as instruments:
        header = header.model_copy(
            update={"devices": instruments.identities, "software": software_versions()}
        )
        with RunFolder.created(out, header) as folder:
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
    watcher = watcher or Watcher()
    folder.read_header()  # a folder that this version cannot continue is left untouched
    with folder.lock():
        stored = folder.read_header()
        header = amended(stored, limits, bench, folder.header_path)
        reader = journal_reader(folder, header)
        session = _Session(header, design, reader.read())
        if header.options == stored.options and folder.outcome().status in _FINISHED:
            watcher.notice("This run has already reached its limit. To measure more, give a larger one.")
            return load_run(folder).result
        with session.opened(connections) as instruments:
            check_same_devices(header, instruments)
            folder.reopen(header, reader)
            return session.record(folder, header, instruments, watcher)


def simulate(bench: Bench, *, design: str | Design | None = None, **options: Any) -> Measurement:
    """Do a dry run in memory, with the arguments of `plan_run`. For studies and benchmarks."""
    header = plan_run(bench, dry_run=True, design=design, **options)
    session = _Session(header, None if isinstance(design, str) else design)
    trials: list[Trial] = []
    with session.instruments() as instruments:
        outcome = session.measure(instruments, Record(trials, make_log(), lambda: to_columns(trials)))
    return analyse_trials(header, to_columns(trials), outcome, calibration=session.model.calibration)


class _Session:
    """One stretch of measuring: a whole run, or the part after a resume."""

    def __init__(self, header: Header, design: Design | None, past: Columns | None = None) -> None:
        name = header.options.design
        if name == CUSTOM_DESIGN and design is None:
            raise InputError(
                "This run used a design of your own. Pass it again to labctl.resume(design=...)."
            )
        if name != CUSTOM_DESIGN and design is not None and past is not None:
            raise InputError(f"This run used the design {name}, and keeps it. Leave out design=.")
        self._header, self._past = header, past
        self._stop = StopRequest()
        self.model = BenchModel(header.bench, header.embedded_calibration(), header.analogue)
        # A resumed run must not draw the same random numbers again.
        entropy = [header.options.seed, int(latest(past, "trial")), 1]
        design_seed, self._bench_seed = np.random.SeedSequence(entropy).spawn(2)
        self._new_design = partial(make_design, design or name, np.random.default_rng(design_seed))

    @contextmanager
    def opened(self, connections: Connections | None) -> Iterator[Instruments]:
        """Warm up, then open the bench. From then on a signal unwinds the run, and so stops the mounts."""
        name = self._header.options.design
        self._new_design()  # refuses what is no design
        warm_up(self.model, "aif" if name == CUSTOM_DESIGN else name)
        with deferred_interrupts() as self._stop, ExitStack() as cleanup:
            with self._stop.at_once():
                instruments = cleanup.enter_context(self.instruments(connections))
            yield instruments

    @contextmanager
    def instruments(self, connections: Connections | None = None) -> Iterator[Instruments]:
        bench, state = self._header.bench, self._header.true_bloch
        if state is None:
            with open_instruments(bench, connections) as instruments:
                yield instruments
        else:
            simulator = simulated_bench(bench, np.array(state), self._bench_seed, self.model.calibration)
            simulator.clock.sleep(latest(self._past, "time_s"))
            yield simulated_instruments(simulator)

    def measure(
        self, instruments: Instruments, record: Record, show: Callable[[Progress], None] | None = None
    ) -> Outcome:
        station = Station(instruments, self._header.bench, record.log, self._stop)
        taker = TrialTaker(station, self.model, record, self._past)
        loop = Loop(taker, self.model, self._new_design, self._header.options, self._stop, self._past)
        return loop.run(show)

    def record(self, folder: RunFolder, header: Header, instruments: Instruments, watcher: Watcher) -> Result:
        """Run the loop into a locked folder, and leave a result there however it ends."""
        log = make_log(folder.log_path, watcher.notice)
        event = "started" if self._past is None else "resumed"
        log.info(event, options=header.options.model_dump(exclude_none=True), software=software_versions())
        for warning in calibration_warnings(header, self.model.calibration):
            log.warning("calibration", message=warning)
        for warning in bench_warnings(header):
            log.warning("bench", message=warning)
        failure: Exception | None = None
        with driver_events(log):
            try:
                try:
                    watcher.started(folder.path, header)
                    with Journal(folder.journal_path) as journal:
                        record = Record(journal, log, lambda: journal_reader(folder, header).read())
                        outcome = self.measure(instruments, record, watcher.progress)
                finally:
                    self._stop.wind_up()
                    instruments.stop_mounts()
            except KeyboardInterrupt:
                outcome = INTERRUPTED
            except Exception as error:
                failure, outcome = error, Outcome("failed", _reason(error))
                log.exception("failure")
        log.info("ended", status=outcome.status, reason=outcome.reason)
        return _conclude(folder, outcome, failure)


def _reason(error: Exception) -> str:
    explained = isinstance(error, InstrumentError | RunError | InputError | SettingsError)
    return str(error) if explained else f"Unexpected {error!r}. The traceback is in the run's log.jsonl."


def _conclude(folder: RunFolder, outcome: Outcome, failure: Exception | None) -> Result:
    """Write the result, from what the journal really holds. Return it, or raise it with the first failure."""
    reason, result = outcome.reason, None
    try:
        result = load_run(folder, outcome=outcome).result
        folder.write_result(result.to_dict())
    except (InputError, RunError) as error:
        if failure is None:
            reason, failure = str(error), error
    if failure is None and result is not None:
        return result
    stopped = RunError(reason)
    stopped.result = result
    raise stopped from failure

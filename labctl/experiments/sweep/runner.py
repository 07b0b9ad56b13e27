"""Take a sweep's points one after another. Another thread works out their results meanwhile."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from drivers.errors import InstrumentError, SettingsError
from drivers.own_code import file_of
from labctl.analysis.sweep import SweepResult
from labctl.base.errors import InputError, Interrupted, RunError
from labctl.base.formatting import counted
from labctl.base.options import PathLike
from labctl.bench.description import Bench
from labctl.bench.instruments import Instruments
from labctl.bench.model import BenchModel
from labctl.bench.variables import Value, check_grid, simulated_shares, with_objects
from labctl.experiments.sweep.points import read_sweep, record_of
from labctl.experiments.sweep.progress import SweepWatcher
from labctl.lab import session
from labctl.lab.experiment import AnyExperiment
from labctl.lab.interrupts import StopRequest, deferred_interrupts
from labctl.lab.open_bench import JobEnd, OpenBench
from labctl.lab.resuming import amended, check_same_devices, remember_own_code
from labctl.lab.variables import OwnFunction, VariableError, VariableSetter
from labctl.lab.watcher import Watcher
from labctl.records.folder import INTERRUPTED, Outcome, RunFolder
from labctl.records.header import Header, SweepPoint, software_versions, timestamp
from labctl.records.log import Log, open_log
from labctl.records.progress import remove_progress
from labctl.records.reader import latest
from labctl.records.run import journal_reader, read_run
from labctl.records.sweep import (
    PENDING,
    PointReader,
    PointRecord,
    SweepFolder,
    grid_size,
    values_at,
    values_text,
)

_MOST_FAULTS_IN_A_ROW = 3


def resume_sweep(
    experiment: AnyExperiment,
    folder: SweepFolder,
    bench: OpenBench,
    watcher: Watcher,
    moved: Bench | None,
    design: str | None,
    objects: Iterable[Any],
) -> SweepResult:
    """Continue a sweep, as `session.resume` does a run. `objects` are its functions and parameters."""
    with folder.lock():
        stored = folder.read_header()
        header = amended(stored, experiment.options_model, {}, moved, design)
        # A variable that was given as an object must come as one again, whatever the bench file says.
        unstored = {name: each for name, each in stored.bench.variables.items() if not file_of(each.driver)}
        given = {
            name: each for name, each in header.bench.variables.items() if hasattr(each.driver, "target")
        }
        variables = header.bench.variables | unstored | given
        described = with_objects(header.bench.model_copy(update={"variables": variables}), objects)
        sweep = SweepRunner(experiment, header.model_copy(update={"bench": described}), bench, watcher)
        return sweep.resume(folder, partial(session.check_code, folder, header, watcher, moved, design))


class SweepRunner:
    """One stretch of a sweep: all of it, or the part after a resume. `header` has the grid and the job."""

    def __init__(self, experiment: AnyExperiment, header: Header, bench: OpenBench, watcher: Watcher) -> None:
        self._experiment, self._header, self._bench, self._watcher = experiment, header, bench, watcher
        self._grid = header.grid or {}
        self._size = grid_size(self._grid)
        self._options = header.options_as(experiment.options_model)
        self._model = BenchModel(header.bench, header.embedded_calibration(), header.analogue)
        self._stop, self._end = StopRequest(), JobEnd()
        self._functions: dict[str, OwnFunction] = {}
        self._ended: dict[int, Outcome] = {}
        """The points that are not to be measured any more."""
        self._unrecorded: list[int] = []
        """Those of them whose results a kill has kept from being written."""
        self._past_s: dict[int, float] = {}
        """The time that each point has taken before this stretch."""
        self._faults_in_a_row = 0
        self._analyses: deque[Future[None]] = deque()
        check_grid(self._grid, self._model, experiment.moved_roles(self._options, self._model))

    def start(self, out: PathLike | None) -> SweepResult:
        """Carry out the sweep in a new folder."""
        SweepFolder.check_unused(out)
        with self._opened() as instruments:
            self._header = self._header.model_copy(
                update={"devices": instruments.identities, "software": software_versions()}
            )
            self._experiment.check_devices(self._options, self._header)
            with SweepFolder.created(out, self._header) as folder:
                return self._record(folder, instruments, "started")

    def resume(self, folder: SweepFolder, check_code: Callable[[], None]) -> SweepResult:
        """Continue the sweep in a locked folder. If it had ended, its failed points are continued too."""
        outcome = folder.outcome()
        again = self._take_stock(folder, try_failed=outcome.status in ("completed", "failed"))
        if len(self._ended) == self._size and not self._unrecorded and outcome.finished:
            self._watcher.notice("This sweep has already measured all its points.")
            result = read_sweep(folder)
            if not folder.result_path.exists():  # it was killed at the very end
                folder.write_result(result.to_dict())
            return result
        check_code()
        with self._opened() as instruments:
            check_same_devices(self._header, instruments)
            folder.reopen(self._header)
            for number in again:
                folder.add(PointRecord(number, PENDING))
            return self._record(folder, instruments, "resumed")

    def _take_stock(self, folder: SweepFolder, try_failed: bool) -> list[int]:
        """Find out how far the sweep has got, and return the failed points to try again."""
        records = PointReader(folder).read()
        again = [number for number, each in records.items() if try_failed and not each.finished]
        for number, record in records.items():
            if number not in again:
                self._ended[number] = Outcome(record.status, record.reason)
                self._past_s[number] = record.seconds
        for number in sorted(folder.begun() - self._ended.keys()):
            run = folder.run_of(number)
            self._past_s[number] = latest(journal_reader(run, self._header).read(), "time_s")
            if (outcome := run.outcome()).finished:
                self._ended[number] = outcome
                self._unrecorded.append(number)
        return again

    @contextmanager
    def _opened(self) -> Iterator[Instruments]:
        header, past_s = self._header, sum(self._past_s.values())
        for message in self._experiment.rehearse(self._options, self._model):
            self._watcher.notice(message)
        job = self._bench.as_one_job(header.bench, header.simulated, self._watcher.notice)
        with deferred_interrupts() as self._stop, job as self._end:
            with self._stop.at_once():
                # A resumed dry run must not draw the same counts again.
                instruments = self._bench.instruments(_reseeded(header, 0, round(1e3 * past_s)))
                own = [name for name in self._grid if name in header.bench.variables]
                if header.simulated:
                    instruments.clock.sleep(past_s)
                else:
                    self._functions = {name: self._function(name) for name in own}
            yield instruments

    def _function(self, name: str) -> OwnFunction:
        driver = self._header.bench.variables[name].driver
        if not (file_of(driver) or hasattr(driver, "target")):
            raise InputError(
                f"The variable {name} was given as a Python object, which a sweep cannot keep. Pass it "
                f"again, as in labctl.resume(folder, variables=[{name}]), or pass the bench that has it."
            )
        return self._bench.function(driver)

    def _record(self, folder: SweepFolder, instruments: Instruments, event: str) -> SweepResult:
        """Take the points, and leave a result in the folder however that ends."""
        remember_own_code(folder, self._header)
        log, failure = open_log(folder, self._watcher.notice), None
        log.info(event, software=software_versions())
        try:
            with ThreadPoolExecutor(1, "results of points") as analyst:
                try:
                    self._watcher.started(folder.path, self._header)
                    outcome = self._take_points(folder, instruments, log, analyst)
                except KeyboardInterrupt:
                    outcome = INTERRUPTED
                except Exception as error:
                    failure, outcome = error, Outcome("failed", session.reason_for(error))
                    log.exception("failure")
                self._stop.wind_up()
                instruments.stop_mounts()
            self._check_analyses()
            log.info("ended", status=outcome.status, reason=outcome.reason)
            self._end.result = result = read_sweep(folder, outcome)
            folder.write_result(result.to_dict())
        finally:
            remove_progress(folder.progress_path)
            self._watcher.ended()
        if outcome.finished and not self._stop.requested:
            return result
        ended = RunError(outcome.reason) if outcome.status == "failed" else Interrupted(outcome.reason)
        ended.result = result
        raise ended from failure

    def _take_points(
        self, folder: SweepFolder, instruments: Instruments, log: Log, analyst: ThreadPoolExecutor
    ) -> Outcome:
        clock, setter = (
            instruments.clock,
            VariableSetter(instruments, self._model, self._functions, log, self._stop),
        )
        origin_s = clock.now_s() - sum(self._past_s.values())
        for number in self._unrecorded:
            self._analyses.append(analyst.submit(self._conclude, folder, number, self._ended[number], None))
        watcher = SweepWatcher(
            self._watcher, folder.progress_path, self._size, lambda: clock.now_s() - origin_s
        )
        with watcher:
            for number in range(1, self._size + 1):
                if number in self._ended:
                    continue
                if self._stop.requested:
                    return INTERRUPTED
                self._check_analyses()
                values, began_s = values_at(self._grid, number), clock.now_s()
                watcher.begin(number, len(self._ended), values_text(values))
                outcome, failure = self._take_point(folder.run_of(number), number, values, setter, watcher)
                if outcome is INTERRUPTED:
                    return INTERRUPTED
                self._give_up_if_lost(failure)
                if not outcome.finished:
                    message = (
                        f"The point {values_text(values)} failed, and the sweep goes on. {outcome.reason}"
                    )
                    log.warning("point_failed", point=number, message=message)
                self._ended[number] = outcome
                seconds = self._past_s.get(number, 0.0) + clock.now_s() - began_s
                self._analyses.append(analyst.submit(self._conclude, folder, number, outcome, seconds))
        return self._outcome()

    def _take_point(
        self,
        run: RunFolder,
        number: int,
        values: dict[str, Value],
        setter: VariableSetter,
        watcher: Watcher,
    ) -> tuple[Outcome, Exception | None]:
        try:
            point = SweepPoint(number=number, values=values, read_back=setter.set(values))
        except InstrumentError as error:
            return Outcome("failed", str(error)), error
        header = _reseeded(self._header, number).model_copy(
            update={"grid": None, "point": point, "label": values_text(values), "started": timestamp()}
        )
        header = _with_simulated_source(header, values)
        return session.take_point(
            self._experiment, header, run, self._bench, watcher, self._stop, setter.held
        )

    def _give_up_if_lost(self, failure: Exception | None) -> None:
        """Raise a failure that every later point would meet too. Its point stays open, for a resume."""
        is_fault = isinstance(failure, InstrumentError)
        of_bench = is_fault and not isinstance(failure, VariableError)
        self._faults_in_a_row = self._faults_in_a_row + 1 if of_bench else 0
        if failure is None:
            return
        # What a lab's own function raises may concern only this point. Any other fault has been retried.
        raised_by_lab = failure.__cause__ is not None and not isinstance(failure.__cause__, InstrumentError)
        lost = is_fault and (not raised_by_lab or self._faults_in_a_row >= _MOST_FAULTS_IN_A_ROW)
        disk_failed = isinstance(failure, RunError) and isinstance(failure.__context__, OSError)
        if lost or disk_failed or isinstance(failure, InputError | SettingsError):
            raise failure

    def _outcome(self) -> Outcome:
        failed = [each for each in self._ended.values() if not each.finished]
        if len(failed) == self._size:
            return Outcome("failed", f"No point could be measured. The last one: {failed[-1].reason}")
        if failed:
            return Outcome("completed", f"Measured {self._size - len(failed):,} of {self._size:,} points.")
        return Outcome("completed", f"Measured {counted(self._size, 'point')}.")

    def _conclude(self, folder: SweepFolder, number: int, outcome: Outcome, seconds: float | None) -> None:
        """Work out a point's result from its journal, and add its line."""
        run = folder.run_of(number)
        record = PointRecord(number, *outcome, seconds or 0.0)
        if run.header_path.exists():
            try:
                result = self._experiment.conclude(read_run(run, outcome), self._options)
                record = record_of(number, run, result, seconds)  # type: ignore[arg-type]
            except Exception as error:  # the counts are safe, and the other points must not suffer
                open_log(run).exception("failure")
                record = PointRecord(number, "failed", session.reason_for(error), seconds or 0.0)
            else:
                run.write_result(record.result)
        folder.add(record)

    def _check_analyses(self) -> None:
        """Raise what kept a result from being written."""
        while self._analyses and self._analyses[0].done():
            self._analyses.popleft().result()


def _reseeded(header: Header, *keys: int) -> Header:
    seed = int(np.random.default_rng([header.options.seed, 3, *keys]).integers(2**31))
    return header.model_copy(update={"options": header.options.model_copy(update={"seed": seed})})


def _with_simulated_source(header: Header, values: Mapping[str, Value]) -> Header:
    if header.true_bloch is None:
        return header
    (brightness, visibility), flaws = simulated_shares(header.bench, values), header.bench.simulation
    bench = header.bench.model_copy(
        update={"simulation": flaws.model_copy(update={"rate_hz": brightness * flaws.rate_hz})}
    )
    bloch = [visibility * each for each in header.true_bloch]
    return header.model_copy(update={"bench": bench, "true_bloch": bloch})

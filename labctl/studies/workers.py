"""Carry out batches in this process, on this computer's cores or on a Dask cluster."""

import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import loky

from labctl.base.errors import InputError, RunError
from labctl.studies.batch import Batch, run_batch
from labctl.studies.tally import Tally

Workers = Callable[[Iterable[Batch]], Iterator[tuple[Batch, Tally]]]
"""Yields each batch with its tally, in the order given: sums then come out alike to the last digit."""

_QUEUED_PER_WORKER = 8
_IDLE_S = 30  # after which the workers of a killed study end themselves
_CONNECT_S = 10
_FIRST_WORKER_S = 600
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def open_workers(count: int | None, scheduler: str | None) -> AbstractContextManager[Workers]:
    """Return that many local workers, by default one for each core, or else a cluster's."""
    if scheduler is not None:
        return _cluster(scheduler)
    count = count or loky.cpu_count()
    return nullcontext(_here) if count == 1 else _processes(count)


def _here(batches: Iterable[Batch]) -> Iterator[tuple[Batch, Tally]]:
    return ((batch, run_batch(batch)) for batch in batches)


def _in_order(
    submit: Callable[[Batch], Any], workers: Callable[[], int], batches: Iterable[Batch]
) -> Iterator[tuple[Batch, Tally]]:
    """Keep a few batches queued for each worker, and no more, so that memory stays flat."""
    queue: deque[tuple[Batch, Any]] = deque()
    for batch in batches:
        queue.append((batch, submit(batch)))
        while len(queue) >= _QUEUED_PER_WORKER * workers():
            yield queue[0][0], queue.popleft()[1].result()
    for batch, future in queue:
        yield batch, future.result()


@contextmanager
def _processes(count: int) -> Iterator[Workers]:
    """loky starts processes without running the main script again, so scripts and notebooks need no guard."""
    ignore_ctrl_c = {"initializer": signal.signal, "initargs": (signal.SIGINT, signal.SIG_IGN)}
    pool = loky.ProcessPoolExecutor(count, timeout=_IDLE_S, env=_ONE_THREAD, **ignore_ctrl_c)
    try:
        yield partial(_in_order, partial(pool.submit, run_batch), lambda: count)
    except BrokenExecutor as error:
        raise RunError("A worker process died, perhaps for lack of memory. Try fewer --workers.") from error
    finally:
        pool.shutdown(kill_workers=True)


@contextmanager
def _cluster(address: str) -> Iterator[Workers]:
    """The scheduler gives a lost worker's batches to the others."""
    try:
        import distributed
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "labctl-photonics[dask]".') from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler: {error}. Give an address such as tcp://HOST:8786.") from None
    except OSError:
        raise RunError(f"No Dask scheduler answers at {address}. Start one, or check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
            threads = partial(_threads, client)
            yield partial(_in_order, partial(client.submit, run_batch, pure=False), threads)
        except TimeoutError:
            raise RunError(
                f"The scheduler at {address} has no workers. Start some with dask worker."
            ) from None
        except (CancelledError, ImportError, dask.KilledWorker, dask.comm.CommClosedError) as error:
            raise RunError(
                f"The cluster at {address} failed: {error}. Its scheduler and workers all need this labctl."
            ) from error


def _threads(client: Any) -> int:
    """Ask each time, since workers come and go."""
    return max(int(sum(client.nthreads().values())), 1)

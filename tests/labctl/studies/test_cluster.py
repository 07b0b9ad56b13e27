"""A real Dask scheduler and two worker processes, all on loopback."""

import json
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

import labctl
from labctl.studies import workers

pytestmark = pytest.mark.slow

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")

# The first worker to use this design reports its process and stays busy until it is killed.
DESIGN = """
import contextlib, os, time
import numpy as np

class Cycle:
    def choose(self, tracker, photons):
        if tracker.settings == 0 and "VICTIM" in os.environ:
            with contextlib.suppress(FileExistsError):
                with open(os.environ["VICTIM"], "x") as file:
                    file.write(str(os.getpid()))
                time.sleep(600)
        return np.eye(3)[tracker.settings % 3]
"""


def written(path, still_hopeful):
    while not (path.exists() and (text := path.read_text(encoding="utf-8"))):
        assert still_hopeful()
        time.sleep(0.05)
    return text


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """Yield the scheduler's address and the workers by process number."""
    with ExitStack() as cleanup:

        def start(program, *arguments):
            command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *LOOPBACK, *arguments]
            process = cleanup.enter_context(subprocess.Popen(command))
            cleanup.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", tmp_path / "scheduler.json")
        address = json.loads(written(tmp_path / "scheduler.json", lambda: scheduler.poll() is None))[
            "address"
        ]
        with monkeypatch.context() as patch:
            patch.setenv("VICTIM", str(tmp_path / "victim"))
            options = ("--no-nanny", "--nthreads", "1", "--local-directory", tmp_path)
            processes = [start("worker", address, *options) for _ in range(2)]
        yield address, {process.pid: process for process in processes}


def test_a_cluster_that_loses_a_worker_gives_the_local_result(cluster, tmp_path):
    address, processes = cluster
    (tmp_path / "mine.py").write_text(DESIGN, encoding="utf-8")
    options = {"design": ["aif", "urs", f"{tmp_path / 'mine.py'}:Cycle"], "photons": 20, "runs": 1200}
    local = labctl.study(**options, workers=1)
    with ThreadPoolExecutor() as thread:
        remote = thread.submit(labctl.study, **options, scheduler=address)
        victim = processes[int(written(tmp_path / "victim", lambda: not remote.done()))]
        victim.kill()
        assert remote.result().losses == local.losses
    assert [process.poll() is None for process in processes.values()].count(True) == 1


def test_a_missing_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_S", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(labctl.RunError, match=f"No Dask scheduler answers at {address}"):
            labctl.study(design="xyz", photons=10, runs=2, scheduler=address)

"""Runs on a simulated bench whose instruments note each call, and can be told to misbehave."""

import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import labctl
from benchmarks.common import ideal_bench
from labctl.analysis.result import Result
from labctl.api import watching
from labctl.base.errors import Interrupted, RunError
from labctl.bench.simulation import simulated_instruments
from labctl.lab import open_bench
from labctl.records.folder import RunFolder

STATE = [0.48, -0.36, 0.6]
PAIR = "phi+:0.8"


def lines(path):
    return [json.loads(line) for line in path.read_text("utf-8").splitlines()]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def largest_z(result):
    """How many standard errors the worst component lies from the simulated state."""
    return np.abs((result.bloch - result.run.true_bloch) / result.bloch_std).max()


def raising(error):
    def act(*_):
        raise error

    return act


def _result_of(job, *arguments, **options):
    """Return the result, after Ctrl-C too."""
    try:
        return job(*arguments, **options)
    except Interrupted as stopped:
        return stopped.result


class Rig:
    """Calls are named like "counter.count" or "arm1.qwp.finish_move", and numbered from 1 by name."""

    def __init__(self, path, monkeypatch):
        self.folder = RunFolder(path)
        self.calls = []
        self.notices = []
        self.counter_traits = {}
        self._scripts = {}
        monkeypatch.setattr(open_bench, "simulated_instruments", self._instruments)
        monkeypatch.setattr(Result, "quantities", {})  # their sampling would take most of these tests' time
        monkeypatch.setattr(watching._Script, "notice", lambda _, message: self.notices.append(message))

    def on(self, name, numbers, action):
        """Have `action(real_method, *arguments)` stand in for those calls."""
        self._scripts[name] = (numbers, action)

    def run(self, bench=None, **options):
        options = {"state": STATE, "seed": 1} | options
        return _result_of(labctl.run, bench or ideal_bench(), dry_run=True, out=self.folder.path, **options)

    def fail(self, match, bench=None, **options):
        """Do a run that must fail, check that its folder says so, and return its result."""
        with pytest.raises(RunError, match=match) as caught:
            self.run(bench, **options)
        assert self.folder.outcome() == ("failed", str(caught.value))
        assert self.calls[-2:] == ["arm1.qwp.stop", "arm1.hwp.stop"]
        return caught.value.result

    def resume(self, **options):
        return _result_of(labctl.resume, self.folder.path, **options)

    @property
    def trials(self):
        return lines(self.folder.journal_path)

    def events(self, name):
        return [event for event in lines(self.folder.log_path) if event["event"] == name]

    def _instruments(self, simulator):
        self.simulator = simulator
        real = simulated_instruments(simulator)
        mounts = {role: _Spy(mount, partial(self._call, role)) for role, mount in real.mounts.items()}
        counter = _Spy(real.counter, partial(self._call, "counter"))
        vars(counter).update(self.counter_traits)
        return replace(real, mounts=mounts, counter=counter)

    def _call(self, role, method, *arguments):
        name = f"{role}.{method.__name__}"
        self.calls.append(name)
        numbers, action = self._scripts.get(name, ((), None))
        return (
            action(method, *arguments) if action and self.calls.count(name) in numbers else method(*arguments)
        )


class _Spy:
    def __init__(self, instrument, call):
        self._instrument, self._call = instrument, call

    def __getattr__(self, name):
        found = getattr(self._instrument, name)
        return partial(self._call, found) if callable(found) else found

"""Benches for the tests of monitor, scan and bell, and a run that is stopped part of the way."""

import signal

import pytest

import labctl
from labctl.records.journal import Journal

SOURCE = {"rate_hz": 20_000, "heralding_efficiency": 0.2}
KINDS = {"plates": ("qwp", "hwp"), "hwp": ("hwp",), "polarizer": ("polarizer",)}


def bench(*arms, window_ns=1e-3, herald=None, **simulation):
    """Each arm is a kind and a number of detectors. No mount has its zero at 0°."""
    tables = [
        {
            name: {"driver": "elliptec", "port": f"{name}{i}", "zero_deg": 17.0 - 40 * i}
            for name in KINDS[kind]
        }
        | {port: 2 * i + j + 1 for j, port in enumerate(("transmitted", "reflected")[:detectors])}
        for i, (kind, detectors) in enumerate(arms)
    ]
    counter = {"driver": "tdc1", "port": "counter", "window_ns": window_ns}
    counter |= {"herald": herald} if herald else {}
    return {"arm": tables, "counter": counter, "simulation": SOURCE | simulation}


def measure(experiment, keys, state, seed=1, **options):
    """Do a dry run in memory."""
    lab = labctl.Lab(keys, dry_run=True, seed=seed, state=state, progress=False)
    return lab.measure(experiment, recorded=False, **options)


def stopped_after(trials, monkeypatch, job):
    """Press Ctrl-C while that trial is written, and return the result so far."""
    append = Journal.append

    def interrupting(journal, trial):
        append(journal, trial)
        if trial["trial"] == trials:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "append", interrupting)
        with pytest.raises(KeyboardInterrupt) as caught:
            job()
    return caught.value.result

import errno
import os
import threading

import numpy as np
import pytest

from labctl.base.errors import RunError
from labctl.records import journal as journal_module
from labctl.records.journal import Journal


@pytest.fixture
def path(tmp_path):
    return tmp_path / "trials.jsonl"


def failing_sync(monkeypatch, code):
    def sync(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", sync)


def test_a_trial_is_in_the_file_at_once_and_exactly(path):
    with Journal(path) as journal:
        journal.append({"trial": 1, "counts_1": np.int64(10**15), "seconds": np.float64(0.1) + 0.2})
        assert path.read_bytes() == b'{"trial":1,"counts_1":1000000000000000,"seconds":0.30000000000000004}\n'


def test_a_trial_is_synced_though_no_other_follows(path, monkeypatch):
    synced = threading.Event()
    monkeypatch.setattr(os, "fsync", lambda descriptor: os.fstat(descriptor).st_size and synced.set())
    with Journal(path) as journal:
        for number in (1, 2):
            synced.clear()
            journal.append({"trial": number})
            assert synced.wait(60)
    assert journal_module._SYNC_PERIOD_S <= 0.5  # which leaves half of the second to the disk


def test_closing_syncs_the_last_trial_and_ends_the_thread(path, monkeypatch):
    sizes, threads = [], threading.active_count()
    monkeypatch.setattr(os, "fsync", lambda descriptor: sizes.append(os.fstat(descriptor).st_size))
    with Journal(path) as journal:
        journal.append({"trial": 1})
    assert (sizes[-1], threading.active_count()) == (path.stat().st_size, threads)


def test_a_failed_sync_is_an_error(path, monkeypatch):
    failing_sync(monkeypatch, errno.EIO)
    with pytest.raises(RunError, match="Check the disk"), Journal(path) as journal:
        journal.append({"trial": 1})


def test_a_file_system_without_sync_is_no_error(path, monkeypatch):
    failing_sync(monkeypatch, errno.EINVAL)
    with Journal(path) as journal:
        journal.append({"trial": 1})
    assert path.read_bytes() == b'{"trial":1}\n'


def test_a_journal_that_cannot_be_opened_is_named(path):
    path.mkdir()
    with pytest.raises(RunError, match=r"Cannot write .*trials.jsonl"):
        Journal(path)

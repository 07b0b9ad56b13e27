import errno
import json
import os
from datetime import datetime
from pathlib import Path

import pytest

from benchmarks.common import ideal_bench
from labctl.base.errors import InputError, RunError
from labctl.experiments.tomography.options import TomographyOptions
from labctl.records import disk
from labctl.records import folder as folder_module
from labctl.records.folder import RunFolder
from labctl.records.header import Header
from labctl.records.log import open_log

HEADER = Header(options=TomographyOptions.checked().stored(), bench=ideal_bench(arm=[{"leak_h": 0.01}]))
RESULT = {"status": "completed", "reason": "Done."}


@pytest.fixture
def folder(tmp_path):
    with RunFolder.created(tmp_path / "run", HEADER) as made:
        return made


def test_the_header_comes_back_as_it_was(folder):
    assert folder.read_header() == HEADER
    assert folder.read_header().bench.simulation.arm[0].model_fields_set == {"leak_h"}


def test_runs_of_the_same_second_get_folders_of_their_own(tmp_path, monkeypatch):
    class Noon(datetime):
        now = classmethod(lambda cls: cls(2030, 1, 2, 12))

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(folder_module, "datetime", Noon)
    with RunFolder.created(None, HEADER) as first, RunFolder.created(None, HEADER) as second:
        assert (first.path.name, second.path.name) == ("2030-01-02_120000", "2030-01-02_120000_2")


def test_of_two_runs_that_both_found_a_folder_free_only_one_gets_it(folder, monkeypatch):
    monkeypatch.setattr(RunFolder, "check_unused", lambda _: None)
    other = HEADER.model_copy(update={"analogue": True})
    with pytest.raises(InputError, match="never overwrites"), RunFolder.created(folder.path, other):
        pass
    assert folder.read_header() == HEADER


def test_a_place_that_cannot_be_made_shows_before_the_run(folder):
    with pytest.raises(InputError, match=r"run.json is not a writable folder"):
        RunFolder.check_unused(folder.header_path / "a" / "b")


def test_a_disk_that_is_full_from_the_start_leaves_the_place_free(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="Free some space"), RunFolder.created(tmp_path, HEADER):
        pass
    assert list(tmp_path.iterdir()) == []


def test_the_result_goes_into_the_room_reserved_for_it(folder):
    reserved = (folder.path / "result.partial").stat()
    folder.write_result(RESULT)
    assert reserved.st_size > 20_000
    assert folder.result_path.stat().st_ino == reserved.st_ino
    assert folder.result_path.read_text("utf-8") == json.dumps(RESULT, indent=2) + "\n"


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_windows_holds_open_is_waited_for_but_not_for_ever(folder, monkeypatch, refusals):
    folder.write_result(RESULT)
    replace, left = Path.replace, iter(range(refusals))

    def refuse(source, target):
        if next(left, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refuse)
    monkeypatch.setattr(disk, "_PAUSE_S", 0)
    if refusals == 3:
        folder.write_result(RESULT | {"status": "failed"})
        assert folder.outcome().status == "failed"
    else:
        with pytest.raises(RunError, match="close it in other programs"):
            folder.write_result(RESULT | {"status": "failed"})
        assert folder.outcome().status == "completed"


def test_the_outcome_follows_lock_log_and_result(folder):
    log = open_log(folder)
    log.info("ended", status="interrupted", reason="Stopped.")
    assert folder.outcome() == ("interrupted", "Stopped.")
    log.info("resumed")
    with folder.lock():
        assert folder.outcome().status == "running"
    folder.result_path.write_text('{"status": "compl')
    assert folder.outcome().status == "killed"
    folder.write_result(RESULT)
    assert folder.outcome() == ("completed", "Done.")


def test_a_run_that_ends_during_the_look_is_not_called_killed(folder, monkeypatch):
    monkeypatch.setattr(RunFolder, "_is_locked", lambda self: self.write_result(RESULT))
    assert folder.outcome().status == "completed"


def test_a_look_adds_no_file(folder):
    (folder.path / "run.lock").unlink(missing_ok=True)
    before = set(folder.path.iterdir())
    assert folder.outcome().status == "killed"
    assert set(folder.path.iterdir()) == before


def test_a_log_that_cannot_be_written_still_tells_the_user(tmp_path):
    heard = []
    open_log(RunFolder(tmp_path / "gone"), heard.append).warning("fault", message="No reply.")
    assert heard == ["No reply."]

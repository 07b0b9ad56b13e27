"""What other programs, and a full disk, do to the files of a run."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path

import pytest

import labctl
from tests.commands import invoke
from tests.labctl.lab.rigs import lines

TRIALS = {"trials": 24, "per_trial": 500}
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows keeps an open file in its place")


def during_gate(rig, number, act):
    rig.on("counter.count", {number}, lambda count, seconds: (act(), count(seconds))[1])


def save_as_new_file(path):
    (copy := path.with_name("swap")).write_bytes(path.read_bytes())
    copy.replace(path)


def save_older_text_in_place(path):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:3]))


@pytest.mark.parametrize(
    "harm",
    [
        save_older_text_in_place,
        pytest.param(save_as_new_file, marks=posix_only),
        pytest.param(Path.unlink, marks=posix_only),
        pytest.param(lambda path: shutil.rmtree(path.parent), marks=posix_only, id="folder deleted"),
        pytest.param(lambda path: path.parent.rename(f"{path.parent}2"), marks=posix_only, id="folder moved"),
    ],
)
@pytest.mark.parametrize("resumed", [False, True])
def test_a_journal_that_is_harmed_during_the_run_is_written_again(rig, harm, resumed):
    statuses = []
    during_gate(rig, 11, lambda: harm(rig.folder.journal_path))
    rig.on("arm1.hwp.stop", {1 + resumed}, lambda _: statuses.append(rig.folder.outcome().status))
    if resumed:
        rig.run(trials=5, per_trial=500)
    result = rig.resume(trials=24) if resumed else rig.run(**TRIALS)
    assert [trial["trial"] for trial in rig.trials] == list(range(1, 25))
    assert result.trials == labctl.load(rig.folder.path).result.trials == 24
    assert len(rig.events("journal_restored")) == 1
    assert statuses == ["running"]


@posix_only
def test_a_run_that_has_taken_the_place_of_a_deleted_one_is_not_overwritten(rig, tmp_path):
    labctl.run(trials=4, per_trial=100, seed=2, out=tmp_path / "other")
    during_gate(
        rig, 11, lambda: (shutil.rmtree(rig.folder.path), (tmp_path / "other").rename(rig.folder.path))
    )
    result = rig.run(**TRIALS)
    assert (result.trials, result.run.folder) == (24, tmp_path / "run-restored")
    assert len(rig.trials) == json.loads(rig.folder.result_path.read_text())["trials"] == 4


@pytest.mark.parametrize("lacking", ["log.jsonl", "result.json"])
def test_a_copy_with_too_few_trials_says_so_and_can_be_completed(rig, lacking):
    rig.run(**TRIALS)
    journal = rig.folder.journal_path
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:10]))
    (rig.folder.path / lacking).unlink()
    result = labctl.load(rig.folder.path).result
    assert result.run.status == "incomplete"
    assert "the run took 24, but trials.jsonl has only 10" in result.run.reason
    assert result.run.reason in result.warnings
    result = rig.resume()
    assert (result.run.status, result.trials) == ("completed", 24)


@pytest.mark.parametrize("command", ["monitor --trials 9", "scan", "delays", "calibrate --input H"])
def test_every_experiment_says_that_trials_are_missing(command, tmp_path):
    name, *options = command.split()
    bench = Path(__file__).parents[3] / "examples" / "ideal.toml"
    if name == "delays":
        bench = Path(__file__).parents[1] / "frozen" / "format_2" / "tagger.toml"
    out = tmp_path / ("file.json" if name == "calibrate" else "run")
    assert invoke(name, bench, "--dry-run", "--seed", 1, "--out", out, *options).exit_code == 0
    (journal,) = tmp_path.glob("*/trials.jsonl")
    journal.write_bytes(b"".join(journal.read_bytes().splitlines(keepends=True)[:-1]))
    assert "Trials are missing" in invoke("analyze", journal.parent).output


def test_each_event_names_its_run_and_the_latest_trial(rig):
    def fail(*_):
        raise labctl.TransientError("No reply.")

    rig.on("counter.count", {8}, fail)
    rig.run(**TRIALS)
    rig.resume(trials=25)
    events = [(each["event"], each["run"], each["trial"]) for each in lines(rig.folder.log_path)]
    names, numbers = ["started", "fault", "ended", "resumed", "ended"], [0, 7, 24, 24, 25]
    assert events == [(name, "run", number) for name, number in zip(names, numbers, strict=True)]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no limit on the size of a file")
def test_a_disk_that_fills_during_a_report_leaves_the_old_page(tmp_path):
    import resource

    from labctl.reports.style import write_file

    write_file(page := tmp_path / "report.html", b"old page")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4, limits[1]))
    try:
        with pytest.raises(labctl.InputError, match="Cannot write"):
            write_file(page, b"new page")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"report.html": b"old page"}


def test_a_bench_file_that_does_not_fit_leaves_no_stub(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert invoke("init", tmp_path / "bench.toml").exit_code == 2
    assert list(tmp_path.iterdir()) == []

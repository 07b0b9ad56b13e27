"""The installed command as a real process: signalled, killed, short of disk, and not alone."""

import json
import signal
import sys
import time
from contextlib import contextmanager

import pytest

import labctl
from labctl.base.errors import InputError
from labctl.records.folder import RunFolder
from tests.commands import spawn
from tests.labctl.lab.rigs import largest_z, lines

ENDLESS = ("--trials", "1e9", "--per-trial", 100, "--seed", 1, "--state", "0.48,-0.36,0.6", "--json")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def journal_size(folder):
    return folder.journal_path.stat().st_size if folder.journal_path.exists() else 0


@contextmanager
def measuring(folder, *arguments, **popen):
    """Yield a process once it has added some trials."""
    enough, deadline_s = journal_size(folder) + 20_000, time.monotonic() + 200
    with spawn(*arguments, **popen) as process:
        try:
            while journal_size(folder) < enough:
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline_s
                time.sleep(0.01)
            yield process
        finally:
            process.kill()


def assert_resumes(folder):
    before = folder.journal_path.read_bytes()
    trials = before.count(b"\n") + 50
    result = labctl.resume(folder.path, trials=trials)
    assert folder.journal_path.read_bytes().startswith(before[: before.rfind(b"\n")])
    assert [trial["trial"] for trial in lines(folder.journal_path)] == list(range(1, trials + 1))
    assert (result.trials, folder.outcome().status) == (trials, "completed")
    assert largest_z(result) < 5.5  # the moment of the stop is not seeded


@posix_only
def test_each_signal_leaves_a_valid_result_and_a_run_to_resume(tmp_path):
    folder, command = RunFolder(tmp_path), ("run", "--out", tmp_path, *ENDLESS)
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # Whatever started the tests may have been under nohup.
        hear_hangups = lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)  # noqa: E731
        with measuring(folder, *command, preexec_fn=hear_hangups) as process:
            process.send_signal(stop)
            printed, complaints = process.communicate(timeout=200)
        result = json.loads(printed)
        assert (process.returncode, result["status"]) == (130, "interrupted")
        assert "Traceback" not in complaints
        assert result == json.loads(folder.result_path.read_text("utf-8"))
        assert result["trials"] == len(lines(folder.journal_path))
        assert result["bloch"] == pytest.approx([0.48, -0.36, 0.6], abs=0.15)
        command = ("resume", tmp_path, "--json")
    assert_resumes(folder)


def test_one_writer_at_a_time_and_a_kill_frees_the_run(tmp_path):
    folder = RunFolder(tmp_path)
    with measuring(folder, "run", "--out", tmp_path, *ENDLESS):
        assert folder.outcome().status == "running"
        with pytest.raises(InputError, match="being written by another labctl"):
            labctl.resume(tmp_path)
        with pytest.raises(InputError, match="never overwrites"):
            labctl.run(out=tmp_path)
    assert folder.outcome().status == "killed"
    assert_resumes(folder)


@posix_only
def test_a_full_disk_loses_no_trial(tmp_path):
    import resource

    labctl.run(trials=5, per_trial=100, out=tmp_path / "warm")  # compiled kernels would not fit
    folder = RunFolder(tmp_path / "run")

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    with spawn("run", "--out", folder.path, *ENDLESS, preexec_fn=limit_files) as process:
        printed, complaints = process.communicate(timeout=200)
    trials = lines(folder.journal_path)
    assert (process.returncode, json.loads(printed)["trials"]) == (1, len(trials))
    assert "Free some space, then continue with labctl resume" in complaints
    status, reason = folder.outcome()
    assert status == "failed"
    assert_resumes(folder)
    assert lines(folder.journal_path)[len(trials)] == json.loads(reason[reason.index("{") :])

import http.client
import queue
import shutil
import sys
import time
from contextlib import closing
from urllib.parse import urlsplit

import pytest

import labctl
from labctl.records.folder import RunFolder
from labctl.reports.launch import launch_watcher
from labctl.reports.live import LiveRun
from labctl.reports.watch import serving
from tests.commands import invoke, wait_for
from tests.labctl.reports.pages import EXAMPLES, Document, beginning

pytestmark = pytest.mark.usefixtures("undrawn")


def ask(url, path, method="GET", **headers):
    with closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=200)) as connection:
        connection.request(method, path, headers={key.replace("_", "-"): headers[key] for key in headers})
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers


def showing(live, trials=None, text="", status=None):
    """Wait out the rests that the view takes."""

    def matching():
        page = Document(live.view().html)
        if status and ("footer", {"data-drawn-when": status}) not in page.elements:
            return None
        return text in page.text and (trials is None or page.rows.get("Trials") == [str(trials)]) and page

    return wait_for(matching)


def test_the_view_follows_a_run_from_before_its_first_trial_to_its_end(finished_run, tmp_path):
    folder = RunFolder(beginning(finished_run, tmp_path / "run", 0))
    lines = (finished_run / "trials.jsonl").read_bytes().splitlines(keepends=True)
    live = LiveRun(folder)
    with folder.lock(), folder.journal_path.open("ab", buffering=0) as journal:
        assert "Warning" not in showing(live, 0, "do not determine a state yet").text
        journal.write(b"".join(lines[:8]) + lines[8][:50])
        assert "Purity" in showing(live, 8, "show the data up to").rows
        journal.write(lines[8][50:] + lines[9][:-1])
        showing(live, 10)
        journal.write(b"\n" + b"".join(lines[10:]))
        shutil.copy(finished_run / "result.json", folder.path)
    followed = showing(live, len(lines), status="completed")
    assert followed.rows == showing(LiveRun(RunFolder(finished_run))).rows


def test_the_view_survives_a_kill_a_resume_damage_and_another_run_in_its_place(finished_run, tmp_path):
    folder = RunFolder(beginning(finished_run, tmp_path / "run", 8, torn=b'{"trial":9,"se'))
    live = LiveRun(folder)
    showing(live, 8, status="killed")
    trials = invoke("resume", folder.path).exit_code or len(folder.journal_path.read_bytes().splitlines())
    assert trials > 8
    showing(live, trials, status="completed")

    with folder.journal_path.open("ab") as journal:
        journal.write(b"not a trial\n{}\n")
    assert not showing(live, text=f"line {trials + 1}").figures
    shutil.rmtree(folder.path)
    showing(live, text="run.json")
    beginning(finished_run, folder.path, 7)
    showing(live, 7)
    folder.journal_path.write_bytes(b"".join(folder.journal_path.read_bytes().splitlines(keepends=True)[:5]))
    showing(live, 5)


def test_the_server_gives_one_run_to_this_computer_and_changes_nothing(finished_run, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / "run")
    (tmp_path / "private.txt").write_text("private", "utf-8")

    def files():
        return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in run.iterdir()}

    before = files()
    with serving(RunFolder(run)) as server:
        url = server.url
        assert server.socket.getsockname()[0] == "127.0.0.1"
        assert "live.js" in ask(url, "/")[1]
        assert "fetch" in ask(url, "/live.js")[1]
        status, html, headers = ask(url, "/view")
        assert status == 200
        assert "Purity" in Document(html).rows
        assert ask(url, "/view", If_None_Match=headers["ETag"])[:2] == (304, "")

        for path in ("/run.json", "/../private.txt", "/%2e%2e/private.txt", "/view/", "/page.css"):
            assert ask(url, path)[0] == 404
        for method in ("POST", "PUT", "DELETE"):
            assert ask(url, "/view", method)[0] == 501
        for host in ("lab.example", "localhost.lab.example", "127.0.0.1.lab.example:80", ""):
            assert ask(url, "/view", Host=host)[0] == 403
        assert ask(url, "/view", Host="localhost:9000")[0] == 200  # through a tunnel
    assert files() == before


def test_watch_names_a_missing_run_and_a_busy_port(finished_run, tmp_path, monkeypatch):
    monkeypatch.setattr("labctl.reports.watch.give_way", lambda: None)
    missing = invoke("watch", tmp_path / "absent")
    assert missing.exit_code == 2
    assert "does not exist" in missing.stderr
    with serving(RunFolder(finished_run)) as server:
        busy = invoke("watch", finished_run, "--no-open", "--port", server.server_address[1])
    assert busy.exit_code == 2
    assert "--port" in busy.stderr


def test_a_launched_watcher_opens_the_browser_and_stays_until_every_tab_shows_the_end(
    finished_run, tmp_path, monkeypatch
):
    opened = tmp_path / "opened.txt"
    browser = tmp_path / "browser.py"
    browser.write_text(f"import sys; open({str(opened)!r}, 'w').write(sys.argv[1])", "utf-8")
    monkeypatch.setenv("BROWSER", f'"{sys.executable}" "{browser}" %s')
    notices = queue.Queue()
    with launch_watcher(beginning(finished_run, tmp_path / "run", 0), notices.put):
        url = notices.get(timeout=120).removeprefix("Live view: ")
    assert wait_for(lambda: opened.exists() and opened.read_text("utf-8")) == url
    assert "killed" in ask(url, "/progress?tab=second&ended=false")[1]
    ask(url, "/progress?tab=first&ended=true")
    time.sleep(0.5)  # long enough to leave, if one tab were enough
    assert "killed" in ask(url, "/progress?tab=second&ended=true")[1]

    def gone():
        try:
            ask(url, "/")
        except (ConnectionError, http.client.IncompleteRead):
            return True

    wait_for(gone)


@pytest.mark.parametrize("broken", ["executable", "start"])
def test_a_watcher_that_fails_is_only_a_notice(finished_run, tmp_path, monkeypatch, broken):
    if broken == "executable":
        monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    else:
        monkeypatch.setenv("PYTHONHOME", str(tmp_path))
    notices = queue.Queue()
    with launch_watcher(finished_run, notices.put):
        assert "could not start" in notices.get(timeout=120)


@pytest.mark.usefixtures("undrawn")
def test_a_process_run_that_is_going_on_is_not_told_to_resume(tmp_path):
    labctl.process(EXAMPLES / "channel.toml", photons=2000, dry_run=True, seed=1, out=tmp_path / "whole")
    folder = RunFolder(beginning(tmp_path / "whole", tmp_path / "run", 3))
    with folder.lock():
        assert "a larger limit" not in LiveRun(folder).view().html
    assert "a larger limit" in LiveRun(folder).view().html

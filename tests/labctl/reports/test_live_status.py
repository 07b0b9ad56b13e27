"""What the live page and the terminal say while a run takes no trials. A hold-up lasts until it is seen."""

import io
import time
from dataclasses import replace

import pytest
from rich.console import Console

import labctl
from benchmarks.common import ideal_bench
from drivers.errors import TransientError
from labctl.lab.watcher import Watcher
from labctl.records.folder import RunFolder
from labctl.records.progress import Progress
from labctl.reports import live_status
from labctl.reports.live_status import LiveStatus
from labctl.reports.terminal import progress_panel
from simulators.clock import VirtualClock
from tests.commands import wait_for
from tests.labctl.lab.rigs import Rig, raising
from tests.labctl.reports.pages import Document, beginning


@pytest.fixture
def rig(tmp_path, monkeypatch):
    return Rig(tmp_path / "run", monkeypatch)


def page_with(status, live):
    def shown():
        page = Document(live.html())
        return ("header", {"data-status": status}) in page.elements and page

    return wait_for(shown)


def is_grey(page):
    return ("div", {"class": "readings stale"}) in page.elements


class Terminal(Watcher):
    screen = ""

    def held_up(self, progress):
        console = Console(file=io.StringIO(), width=200, force_terminal=True, color_system="standard")
        console.print(progress_panel(progress))
        self.screen = console.file.getvalue()


@pytest.mark.parametrize(
    ("trouble", "call", "status", "words"),
    [
        ("beam", "counter.count", "paused", "The beam seems blocked."),
        ("link", "counter.count", "fault", "Fault in a count: COM3 is gone."),
        ("hang", "counter.count", "waiting", "s for the counter."),
        ("hang", "arm1.hwp.finish_move", "waiting", "s for the mounts."),
    ],
)
def test_a_hold_up_is_named_over_grey_readings_until_it_is_over(rig, trouble, call, status, words):
    live, terminal, seen = LiveStatus(rig.folder), Terminal(), []

    def misbehave(method, *arguments):
        number = rig.calls.count(call)
        if trouble == "link" and number == 3:
            raising(TransientError("COM3 is gone."))()
        if not seen and (trouble != "beam" or rig.events("beam_blocked")):
            seen.append(wait_for(lambda: words in (page := page_with(status, live)).text and page))
            wait_for(lambda: words in terminal.screen)
        elif len(seen) == 1 and number > 4 and rig.simulator.clock.now_s() > 15:
            seen.append(page_with("running", live))
        return method(*arguments)

    rig.on(call, range(3, 1000), misbehave)
    dark = {"beam_blocked_s": (3.0, 9.0)} if trouble == "beam" else {}
    rig.run(ideal_bench(**dark), seconds=30, progress=terminal)
    assert [is_grey(page) for page in seen] == [True, False]


def test_the_terminal_dims_stale_rates_under_the_reason():
    terminal, fresh = Terminal(), Progress("tomography", 3.0, None, 4, 900.0, {"1": 5000.0}, {}, [], 0.0)
    terminal.held_up(replace(fresh, status="paused", reason="The beam seems blocked."))
    assert "Paused: The beam seems blocked." in terminal.screen.splitlines()[0]
    assert "\x1b[2m1: 5,000/s" in terminal.screen
    terminal.held_up(fresh)
    assert "\x1b[2m1: 5,000/s" not in terminal.screen


def test_readings_that_a_killed_run_left_are_not_shown_as_live(finished_run, tmp_path, monkeypatch):
    monkeypatch.setattr(live_status, "_LONGEST_SILENCE_S", 0.05)
    folder = RunFolder(beginning(finished_run, tmp_path / "run", 4))
    Progress("tomography", 3.0, None, 4, 900.0, {"1": 5000.0}, {}, [], 1e9).save(folder.progress_path)
    live = LiveStatus(folder)
    assert "5,000" not in page_with("killed", live).text
    with folder.lock():  # as while a resume opens the instruments
        assert is_grey(page_with("waiting", live))


def test_the_monitors_page_has_its_label_and_says_that_it_is_simulated(tmp_path):
    pages, live = [], LiveStatus(RunFolder(tmp_path))
    labctl.monitor(
        trials=2, dry_run=True, label="Fibre B", out=tmp_path, progress=lambda _: pages.append(live.html())
    )
    assert "Monitor, simulated" in pages[-1]
    assert "<h1>Fibre B</h1>" in pages[-1]


def test_a_watched_dry_run_takes_the_benchs_time_and_gives_the_same_counts(tmp_path, monkeypatch):
    slept, options = [], {"dry_run": True, "seed": 1, "photons": 2000}
    monkeypatch.setattr("labctl.reports.launch._start", raising(OSError(2, "No browser in this test")))
    monkeypatch.setattr(time, "sleep", slept.append)
    unwatched = labctl.run(out=tmp_path / "a", **options)
    assert not slept
    watched = labctl.run(out=tmp_path / "b", watch=True, **options)
    assert sum(slept) == pytest.approx(watched.run.seconds)
    assert watched.bloch.tolist() == unwatched.bloch.tolist()


def test_hours_on_the_bench_are_watched_in_a_minute(monkeypatch):
    slept, clock = [], VirtualClock()
    monkeypatch.setattr(time, "sleep", slept.append)
    clock.keep_real_pace(30.0)
    for _ in range(7200):
        clock.sleep(5.0)
    assert slept[:6] == [5.0] * 6
    assert sum(slept) == pytest.approx(60, abs=0.1)

"""The live view of real runs: `labctl run` in its own process, on emulated instruments behind TCP ports."""

import json
import signal

import numpy as np
import pytest

from drivers.protocols import SystemClock
from labctl.bench.emulation import EmulatedLab
from labctl.bench.file import bench_toml
from tests.labctl.reports.pages import bench, value_and_error

# The watcher yields the processor, so on a busy machine it takes its time.
pytestmark = [pytest.mark.browser, pytest.mark.timeout(900)]

STATE = np.array([0.6, -0.3, 0.7])
ENDLESS = "--per-trial", 2000, "--trials", 10**6


@pytest.fixture
def expect(chromium):
    from playwright.sync_api import expect

    return expect


@pytest.fixture
def bench_file(tmp_path):
    lab = EmulatedLab(bench(rate_hz=20_000, move_seconds=0.0, speed_deg_s=1e5), STATE, 1, SystemClock())
    with lab.served() as served:
        (tmp_path / "bench.toml").write_text(bench_toml(served), "utf-8")
        yield tmp_path / "bench.toml"


def address(stream):
    return next(line for line in stream if line.startswith("Live view: ")).split()[-1]


def cell(page, name):
    return page.locator("tr", has=page.locator(f'th:text-is("{name}")')).locator("td").first


def see_it_change(page, expect):
    expect(page.locator("#region img")).to_be_visible()
    expect(page.locator(".status")).to_have_text("running")
    trials, figure = cell(page, "Trials").inner_text(), page.locator("#precision img").get_attribute("src")
    expect(cell(page, "Trials")).not_to_have_text(trials)
    assert page.locator("#precision img").get_attribute("src") != figure


def test_run_watch_shows_the_run_as_it_goes_and_how_it_stopped(page, expect, start, bench_file, tmp_path):
    run = start("run", bench_file, *ENDLESS, "--watch", "--json", "--out", tmp_path / "run")
    url = address(run.stderr)
    page.goto(url)
    see_it_change(page, expect)

    page.evaluate("scrollTo(0, 400)")
    run.send_signal(signal.SIGINT)
    result = json.loads(run.communicate()[0])
    assert run.returncode == 130
    expect(page.locator(".status")).to_have_text("interrupted")
    assert cell(page, "Trials").inner_text() == f"{result['trials']:,}"
    value, error = value_and_error(cell(page, "Bloch z (H-V)").inner_text())
    assert value == pytest.approx(result["bloch"][2], abs=0.06 * error)
    assert value == pytest.approx(STATE[2], abs=6 * error)
    assert page.evaluate("scrollY") > 0
    assert all(each.startswith((url, "data:")) for each in page.requests_made)

    page.wait_for_event("requestfailed")  # the watcher has left, and the page stays as it is
    expect(page.locator("#connection")).to_be_hidden()
    expect(page.locator("#region img")).to_be_visible()


def test_watcher_and_run_each_outlive_the_other(page, expect, start, bench_file, tmp_path):
    journal = tmp_path / "run" / "trials.jsonl"

    def wait_for_more_trials():
        size = journal.stat().st_size if journal.exists() else 0
        while not journal.exists() or journal.stat().st_size <= size:
            assert run.poll() is None, run.communicate()
            page.wait_for_timeout(50)

    run = start("run", bench_file, *ENDLESS, "--out", journal.parent)
    wait_for_more_trials()
    watcher = start("watch", journal.parent, "--no-open")
    page.goto(address(watcher.stdout))
    see_it_change(page, expect)
    watcher.kill()
    expect(page.locator("#connection")).to_contain_text("stopped updating")
    wait_for_more_trials()

    watcher = start("watch", journal.parent, "--no-open")
    page.goto(address(watcher.stdout))
    run.kill()
    expect(page.locator(".status")).to_have_text("killed")
    watcher.send_signal(signal.SIGINT)
    assert watcher.communicate()[1] == ""
    assert watcher.returncode == 0

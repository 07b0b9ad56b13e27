"""A lab's morning on `labctl emulate`: each command in a process of its own, over real ports."""

import json
import re
import signal
import sys
import time
from urllib.request import ProxyHandler, build_opener

import pytest

from labctl.bench.file import bench_toml
from tests.commands import spawn
from tests.labctl.bench.labs import make_bench
from tests.labctl.cli.test_emulate import read_object

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="Ctrl-C cannot be sent to one process"),
]


def labctl(*arguments):
    with spawn(*arguments, "--json") as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    return json.loads(output)


def watch_until_ctrl_c(bench):
    with spawn("monitor", bench, "--watch", "--out", "aligning", "--json") as process:
        try:
            url = next(found[0] for line in process.stderr if (found := re.search(r"http://\S+", line)))
            browser, page, deadline_s = build_opener(ProxyHandler({})), "", time.monotonic() + 60
            while "peak" not in page and time.monotonic() < deadline_s:
                time.sleep(0.1)
                with browser.open(url + "progress") as response:
                    page = response.read().decode()
        finally:
            process.send_signal(signal.SIGINT)
        output = process.communicate()[0]
    browser.open(url + "progress?tab=1&ended=true").close()  # the watcher stays until the end has been seen
    assert "Heralding" in page
    assert process.returncode == 0
    return json.loads(output)


def test_from_aligning_to_tomography(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BROWSER", "true")
    quick = {"move_seconds": 0.02, "speed_deg_s": 2000.0, "rate_hz": 50_000}
    (tmp_path / "bench.toml").write_text(bench_toml(make_bench("elliptec", "tdc1", 2, **quick)), "utf-8")
    with spawn("emulate", "bench.toml", "--state", "phi+:0.95", "--seed", 1, "--json") as emulator:
        try:
            bench = json.loads(read_object(emulator))["bench"]
            aligned = watch_until_ctrl_c(bench)
            labctl("move", bench, "DA")
            crossed = labctl("monitor", bench, "--trials", 2)["rates_hz"]
            fringes = labctl("scan", bench, "--fixed", "H,D", "--step-deg", 30, "--dwell", 0.05)["fringes"]
            bell = labctl("bell", bench, "--target", "phi+", "--dwell", 0.05, "--out", "bell")
            state = labctl("run", bench, "--trials", 16, "--photons", 1e5, "--out", "state")
            again = labctl("bell", bench, "--from", "state", "--dwell", 0.05)
        finally:
            emulator.send_signal(signal.SIGINT)
        emulator.communicate()
    assert (aligned["status"], aligned["simulated"]) == ("stopped", False)
    assert aligned["heralding_efficiency"]["arm1"] == pytest.approx(0.2, abs=0.01)
    assert crossed["1_3"] / crossed["1_4"] == pytest.approx(0.05 / 1.95, abs=0.015)
    for fringe, maximum_deg in zip(fringes, (0, 45), strict=True):
        assert fringe["corrected"]["visibility"] == pytest.approx(0.95, abs=5 * fringe["visibility_std"])
        assert fringe["maximum_deg"] == pytest.approx(maximum_deg, abs=2)
    for each in bell, again:
        assert each["corrected"]["s"] == pytest.approx(0.95 * 8**0.5, abs=5 * each["s_std"])
        assert each["violates"]
    assert state["status"] == "completed"

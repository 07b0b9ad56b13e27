"""The experiment on the contributing page needs no code beyond its own file."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import labctl
from labctl.api.jobs import add_jobs
from labctl.records.folder import RunFolder
from labctl.reports.live import LiveRun
from tests.commands import invoke, invoke_json
from tests.examples import ROOT, added_jobs_forgotten, pages, steps

NAME, SOURCE = next(step for kind, step in steps(pages(ROOT)["docs/contributing.md"]) if kind == "file")
IDEAL = ROOT / "examples" / "ideal.toml"
RATIO_DB = 19.956  # 0.99 over 0.01
COMMAND = """
from labctl.api.jobs import add_jobs
from labctl.cli import main
add_jobs("extinction")
main()
"""


@pytest.fixture
def added(tmp_path, monkeypatch):
    (tmp_path / NAME).write_text(SOURCE, "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    with added_jobs_forgotten():
        add_jobs("extinction")
        yield


@pytest.mark.usefixtures("added")
def test_its_command_function_and_method_give_the_same_json():
    typed = invoke_json("extinction", IDEAL, "--dry-run", "--state", "D:0.98", "--bright", "D", "--seed", 1)
    called = labctl.extinction(IDEAL, dry_run=True, state="D:0.98", bright="D", seed=1)
    with labctl.Lab(IDEAL, dry_run=True, state="D:0.98", seed=1, progress=False) as lab:
        in_lab = lab.extinction(bright="D")
    assert typed["ratio_db"] == called.to_dict()["ratio_db"] == in_lab.to_dict()["ratio_db"]
    assert typed["ratio_db"] == pytest.approx(RATIO_DB, abs=4 * typed["ratio_std_db"])
    assert "The light's state." in invoke("extinction", "--help").stdout
    assert "--bright: must be" in invoke("extinction", IDEAL, "--dry-run", "--bright", "R").stderr


@pytest.mark.usefixtures("added")
def test_every_view_shows_it_and_the_live_ones_do_so_while_it_runs():
    settings_done, live_pages = [], []

    def watch(progress):
        settings_done.append(progress.values["settings"])
        if not live_pages:
            live_pages.append(LiveRun(RunFolder(Path("run"))).view().html)

    result = labctl.extinction(IDEAL, dry_run=True, state="H:0.98", seed=1, out="run", progress=watch)
    assert (settings_done[0], settings_done[-1]) == (0, 2)
    assert "One of the settings has no counts." in live_pages[0]
    figure = dict(result.rows)["Extinction ratio"].partition(" ±")[0]
    assert figure in LiveRun(RunFolder(Path("run"))).view().html
    assert figure in labctl.report("run").path.read_text("utf-8")
    assert figure in invoke("analyze", "run").stdout
    assert figure in result._repr_html_()
    comparison = labctl.compare([result, "run"])
    assert comparison.groups[0].table()[1][0][1] == dict(result.rows)["Extinction ratio"]
    assert comparison.figures()["extinction-ratio"].axes[0].get_xlabel() == "Extinction ratio (dB)"


@pytest.mark.slow
def test_in_the_package_it_is_found_with_no_other_change(tmp_path):
    for package in ("labctl", "calibration", "drivers", "simulators"):
        shutil.copytree(ROOT / package, tmp_path / package)
    (tmp_path / "labctl" / "experiments" / NAME).write_text(SOURCE, "utf-8")

    def python(*words):
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, *words], cwd=tmp_path, env=environment, text=True)

    assert "Measure an extinction ratio" in python("-m", "labctl", "--help")
    assert "--bright" in python("-m", "labctl", "extinction", "--help")
    assert "bright: The light's state." in python("-c", "import labctl; print(labctl.extinction.__doc__)")
    assert "dwell=10.0" in python("-c", "import labctl; help(labctl.Lab.extinction)")


@pytest.mark.slow
def test_it_resumes_after_a_kill(tmp_path):
    assert len(SOURCE.splitlines()) <= 55
    (tmp_path / NAME).write_text(SOURCE, "utf-8")
    command, journal = [sys.executable, "-c", COMMAND], tmp_path / "run" / "trials.jsonl"
    options = ["--dry-run", "--state", "H:0.98", "--dwell", "5h", "--seed", "1", "--out", "run"]
    with subprocess.Popen([*command, "extinction", IDEAL, *options], cwd=tmp_path) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 20_000):
            time.sleep(0.005)
        process.kill()
    assert not (tmp_path / "run" / "result.json").exists()
    before = journal.read_bytes().rpartition(b"\n")[0]

    result = json.loads(subprocess.check_output([*command, "resume", "run", "--json"], cwd=tmp_path))
    assert journal.read_bytes().startswith(before)
    trials = [json.loads(line) for line in journal.read_bytes().splitlines()]
    assert [
        sum(each["seconds"] for each in trials if each["point"] == point) for point in (0, 1)
    ] == pytest.approx([18_000] * 2)
    assert result["ratio_db"] == pytest.approx(RATIO_DB, abs=4 * result["ratio_std_db"] + 1e-3)

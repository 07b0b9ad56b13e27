"""`labctl study`: its files, its refusals, and stopping and continuing on real processes."""

import json
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import labctl
from labctl.studies.paper import paper_cases
from labctl.studies.result import Study
from tests.commands import invoke, invoke_json, spawn

QUICK = ("--design", "xyz", "--photons", 20, "--runs", 10, "--workers", 1)

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def skip_figures(monkeypatch):
    monkeypatch.setattr(Study, "figures", lambda study: {})


def test_the_folder_has_the_tables_and_figures_and_the_same_command_finds_it(tmp_path, monkeypatch):
    result = invoke_json("study", *QUICK, "--state", "R:0.9", "--state", "0.6,0,0.8")
    folder = tmp_path / result["study"]
    table = pd.read_csv(folder / "losses.csv")
    assert table["mean"].tolist() == pytest.approx([row["mean"] for row in result["losses"]], rel=1e-12)
    assert table["state"].unique().tolist() == ["R:0.9", "0.6,0,0.8"]
    assert json.loads((folder / "result.json").read_text(encoding="utf-8")) == result
    assert (folder / "infidelity.pdf").read_bytes().startswith(b"%PDF")
    skip_figures(monkeypatch)
    again = invoke("study", *QUICK, "--state", "R:0.9", "--state", "0.6,0,0.8")
    assert result["study"] in again.stdout
    assert "Ranking at N = 20: R:0.9, 10 runs each" in again.stdout

    other = invoke("study", *QUICK, "--state", "R:0.9", "--seed", 1, "--out", folder)
    assert other.exit_code == 2
    assert "differs in its states and seed" in other.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--runs", 1), "at least 2"),
        (("--photons", 2), "at least 3"),
        (("--photons", "1e7"), "Give a bench file"),
        (("--workers", 0), "at least 1"),
        (("--design", "aif,xzy"), "Unknown design 'xzy'"),
        (("--design", "fixed-16"), "for photon pairs"),
        (("--design", ","), "at least one design"),
        (("--state", "buress"), "also takes bures"),
        (("--state", "phi+"), "two [[arm]] tables"),
        (("--state", "radius:1.1"), "from 0 to 1"),
        (("--state", "1,1,0"), "not a physical state"),
        (("--full",), "needs --paper"),
        (("--paper", "--design", "aif"), "--paper fixes"),
        (("--workers", 2, "--scheduler", "tcp://127.0.0.1:1"), "Leave it out"),
        (("absent.toml",), "absent.toml"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(arguments, message, tmp_path):
    outcome = invoke("study", *arguments)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "message"), [("notes.txt", "other than a study"), ("study.json", "go on")])
def test_other_files_are_left_alone(name, message, tmp_path):
    (tmp_path / name).write_text("[1]", encoding="utf-8")
    assert message in invoke("study", *QUICK, "--out", tmp_path).stderr
    assert (tmp_path / name).read_text(encoding="utf-8") == "[1]"


def test_the_paper_has_five_figures_and_its_full_sizes():
    result = labctl.study(paper=True, runs=3, workers=1, progress=False)
    assert len(result.figures()) == 5
    assert [len(axes) for axes in result.axes.values()] == [3, 3]
    assert {row["paper"] for row in result.findings} >= {"-1", "-3/4", "-1/2", "0.97"}
    assert {case.runs for case in paper_cases(None, 0, full=True)} == {3_200_000, 1000, 500_000}


def test_a_script_needs_no_guard_and_workers_change_no_digit(tmp_path):
    script = """
import json, labctl
import numpy as np

class Cycle:
    def choose(self, tracker, photons):
        return np.eye(3)[tracker.settings % 3]

options = {"design": ["aif", "urs", Cycle()], "photons": 20, "runs": 600}
print(json.dumps([labctl.study(**options, workers=workers).losses for workers in (1, 2)]))
"""
    (tmp_path / "script.py").write_text(script, encoding="utf-8")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    alone, together = json.loads(done.stdout)
    assert alone == together
    assert {row["design"] for row in alone} == {"aif", "urs", "Cycle"}


STALLING = """
import os, time
import numpy as np

class Cycle:
    made = 0

    def choose(self, tracker, photons):
        if tracker.settings == 0:
            Cycle.made += 1
            # Slow in the first batch of 500 runs, so that it is saved, and stuck in the second.
            if "STALL" in os.environ and Cycle.made in (100, 600):
                time.sleep(2.1 if Cycle.made == 100 else 600)
            if "STALL" not in os.environ and Cycle.made > int(os.environ["MOST"]):
                raise RuntimeError("runs are being repeated")
        return np.eye(3)[tracker.settings % 3]
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("stop", ["SIGINT", pytest.param("SIGKILL", marks=pytest.mark.slow)])
def test_a_stopped_study_goes_on_to_the_same_numbers(stop, tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(STALLING, encoding="utf-8")
    design = f"{tmp_path / 'mine.py'}:Cycle"
    command = ("study", "--design", design, "--photons", 5, "--runs", 700, "--workers", 1, "--out", "out")
    saved = tmp_path / "out" / "study.json"
    monkeypatch.setenv("STALL", "1")
    with spawn(*command, "--json") as process:
        try:
            while not (saved.exists() and json.loads(saved.read_bytes())["tallies"]):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.05)
            process.send_signal(getattr(signal, stop))
            printed, errors = process.communicate()
        finally:
            process.kill()
    if stop == "SIGINT":
        assert (process.returncode, json.loads(printed)["status"]) == (130, "interrupted")
        assert "Repeat the command" in errors

    skip_figures(monkeypatch)
    monkeypatch.delenv("STALL")
    monkeypatch.setenv("MOST", "210")
    resumed = invoke_json(*command)
    monkeypatch.setenv("MOST", "1000")
    assert resumed["losses"] == labctl.study(design=design, photons=5, runs=700, workers=1).losses

    (tmp_path / "mine.py").write_text(STALLING + "# edited\n", encoding="utf-8")
    assert "differs in its designs" in invoke(*command).stderr

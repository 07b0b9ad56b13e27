"""The installed labctl.exe on a lab's computer: its paths, Notepad's files, open files and code pages."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from labctl.records.folder import RunFolder
from labctl.records.progress import read_progress
from tests.commands import spawn, wait_for
from tests.labctl.lab.test_processes import ENDLESS, journal_size, measuring

EXAMPLES = Path(__file__).parents[2] / "examples"


def labctl(*arguments, **popen):
    with spawn(*arguments, **popen) as process:
        output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output


@pytest.fixture
def own_bench(tmp_path, monkeypatch):
    """A bench file as Notepad saves it, which names the lab's functions as C:\\...\\my_lab.py:turn_qwp."""
    monkeypatch.chdir(tmp_path)
    code = tmp_path / "Jürgen's lab 光" / "my_lab.py"
    code.parent.mkdir()
    shutil.copy(EXAMPLES / "own_hardware" / "my_lab.py", code)
    text = (EXAMPLES / "own_hardware" / "bench.toml").read_text("utf-8")
    for name in ("turn_qwp", "turn_hwp", "count"):
        text = text.replace(f'"my_lab.py:{name}"', f"'''{code}:{name}'''")
    Path("bench.toml").write_text(text, "utf-8-sig", newline="\r\n")
    return code


def test_a_labs_own_functions_are_calibrated_and_measure(own_bench):
    labctl("calibrate", "bench.toml", "--input", "H", "--out", r"today\h.json")
    bench = Path("bench.toml")
    bench.write_text("calibration = 'today\\h.json'\n" + bench.read_text("utf-8-sig"), "utf-8-sig")
    out = own_bench.parent / "first run"
    arguments = "--photons", 1e5, "--target", "H", "--out", out
    result = json.loads(labctl("run", "bench.toml", *arguments, "--json"))
    assert not result["simulated"]
    assert result["fidelity"] > 0.9995
    assert json.loads(labctl("resume", out, "--photons", 2e5, "--json"))["photons"] > result["photons"]
    labctl("report", str(out).upper())
    assert (out / "report.html").exists()


def test_a_killed_calibration_of_own_functions_is_resumed(own_bench):
    working = own_bench.read_text("utf-8")
    own_bench.write_text(
        f"{working}\nimport os\nreally_count, gates = count, iter(range(30))\n"
        "def count(seconds):\n"
        "    return os._exit(9) if next(gates, None) is None else really_count(seconds)\n",
        "utf-8",
    )
    with spawn("calibrate", "bench.toml", "--input", "H", "--out", "h.json") as process:
        process.communicate()
    assert process.returncode == 9
    before = Path("h-run", "trials.jsonl").read_bytes()
    assert before.count(b"\n") >= 25
    own_bench.write_text(working, "utf-8")
    found = json.loads(labctl("resume", "h.json", "--json"))
    assert Path("h-run", "trials.jsonl").read_bytes().startswith(before)
    assert found["arms"][0]["fitted"]["qwp_retardance_deg"] == pytest.approx(88.5, abs=1)


def test_a_run_goes_on_while_another_program_has_its_files_open(tmp_path):
    """Windows cannot replace a file that is open, as progress.json is whenever a watcher reads it."""
    folder = RunFolder(tmp_path)

    def trials():
        return getattr(read_progress(folder.progress_path), "trials", 0)

    def opened():
        try:
            return folder.progress_path.open("rb")
        except OSError:  # it is being replaced
            return None

    with measuring(folder, "run", "--out", tmp_path, *ENDLESS):
        with wait_for(opened), folder.journal_path.open("rb"):
            held, size = trials(), journal_size(folder)
            time.sleep(1)
            wait_for(lambda: journal_size(folder) > size + 20_000)
            assert folder.outcome().status == "running"
        wait_for(lambda: trials() > held)


@pytest.mark.parametrize("code_page", ["cp437", "cp1252", "cp932"])
def test_results_are_legible_in_a_code_page(tmp_path, code_page):
    legacy = {"env": os.environ | {"PYTHONIOENCODING": code_page}, "encoding": code_page, "cwd": tmp_path}
    state = labctl("analyze", EXAMPLES / "james2001.csv", "--target", "phi+", **legacy)
    bell = labctl("bell", EXAMPLES / "pairs.toml", "--target", "phi+", "--dry-run", "--seed", 1, **legacy)
    helped = labctl("analyze", "--help", **legacy)
    assert "Fidelity" in state
    assert "?" not in state + bell + helped
    assert "\\u" not in state + bell + helped


def test_a_script_can_print_its_results_to_a_pipe(tmp_path):
    code = f"""
import sys, labctl
assert sys.stdout.encoding.startswith("cp")
print(labctl.run({str(EXAMPLES / "polarizers.toml")!r}, dry_run=True, seed=1, photons=1000))
"""
    environment = os.environ | {"PYTHONUTF8": "0"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"<ZZ>" in done.stdout

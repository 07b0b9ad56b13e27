"""The experiment on the contributing page needs no code beyond its own file."""

import json
import os
import shutil
import subprocess
import sys
import time

import pytest

from tests.examples import ROOT, pages, steps

NAME, SOURCE = next(step for kind, step in steps(pages(ROOT)["docs/contributing.md"]) if kind == "file")
COMMAND = """
from labctl.api.jobs import add_jobs
from labctl.cli import main
add_jobs("extinction")
main()
"""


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


def test_it_resumes_after_a_kill(tmp_path):
    assert len(SOURCE.splitlines()) <= 55
    (tmp_path / NAME).write_text(SOURCE, "utf-8")
    command, journal = [sys.executable, "-c", COMMAND], tmp_path / "run" / "trials.jsonl"
    options = ["--dry-run", "--state", "H:0.98", "--dwell", "5h", "--seed", "1", "--out", "run"]
    with subprocess.Popen(
        [*command, "extinction", ROOT / "examples" / "ideal.toml", *options], cwd=tmp_path
    ) as process:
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
    assert result["ratio_db"] == pytest.approx(
        19.956, abs=4 * result["ratio_std_db"] + 1e-3
    )  # 0.99 over 0.01

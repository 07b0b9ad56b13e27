"""The experiment on the contributing page gets a kill and a resume with no code of its own."""

import json
import subprocess
import sys
import time

import pytest

from tests.test_docs import ROOT, steps

COMMAND = """
from labctl.cli import main
from labctl.experiments import EXPERIMENTS, Entry
EXPERIMENTS["extinction"] = Entry("extinction:Extinction", "Measure an extinction ratio.")
main()
"""


def test_it_resumes_after_a_kill(tmp_path):
    name, text = next(step for kind, step in steps(ROOT / "docs" / "contributing.md") if kind == "file")
    assert len(text.splitlines()) <= 55
    (tmp_path / name).write_text(text, "utf-8")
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

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_a_few_seconds_of_mutated_input_give_results_or_clear_errors():
    command = [sys.executable, "-m", "benchmarks.fuzz", "--seconds", "0.5"]
    outcome = subprocess.run(
        command, cwd=Path(__file__).parents[1], capture_output=True, text=True, check=False
    )
    assert outcome.returncode == 0, outcome.stdout + outcome.stderr

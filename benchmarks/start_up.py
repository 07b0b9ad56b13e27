"""How long a command makes its user wait, beside Python's import of the libraries that a fit needs.

A first run has no compiled kernels. Python's own bytecode is there, as pip leaves it.
"""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import print_table

HOME = Path(__file__).parents[1]
LABCTL = "-m", "labctl"
LIBRARIES = "-c", "import numba, pydantic, scipy.linalg, structlog"
FIRST = {
    "First `run` of pairs": (*LABCTL, "run", HOME / "examples" / "pairs.toml", "--dry-run"),
    "First `run`": (*LABCTL, "run"),
}
LATER = {
    "Later `run`": (*LABCTL, "run"),
    "Later `analyze`": (*LABCTL, "analyze", HOME / "examples" / "one_photon.csv"),
    "`--help`": (*LABCTL, "--help"),
}
LATER_ROUNDS = 7


def seconds(words, cache):
    variables = os.environ | {"PYTHONPATH": str(HOME), "NUMBA_CACHE_DIR": cache}
    with tempfile.TemporaryDirectory() as folder:
        began_s = time.perf_counter()
        subprocess.run([sys.executable, *words], cwd=folder, env=variables, check=True, capture_output=True)
        return time.perf_counter() - began_s


def row(name, words, cache, rounds):
    times_s = [(seconds(words, cache), seconds(LIBRARIES, cache)) for _ in range(rounds)]
    own_s, libraries_s = map(statistics.median, zip(*times_s, strict=True))
    return name, f"{own_s:.2f}", f"{own_s / libraries_s:.1f}"


def rows(scratch):
    for package in ("labctl", "calibration", "drivers", "simulators"):
        compileall.compile_dir(HOME / package, quiet=1)
    for name, words in FIRST.items():
        cache = tempfile.mkdtemp(dir=scratch)
        yield row(name, words, cache, 1)
    for name, words in LATER.items():
        yield row(name, words, cache, LATER_ROUNDS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("Command", "Time (s)", "Over that of the imports"), rows(scratch))

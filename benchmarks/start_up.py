"""How long a command makes its user wait, beside the last release. The two versions take turns.

A first run has no compiled kernels. Python's own bytecode is there, as pip leaves it.
"""

import compileall
import statistics
import subprocess
import sys
import tempfile
import time

from common import print_table
from release import HOME, environment, release_folder

FIRST_ROUNDS, LATER_ROUNDS = 2, 7
LATER = {
    "`run`": ("run",),
    "`analyze`": ("analyze", str(HOME / "examples" / "one_photon.csv")),
    "`--help`": ("--help",),
}


def seconds(source, cache, words):
    with tempfile.TemporaryDirectory() as folder:
        began_s = time.perf_counter()
        command, variables = (
            [sys.executable, "-m", "labctl", *words],
            environment(source, NUMBA_CACHE_DIR=cache),
        )
        subprocess.run(command, cwd=folder, env=variables, check=True, capture_output=True)
        return time.perf_counter() - began_s


def row(name, times_s):
    then_s, now_s = map(statistics.median, zip(*times_s, strict=True))
    return name, f"{then_s:.2f}", f"{now_s:.2f}", f"{now_s / then_s:.2f}"


def rows(scratch):
    sources = release_folder(), HOME
    for source in sources:
        for package in ("labctl", "calibration", "drivers", "simulators"):
            compileall.compile_dir(source / package, quiet=1)
    pairs = ("run", str(release_folder() / "examples" / "pairs.toml"), "--dry-run")
    for name, words, rounds in (("First `run` of pairs", pairs, 1), ("First `run`", ("run",), FIRST_ROUNDS)):
        caches = [[tempfile.mkdtemp(dir=scratch) for _ in sources] for _ in range(rounds)]
        yield row(
            name, [[seconds(*each, words) for each in zip(sources, both, strict=True)] for both in caches]
        )
    warm = list(zip(sources, caches[-1], strict=True))
    for name, words in LATER.items():
        yield row(f"Later {name}", [[seconds(*each, words) for each in warm] for _ in range(LATER_ROUNDS)])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("Command", "0.2 (s)", "Now (s)", "Now over 0.2"), rows(scratch))

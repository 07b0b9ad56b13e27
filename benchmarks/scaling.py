"""Time and peak memory of `labctl analyze` and `labctl report`, from 10⁵ to 10⁶ trials.

    python -m benchmarks.scaling [--keep DIR]

A dry run with one photon per trial writes the journal, and the shorter run is its first tenth. Every command
runs in a fresh process, so the figures include starting Python. Exits with 1 if a cost grows faster than the
journal, or if an analysis needs 1 GB. Needs Linux or macOS, and 1 GB of disk.
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table

BENCH = Path(__file__).parents[1] / "examples" / "ideal.toml"
FEW, MANY = 10**5, 10**6
MOST_MB = 1000


def labctl(*arguments: object) -> tuple[float, float]:
    """Run a command, and return its processor seconds and its peak memory in MB."""
    command = [sys.executable, "-m", "labctl", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | {"OMP_NUM_THREADS": "1"})
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return usage.ru_utime + usage.ru_stime, peak_bytes / 1e6


def make_runs(folder: Path) -> None:
    """Leave a calibration, the long run and two beginnings of it in the folder."""
    if not (folder / "calibration.json").exists():
        labctl(
            "calibrate", BENCH, "--dry-run", "--input", "H", "--seed", 1, "--out", folder / "calibration.json"
        )
    long = folder / str(MANY)
    if not long.exists():
        labctl("run", BENCH, "--dry-run", "--per-trial", 1, "--trials", MANY, "--seed", 1, "--out", long)
    for trials in (100, FEW):
        short = folder / str(trials)
        short.mkdir(exist_ok=True)
        shutil.copy(long / "run.json", short)
        with (long / "trials.jsonl").open("rb") as source, (short / "trials.jsonl").open("wb") as copy:
            copy.writelines(itertools.islice(source, trials))


def rows(folder: Path, misses: list[str]) -> Iterator[list[str]]:
    """Yield a row for the journal, and one for each command's time and memory."""

    def row(name: str, few: float, many: float) -> list[str]:
        return [name, f"{few:,.1f}", f"{many:,.1f}", f"{many / few:.1f}"]

    journal_mb = [(folder / str(trials) / "trials.jsonl").stat().st_size / 1e6 for trials in (FEW, MANY)]
    yield row("Journal (MB)", *journal_mb)
    for command, calibrated in itertools.product(("analyze", "report"), (False, True)):
        name = f"{command} --calibration" if calibrated else command
        options = ("--calibration", folder / "calibration.json") if calibrated else ()
        labctl(command, folder / "100", *options)  # compiles the kernels and lists the fonts, if need be
        few, many = (labctl(command, folder / str(trials), *options) for trials in (FEW, MANY))
        for cost, *pair in zip(("processor time (s)", "peak memory (MB)"), few, many, strict=True):
            yield row(f"`{name}`, {cost}", *pair)
            if pair[1] / pair[0] > journal_mb[1] / journal_mb[0]:
                misses.append(f"{name}: {cost} grows faster than the journal")
        if command == "analyze" and many[1] >= MOST_MB:
            misses.append(f"{name}: needs {many[1]:,.0f} MB")
    yield row("Page (kB)", *((folder / str(n) / "report.html").stat().st_size / 1e3 for n in (FEW, MANY)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="keep the runs here, and reuse them")
    keep = parser.parse_args().keep
    misses: list[str] = []
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch)
        make_runs(folder)
        print_table(("", "10⁵ trials", "10⁶ trials", "Growth"), rows(folder, misses))
    sys.exit("\n".join(misses) or None)


if __name__ == "__main__":
    main()

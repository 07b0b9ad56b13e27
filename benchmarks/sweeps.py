"""What a sweep costs the computer for each point, and how long the bench waits between two points.

python -m benchmarks.sweeps [cost | idle]. The memory is measured on Linux and macOS only.
"""

import contextlib
import itertools
import json
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import labctl
from benchmarks.common import print_table
from benchmarks.soak_sweeps import calls_in, prepared_lab

_BENCH = Path(__file__).parents[1] / "examples" / "source.toml"


def cost(points: int) -> tuple[object, ...]:
    """Sweep `monitor` in a dry run, so that all the time is the computer's. Needs a process of its own."""
    with tempfile.TemporaryDirectory() as scratch, labctl.Lab(_BENCH, dry_run=True, progress=False) as lab:
        lab.sweep({"pump_mw": [1, 2]}, "monitor", seconds=1, out=Path(scratch, "first"))
        before_kb, began_s, began_cpu_s = _peak_kb(), time.perf_counter(), time.process_time()
        lab.sweep({"pump_mw": f"1:50:{points}"}, "monitor", seconds=1, out=Path(scratch, "sweep"))
        times_s = time.process_time() - began_cpu_s, time.perf_counter() - began_s
    return (
        points,
        *(f"{1e3 * each / points:.1f}" for each in times_s),
        f"{(_peak_kb() - before_kb) / points:.0f}",
    )


def idle() -> tuple[str, ...]:
    """Sweep pair tomography on plain functions, and time the gaps between their calls."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(prepared_lab(Path(scratch))):
        result = labctl.sweep("bench.toml", {"pump_mw": "10:15:6"}, "run", target="phi+", photons=10_000)
        calls = calls_in(Path())
        began_s = time.perf_counter()
        for point in result.points:
            json.dumps(point.result.to_dict())
        result_s = (time.perf_counter() - began_s) / len(result.points)
    gaps_s: dict[str, list[float]] = {"to the next point": [], "first point": [], "later points": []}
    for last, call in itertools.pairwise(calls):
        if "counts" in last:
            kind = "first point" if call["pump_mw"] == 10 else "later points"
            gaps_s["to the next point" if call.get("set") == "pump_mw" else kind].append(
                call["began_s"] - last["ended_s"]
            )
    return f"{1e3 * result_s:.0f}", *(
        f"{1e3 * np.mean(each):.0f} ({1e3 * max(each):.0f})" for each in gaps_s.values()
    )


def _peak_kb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1024 if sys.platform == "darwin" else 1)


def main() -> None:
    """Print the tables that are asked for."""
    parts = sys.argv[1:] or ["cost", "idle"]
    if "cost" in parts:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            headings = ["Points", "CPU time a point (ms)", "Time a point (ms)", "Peak memory a point (kB)"]
            print_table(headings, pool.map(cost, (100, 1000)))
    if "idle" in parts:
        print("In ms; the waits from a gate's end to the next call as mean (longest).\n")
        headings = ["A point's result", "Between points", "Within the first point", "Within later points"]
        print_table(headings, [idle()])


if __name__ == "__main__":
    main()

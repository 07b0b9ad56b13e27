"""A QCoDeS `dond` point: set two dummy parameters, read two, and store them in its database."""

import tempfile
from pathlib import Path

import qcodes
from qcodes.dataset import (
    LinSweep,
    TogetherSweep,
    dond,
    initialise_or_create_database_at,
    load_or_create_experiment,
)
from qcodes.parameters import ManualParameter
from timing import answer, median_seconds, read_job

assert not qcodes.config.telemetry.enabled, "switch QCoDeS's telemetry off first"
points = read_job()["points"]
qwp, hwp, *detectors = (ManualParameter(name, initial_value=1.0) for name in ("qwp", "hwp", "plus", "minus"))


def sweep(n):
    angles = TogetherSweep(LinSweep(qwp, 0, 9, n), LinSweep(hwp, 0, 9, n))
    dond(angles, *detectors, do_plot=False, show_progress=False)


with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    initialise_or_create_database_at(Path(folder) / "runs.db")
    load_or_create_experiment("benchmark", "none")
    answer(median_seconds(sweep, [points] * 3)[0] / points)

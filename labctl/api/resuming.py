"""Continue a run of any experiment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from labctl.api.watching import ShowProgress, make_watcher
from labctl.api.workbench import PathLike
from labctl.base.errors import InputError
from labctl.bench.description import Bench
from labctl.designs.protocol import Design
from labctl.experiments import find_experiment
from labctl.experiments.calibration_sweep.output import run_folder_of
from labctl.lab import session
from labctl.lab.open_bench import OpenBench
from labctl.records.folder import RunFolder


def continue_run(
    run: PathLike,
    limits: Mapping[str, Any],
    moved: Bench | None,
    design: str | Design | None,
    progress: ShowProgress,
    watch: bool,
    bench: OpenBench | None = None,
    dry_run: bool | None = None,
) -> Any:
    """Resume the run in a folder, or the one that was writing a calibration file.

    `bench` is already open, and `dry_run` then says whether it is simulated.
    """
    path = Path(run)
    folder = (None if path.is_dir() or not path.name else run_folder_of(path)) or RunFolder.existing(path)
    header = folder.read_header()
    if dry_run not in (None, header.simulated):
        kind = (
            "a dry run, and this Lab is real" if header.simulated else "a real run, and this Lab is simulated"
        )
        raise InputError(f"{folder.path} is {kind}. Continue it with labctl.resume.")
    experiment = find_experiment(header.experiment)
    if header.experiment == "tomography":
        from labctl.experiments.tomography.experiment import Tomography, check_target_infidelity

        check_target_infidelity(limits.get("target_infidelity"))
        experiment = Tomography.using(design)
    elif design is not None:
        raise InputError(
            f"A run of {header.experiment} cannot take a design when it is resumed. Leave out design=."
        )
    # A dry run goes on with the simulated bench that it began on.
    bench = None if header.simulated else bench
    file = design if isinstance(design, str) else None
    return session.resume(
        experiment,
        folder,
        limits,
        moved=moved,
        design=file,
        bench=bench,
        watcher=make_watcher(progress, watch),
    )

"""Measure a calibration into a new file, and say what is kept if that ends early."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from calibration.errors import CalibrationError
from calibration.file import load_calibration
from labctl.analysis.optics.findings import Findings
from labctl.api.workbench import PathLike, Workbench
from labctl.base.errors import InputError, Interrupted, RunError
from labctl.base.states import StateLike
from labctl.experiments.calibration_sweep.output import new_run_folder, reserved, unused_name


def sweep(
    lab: Workbench,
    light: StateLike | None,
    source: PathLike | None,
    *,
    out: PathLike | None = None,
    **keywords: Any,
) -> Findings:
    """Take a sweep, and fit it along with those of the calibration `source`.

    With no `light` it is a sweep of the preparation, and `source` is by default the calibration in use.
    """
    try:
        earlier = None if source is None else load_calibration(source, unfitted=True).to_dict()
        if light is None and earlier is None and lab.calibration:
            earlier = lab.calibration.to_dict()
        with (
            reserved(unused_name() if out is None and not lab.dry_run else out) as path,
            _saying_what_is_kept(path),
        ):
            findings: Findings = lab.measure(
                "preparation" if light is None else "calibration",
                input=light,
                earlier=earlier,
                file=path and path.name,
                out=path and new_run_folder(path),
                recorded=path is not None,
                **keywords,
            )
            return findings
    except CalibrationError as error:
        raise InputError(str(error)) from None


@contextmanager
def _saying_what_is_kept(path: Path | None) -> Iterator[None]:
    try:
        yield
    except (RunError, Interrupted) as error:
        if path and path.exists() and path.stat().st_size:
            go_on = "" if error.result is None else f" To finish the sweep, run: labctl resume {path}"
            error.args = (
                f"{error}\nWhat was measured is in {path}. To fit it as it is, run labctl calibrate --from "
                f"{path} --out NEW. To add a new measurement to it, give the bench file and --input "
                f"too.{go_on}",
            )
        raise

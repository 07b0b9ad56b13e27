"""A run or a table, with its result: what reports, exports and notebooks start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from calibration.file import Calibration
from labctl.analysis.result import Result
from labctl.base.arrays import Floats
from labctl.inference.observations import Observations
from labctl.records.header import Header
from labctl.records.reader import Columns


@dataclass(frozen=True, repr=False)
class Measurement:
    """The trials of a run or table, and the result that follows from them."""

    result: Result
    trials: Columns
    """An array for each field; `pandas.DataFrame(measurement.trials)` makes a table of it."""
    observations: Observations
    axes: Floats
    """(trials, arms, 3): the axes really measured."""
    paths: Sequence[Path] = ()
    labels: Sequence[str] = ()
    """For a table, the name of each trial's setting."""
    header: Header | None = None
    """For a run, its `run.json`."""
    calibration: Calibration | None = None

    def __repr__(self) -> str:
        return f"Measurement({self.result.trials} trials, {self.result!r})"

    def _repr_html_(self) -> str:
        return self.result._repr_html_()

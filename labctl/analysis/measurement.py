"""A run or a table, with its result: what reports, exports and notebooks start from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic

from typing_extensions import TypeVar

from calibration.file import Calibration
from labctl.analysis.listing import BaseResult
from labctl.analysis.result import Result
from labctl.base.arrays import Floats
from labctl.base.formatting import counted
from labctl.inference.observations import Observations
from labctl.records.header import Header
from labctl.records.reader import Columns
from labctl.records.run import Run
from labctl.tables.table import Table

OwnResult = TypeVar("OwnResult", bound=BaseResult, default=Result, covariant=True)


@dataclass(frozen=True, repr=False)
class Measurement(Generic[OwnResult]):
    """The trials of a run or table, and the result that follows from them."""

    result: OwnResult
    trials: Columns
    """An array for each field; `pandas.DataFrame(measurement.trials)` makes a table of it."""
    origin: Run | Table
    paths: Sequence[Path] = ()
    labels: Sequence[str] = ()
    """For a table, the name of each trial's setting."""
    header: Header | None = None
    """For a run, its `run.json`."""
    calibration: Calibration | None = None

    def __post_init__(self) -> None:
        self.result.measurement = self

    @property
    def observations(self) -> Observations:
        """The counts, with the operators that were measured. A run works them out when first asked."""
        return self.origin.observations

    @property
    def axes(self) -> Floats:
        """(trials, arms, 3): the axes really measured."""
        return self.origin.axes

    def figures(self) -> dict[str, Any]:
        """Return the matplotlib figures of the report, by name."""
        return self.result.figures()

    def __repr__(self) -> str:
        return f"Measurement({counted(len(self.observations.counts), 'trial')}, {self.result!r})"

    def _repr_html_(self) -> str:
        return self.result._repr_html_()

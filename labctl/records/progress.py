"""A run at one moment, for displays. A running experiment keeps the latest in `progress.json`."""

import json
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from labctl.base.formatting import counted, duration
from labctl.records.disk import json_line

Row = tuple[str, str]
"""A label and its value, as a person reads them."""

RUNNING, PAUSED, FAULT, WAITING, FINISHING = "running", "paused", "fault", "waiting", "finishing"
"""What a run that has not ended can be doing."""

SHORTEST_OUTAGE_S = 1.0
"""A trend or a figure shows a longer time without gates as a gap."""


@dataclass(frozen=True)
class Gauge:
    """A figure to be shown in large digits."""

    label: str
    digits: str
    unit: str
    trend: list[float | None]
    """Its latest values in that unit, oldest first. None stands for a time without a value."""
    remark: str = ""
    trend_s: float = 0.0
    """The time that the trend spans."""


@dataclass(frozen=True)
class Progress:
    """How far a run has got, and what it has found so far."""

    experiment: str
    elapsed_s: float
    """Time on the bench."""
    remaining_s: float | None
    """The time still to go; None if it is not known yet, or if the run has no end."""
    trials: int
    photons: float
    rates_hz: dict[str, float]
    """The latest rate of each channel, as "1", and of each pair's coincidences, as "1_3"."""
    values: dict[str, Any]
    """The experiment's figures, named as in its result. A figure is absent until the data determine it."""
    rows: list[Row]
    """The same figures in words."""
    unix_s: float
    """The computer's clock at this moment."""
    gauges: list[Gauge] = field(default_factory=list)
    """If there are any, the live views show them in place of all else."""
    status: str = RUNNING
    reason: str = ""
    """Why the status is not `RUNNING`."""

    @property
    def is_stale(self) -> bool:
        """Whether trials have stopped coming, so that the figures are those of an earlier time."""
        return self.status != RUNNING

    @property
    def fraction(self) -> float | None:
        """The share of the run's time that has passed."""
        if self.remaining_s is None:
            return None
        return self.elapsed_s / (self.elapsed_s + self.remaining_s) if self.remaining_s else 1.0

    @property
    def all_rows(self) -> list[Row]:
        """The experiment's figures, followed by the rates, the data and the time."""
        rows = list(self.rows)
        for label, is_pair in (("Singles", False), ("Coincidences", True)):
            rates = [
                f"{name.replace('_', '&')}: {rate_hz:,.0f}/s"
                for name, rate_hz in self.rates_hz.items()
                if ("_" in name) == is_pair
            ]
            rows += [(label, ",  ".join(rates))] if rates else []
        rows.append(("Data", f"{counted(self.photons, 'count')} in {counted(self.trials, 'trial')}"))
        return [*rows, self.time_row]

    @property
    def time_row(self) -> Row:
        """The time so far, and that still to go."""
        left = f", about {duration(round(self.remaining_s))} left" if self.remaining_s else ""
        return "Time", duration(round(self.elapsed_s, 1)) + left

    def save(self, path: Path) -> None:
        """Replace the file whole. A display is not worth a wait or an error, so a failure is ignored."""
        partial = path.with_suffix(".next")
        with suppress(OSError):
            partial.write_bytes(json_line(self))
            partial.replace(path)


def read_progress(path: Path) -> Progress | None:
    """Return what a run last saved, if that can be read."""
    with suppress(OSError, ValueError, TypeError):
        progress = Progress(**(content := json.loads(path.read_bytes())))
        return replace(progress, gauges=[Gauge(**each) for each in content.get("gauges", ())])
    return None


def remove_progress(path: Path) -> None:
    """Delete what `Progress.save` left."""
    for each in (path, path.with_suffix(".next")):
        with suppress(OSError):
            each.unlink()

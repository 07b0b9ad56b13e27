"""A run's trials added up by visit to a setting, and what a Bell test and a scan both do with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibration.detectors import live_fraction
from labctl.analysis.listing import BaseResult
from labctl.analysis.runs import RunResult, measurement_of, record_notes, run_warnings
from labctl.base.arrays import Floats
from labctl.base.remarks import Remark
from labctl.bench.fields import counts_field
from labctl.inference.brightness import Singles
from labctl.inference.observations import Observations
from labctl.inference.repeats import Repeats
from labctl.records.run import Run

POINT = "point"
"""The journal field that numbers the visits to settings, from 0."""
UNSTEADY = 0.01
"""The singles are taken to show a changing source below this p-value."""


class ByVisit:
    """Adds up the trials that agree in some journal fields, keeping each pass through the settings apart."""

    def __init__(self, run: Run, fields: Sequence[str]) -> None:
        self._run = run
        keys = np.column_stack([run.trials[name] for name in fields])
        self._rows = Repeats(np.column_stack([keys, Repeats(keys, run.trials[POINT]).pass_of]))
        self.keys = self._rows.keys[:, :-1]
        """(visits, fields): what those fields are."""
        self.seconds = self._rows.sums(run.trials["seconds"])

    def means(self, values: Floats) -> Floats:
        """Average along the first axis, which runs over the trials, weighting each by its time."""
        return self._rows.means(values, self._run.trials["seconds"])

    def observations(self, data: Observations) -> Observations:
        """Return one row for each visit."""
        return self._rows.pooled(data, self._run.trials["seconds"])

    def singles(self, groups: Mapping[int, Floats]) -> Singles:
        """Return the singles of some channels, given the setting of each one's own arm."""
        model, seconds = self._run.model, self._run.trials["seconds"]
        known = {
            channel: (dark_hz, dead_time_ns)
            for arm, own in zip(model.bench.arm, model.analysers, strict=True)
            for channel, dark_hz, dead_time_ns in zip(
                arm.channels, own.dark_hz, own.dead_time_ns, strict=False
            )
        }
        columns = []
        for index, (channel, group) in enumerate(groups.items()):
            counts, (dark_hz, dead_time_ns) = (
                self._run.trials[counts_field(channel)],
                known.get(channel, (0.0, 0.0)),
            )
            live_s = self._rows.sums(seconds * live_fraction(counts, seconds, dead_time_ns))
            signal = (self._rows.sums(counts) - dark_hz * live_s).clip(min=0.0)
            columns.append((signal, live_s, group.astype(int) * len(groups) + index))
        return Singles(*(np.column_stack(part) for part in zip(*columns, strict=True)))


def with_brightness(data: Observations, brightness: Floats) -> Observations:
    """Return the observations with each row's exposure scaled by the source's brightness."""
    return data._replace(exposure=data.exposure * brightness[:, None])


def brightness_note(brightness: Floats, seconds: Floats) -> Remark:
    """Say that the counts were normalised."""
    change = np.sqrt(np.cov(brightness, aweights=seconds, ddof=0))
    return Remark(
        "brightness_corrected",
        f"The singles show that the source's brightness changed by {change * 100:.2g} % rms from "
        "setting to setting. The counts were corrected for that.",
    )


def attach_run(result: BaseResult, run: Run, uncalibrated: Remark) -> None:
    """Tell a result which run it is of, and add what casts doubt on that run."""
    header = run.header
    result.run, result.trials = run.summary, len(run.trials["trial"])
    result.warnings[:0] = run_warnings(run)
    if run.model.calibration is None and (not header.simulated or header.bench.simulation.arm):
        result.notes.append(uncalibrated)
    result.notes += record_notes(run)
    measurement_of(run, result)


class Unfinished(RunResult):
    """The result of a run whose trials give no figures yet. `empty` are its attributes and JSON keys."""

    def __init__(self, run: Run, empty: dict[str, Any], why: str) -> None:
        warnings = [] if run.outcome.status == "running" else [Remark("undetermined", why)]
        super().__init__(run, [], warnings, values=empty)
        self.notes = record_notes(run)

"""A measurement as a table, and as the columns that are exported."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labctl.analysis.measurement import Measurement
from labctl.base.arrays import Floats
from labctl.bench.fields import arm_fields
from labctl.inference.model import axes_of
from labctl.inference.observations import Observations, observe
from labctl.tables.flat import MIXED_STATES, flat_columns
from labctl.tables.roles import COUNT_ROLES
from labctl.tables.table import PORTS, Table, spread_ports

Columns = dict[str, NDArray[Any]]

_COUNTED = ("trial", "setting", *COUNT_ROLES)
_OF_ONE_STATE = ("tomography", "bell", "scan")


def port_names(measurement: Measurement) -> list[str]:
    """Name the observations' ports. A run has only those that are wired, such as tt and rt."""
    names = PORTS[measurement.axes.shape[1]]
    if measurement.header is None or (len(names) == 2 and not _has_fixed_detectors(measurement)):
        return list(names[: measurement.observations.counts.shape[1]])
    wired = (arm.detectors or "tr"[: len(arm.channels)] for arm in measurement.header.bench.arm)
    return list(map("".join, itertools.product(*wired)))


def _has_fixed_detectors(measurement: Measurement) -> bool:
    return measurement.header is not None and any(arm.detectors for arm in measurement.header.bench.arm)


def as_table(measurement: Measurement) -> Table:
    """Return a run or a table with its ports in the places that `PORTS` gives them."""
    return _table(measurement, measurement.observations, measurement.axes)


def _table(measurement: Measurement, data: Observations, axes: Floats) -> Table:
    if data.counts.shape[1] > 1:
        outcomes = PORTS[measurement.axes.shape[1]]
        data = spread_ports(data, [outcomes.index(port) for port in port_names(measurement)], len(outcomes))
    return Table(data, axes, list(measurement.labels), measurement.trials.get("seconds"))


def fitted_table(measurement: Measurement) -> Table:
    """Return `as_table` of a tomography, with the optics that were fitted together with its state."""
    counts = measurement.result.fitted.for_each_trial(measurement.observations)
    data = counts.data
    if _has_fixed_detectors(measurement):
        return _row_for_each_outcome(data, counts.brightness)
    return _table(measurement, data, axes_of(data.operators[:, 0]))


def _row_for_each_outcome(data: Observations, brightness: Floats) -> Table:
    """A table's ports are opposite, which fixed detectors need not be."""
    light = data.exposure * brightness[:, None]
    data = observe(
        data.counts.reshape(-1, 1),
        np.reshape(data.operators, (light.size, 1, -1)),
        exposure=light.reshape(-1, 1),
        background=data.background.reshape(-1, 1),
        variance=data.variance.reshape(-1, 1),
    )
    return Table(data, axes_of(data.operators[:, 0]), [], None)


def export_columns(measurement: Measurement) -> Columns:
    """Return the model's columns, and after them a run's journal or a table's labels."""
    header, labels, columns = measurement.header, measurement.labels, Columns(measurement.trials)
    if header and not _has_fixed_detectors(measurement):  # a table's trials are its model already
        columns = flat_columns(as_table(measurement)) | columns
    elif header and header.experiment == "tomography" and len(measurement.axes):
        data = measurement.observations
        brightness = np.ones(len(data.counts))
        if measurement.result.has_estimate or measurement.result.blind_spot:
            brightness = measurement.result.fitted.for_each_trial(data).brightness
        columns = {name: np.repeat(values, data.counts.shape[1]) for name, values in columns.items()}
        columns = flat_columns(_row_for_each_outcome(data, brightness)) | columns
        labels = np.repeat(labels, data.counts.shape[1]).tolist()
    arms = measurement.axes.shape[1]
    for name in (name for arm in range(arms) for name in arm_fields(arm, arms).measured):
        columns.pop(name, None)  # x, y and z hold them, under the calibration that is now in use
    for name, values in columns.items():
        if (name in _COUNTED or name.startswith("counts_")) and np.all(values % 1 == 0):
            columns[name] = values.astype(np.int64)
    if labels:
        columns["setting_name" if "label" in columns else "label"] = np.array(labels, dtype=object)
    if header and header.experiment not in _OF_ONE_STATE:
        columns[MIXED_STATES] = np.full(len(measurement.axes), header.experiment, dtype=object)
    return columns

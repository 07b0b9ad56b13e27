"""A table of counts in the terms of the data model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from labctl.arrays import Complexes, Floats
from labctl.errors import InputError
from labctl.inference.observations import Observations, observe
from labctl.inference.pauli import pair_operators, port_operators

PORTS = {1: ("transmitted", "reflected"), 2: ("tt", "tr", "rt", "rr")}
"""The outcomes of one setting, by the number of photons."""

LARGEST_VALUE = 1e15
"""Above any count, duration or exposure, and far below what would overflow a fit."""


@dataclass(frozen=True)
class Table:
    """What files of counts say. The observations have all of `PORTS`, or the first alone."""

    observations: Observations
    axes: Floats
    """(trials, arms, 3): the Bloch axis of each arm's transmitted port."""
    labels: list[str]
    """The setting's name, or else the trial's place in its file."""
    seconds: Floats | None
    perturbed: list[Observations] = field(default_factory=list)
    """The observations again, with the calibration off by one sigma in each of its directions."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or ignored."""


def ideal_operators(axes: Floats) -> Floats:
    """Return the projector on each of `PORTS` for (trials, arms, 3) axes."""
    first, *second = (port_operators(axes[:, arm]) for arm in range(axes.shape[1]))
    return pair_operators(first, second[0]) if second else first


def axes_from_kets(kets: Complexes) -> Floats:
    """Return the Bloch axis of each (α, β) along the last dimension, whatever its norm and phase."""
    kets = kets / np.abs(kets).max(axis=-1, keepdims=True)
    coherence = 2 * kets[..., 0].conj() * kets[..., 1]
    h, v = np.abs(kets[..., 0]) ** 2, np.abs(kets[..., 1]) ** 2
    axes: Floats = np.stack([coherence.real, coherence.imag, h - v], axis=-1) / (h + v)[..., None]
    return axes


def join_tables(tables: Sequence[Table], paths: Sequence[Path]) -> Table:
    """Pool the trials of several files, as measurements of one state."""
    if len(tables) == 1:
        return tables[0]
    for table, path in zip(tables, paths, strict=True):
        if table.axes.shape[1] != tables[0].axes.shape[1]:
            raise InputError(
                f"Of {paths[0]} and {path}, one measures single photons and the other pairs. "
                "Analyse them separately."
            )
    observations = _pool([table.observations for table in tables])
    timed = [table.seconds for table in tables if table.seconds is not None]
    notes = [note for table in tables for note in table.notes]
    if observations.steady_source:
        if 0 < len(timed) < len(tables):
            untimed = next(path for table, path in zip(tables, paths, strict=True) if table.seconds is None)
            raise InputError(
                f"{untimed} gives no counting time, but other files do, and without a detector at every port "
                "their counts cannot be compared. Add a seconds column to it."
            )
        notes.append("Not every port has a detector, so the source was taken as equally bright in all files.")
    directions = max(len(table.perturbed) for table in tables)
    return Table(
        observations,
        np.concatenate([table.axes for table in tables]),
        [
            f"{path.name}: {label}"
            for table, path in zip(tables, paths, strict=True)
            for label in table.labels
        ],
        np.concatenate(timed) if len(timed) == len(tables) else None,
        [
            _pool([table.perturbed[index] if table.perturbed else table.observations for table in tables])
            for index in range(directions)
        ],
        list(dict.fromkeys(notes)),
    )


def _pool(parts: list[Observations]) -> Observations:
    """Stack observations. Ports that some of them lack get no exposure."""
    ports = max(part.counts.shape[1] for part in parts)

    def stack(name: str) -> Floats:
        arrays = [getattr(part, name) for part in parts]
        padding = [[(0, 0), (0, ports - array.shape[1]), (0, 0)][: array.ndim] for array in arrays]
        mode: Literal["edge", "constant"] = "edge" if name == "operators" else "constant"
        return np.concatenate([np.pad(array, pad, mode) for array, pad in zip(arrays, padding, strict=True)])

    return observe(
        stack("counts"),
        stack("operators"),
        exposure=stack("exposure"),
        background=stack("background"),
        variance=stack("variance"),
    )

"""HF11 (Happ and Freyberger): the basis that is least biased towards all those measured so far.

For one photon the criterion does not depend on the outcomes. Its sum over all trials is kept up to date
on a fixed grid of axes, so a trial costs the same however long the run.
"""

import math

import numpy as np

from labctl.base.arrays import Floats, Integers
from labctl.base.kernel import kernel
from labctl.designs.sphere import outcome_entropy, row, unit
from labctl.designs.surveyed import Surveyed
from labctl.inference.tracker import TRIALS, Track
from labctl.inference.vectors import Vector, inner

GRID_AXES = 200
# A Fibonacci spiral over the upper hemisphere: neighbours are about ten degrees apart.
_HEIGHTS = (np.arange(GRID_AXES) + 0.5) / GRID_AXES
_RING = np.sqrt(1 - _HEIGHTS**2) * np.exp(1j * math.pi * (3 - math.sqrt(5)) * np.arange(GRID_AXES))
_GRID = np.column_stack([_RING.real, _RING.imag, _HEIGHTS])


def hf11(rng: np.random.Generator) -> Surveyed:
    """Spread the photons evenly over the sphere; a block counts once for each of its photons."""
    return Surveyed(_hf11_axis, (np.zeros(GRID_AXES), np.zeros(1, dtype=np.int64)), rng)


@kernel
def _hf11_axis(track: Track, turn: int, memory: tuple[Floats, Integers], rng: np.random.Generator) -> Vector:
    entropies, trials_seen = memory
    counts, operators = track.store.counts, track.store.operators
    first, trials_seen[0] = trials_seen[0], int(track.tally[TRIALS])
    for trial in range(first, trials_seen[0]):
        measured = unit((operators[trial, 0, 1], operators[trial, 0, 2], operators[trial, 0, 3]))
        photons = counts[trial, 0] + counts[trial, 1]
        for index in range(GRID_AXES):
            entropies[index] += photons * outcome_entropy(inner(row(_GRID, index), measured))
    best = 0
    for index in range(GRID_AXES):
        if entropies[index] > entropies[best]:
            best = index
    return row(_GRID, best)

"""The trials that the search for a cause works on: a few hundred counts at most, however long the run."""

import heapq
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labctl.base.arrays import Floats
from labctl.inference.estimate import Estimate
from labctl.inference.observations import Observations

_MOST_COUNTS = 240
_TIME_WEIGHT = 0.2  # the whole run is as far as axes 12° apart


class Trials(NamedTuple):
    """Observations with what the faults depend on. Arrays start with (trials, ports), or with trials."""

    data: Observations
    directions: Floats
    """(trials, ports, arms, 3): the polarization that each port takes from each photon."""
    progress: Floats
    """When each was counted, from 0 to 1."""
    calibration: Floats
    """The relative change of the expected counts for each one-sigma error of the calibration."""
    rows: NDArray[np.intp]
    """For each, the original trial that contributed most to it."""
    timed: bool
    pooled: bool

    @property
    def calibrated(self) -> bool:
        """Whether the optics have been calibrated. One error alone is the coincidence window's."""
        return bool(self.calibration.shape[-1] > 1)


def gather(estimate: Estimate, times_s: Floats | None, *, steady_source: bool = False) -> Trials:
    """Add up trials that are close in setting and in time. Without times, the rows' order stands for them.

    With `steady_source` all trials share one brightness, so that their totals need explaining too.
    """
    data, model = estimate.observations, estimate.hedged_model
    data = data._replace(steady_source=steady_source or data.steady_source)
    rows = np.arange(len(data.counts))
    times = rows.astype(float) if times_s is None else times_s
    progress = (times - times.min()) / max(float(np.ptp(times)), 1e-300)
    expected, changes = model.expected, estimate.calibration_changes
    if pooled := data.counts.size > _MOST_COUNTS:
        axes = _directions(data.operators[:, :1]).reshape(len(times), -1)
        weights = model.signal.sum(axis=1) + 1e-300
        places = np.column_stack([axes, _TIME_WEIGHT * progress])
        groups = _neighbourhoods(places, weights, _MOST_COUNTS // data.counts.shape[1])
        rows = np.array([group[weights[group].argmax()] for group in groups])

        def total(values: Floats) -> Floats:
            return np.array([values[group].sum(axis=0, dtype=float) for group in groups])

        light = data.exposure * (1.0 if data.steady_source else model.brightness[:, None] + 1e-300)
        exposure = total(light)
        operators = np.array([np.einsum("tp,tpk->pk", light[each], data.operators[each]) for each in groups])
        data = data._replace(
            counts=total(data.counts),
            operators=operators / np.where(exposure > 0, exposure, 1.0)[..., None],
            exposure=exposure,
            background=total(data.background),
            variance=total(data.variance),
        )
        progress, expected, changes = (
            total(weights * progress) / total(weights),
            total(expected),
            total(changes),
        )
    # A dark port's count can be less certain than its own size.
    scale = np.maximum(np.abs(expected), np.linalg.norm(changes, axis=-1)) + 1e-300
    return Trials(
        data,
        _directions(data.operators),
        progress,
        changes / scale[..., None],
        rows,
        times_s is not None,
        pooled,
    )


def _directions(operators: Floats) -> Floats:
    indices = [[1, 2, 3]] if operators.shape[-1] == 4 else [[4, 8, 12], [1, 2, 3]]
    vectors = operators[..., indices]
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


def _neighbourhoods(places: Floats, weights: Floats, most: int) -> list[NDArray[np.intp]]:
    """Halve the most widely spread group of points until there are that many groups."""
    heap: list[tuple[float, int, NDArray[np.intp], NDArray[np.bool_]]] = []

    def add(members: NDArray[np.intp]) -> None:
        offsets = places[members] - np.average(places[members], axis=0, weights=weights[members])
        spreads = weights[members] @ offsets**2
        beyond = offsets[:, spreads.argmax()] > 0
        divisible = 0 < beyond.sum() < len(members)
        heapq.heappush(heap, (-float(spreads.sum()) * divisible, int(members[0]), members, beyond))

    add(np.arange(len(places)))
    while len(heap) < most and heap[0][0] < 0:
        *_, members, beyond = heapq.heappop(heap)
        add(members[beyond])
        add(members[~beyond])
    return [members for _, _, members, _ in sorted(heap, key=lambda entry: entry[1])]

"""From the scatter that a calibration measured to what it does to the trials of a run."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from calibration.analyser import Analyser
from calibration.elements import kind_of
from calibration.scatter import Scatter
from labctl.base.arrays import Floats
from labctl.inference.flicker import flicker_block
from labctl.inference.model import Block, Places
from labctl.inference.tracker import ScatterLevel

LANDING, COUPLING, FLICKER = SCATTER = "landing", "coupling", "flicker"
"""The names of its blocks."""

_STEP_DEG = 1e-3
_AXIS_PER_ELEMENT = {"qwp": 2.4, "hwp": 4.0, "polarizer": 2.0}  # how much further the axis typically turns


class BenchScatter:
    """The scatter of each arm, which has that many `detectors`."""

    def __init__(
        self,
        analysers: Sequence[Analyser],
        arms: Sequence[Scatter],
        detectors: Sequence[int],
        brightness_unwatched: bool,
    ) -> None:
        self._analysers, self._arms = analysers, arms
        self._port_detectors = np.array(list(itertools.product(*map(range, detectors))))
        self._source = max(arms, key=lambda each: each.flicker) if brightness_unwatched else Scatter()

    @property
    def level(self) -> ScatterLevel | None:
        """Its typical size, or None if nothing scatters that this bench can notice."""
        turn_variance = sum(
            (_AXIS_PER_ELEMENT[kind_of(name)] * np.radians(landing_deg)) ** 2 / 2
            for analyser, scatter in zip(self._analysers, self._arms, strict=True)
            for name, landing_deg in zip(analyser.mounts, scatter.landing_deg, strict=False)
            if landing_deg
        )
        gain_variance = self._source.flicker**2 + sum(each.throughput**2 for each in self._arms)
        return ScatterLevel(float(turn_variance), gain_variance) if turn_variance or gain_variance else None

    def blocks(
        self, angles_deg: Sequence[Floats], travels_deg: Sequence[Floats], middles_s: Floats, seconds: Floats
    ) -> list[Block]:
        """Return the unknowns of trials, given each arm's (mounts, trials) readings and travels."""
        moved = [
            (np.diff(angles) != 0) | (np.diff(travels) != 0)
            for angles, travels in zip(angles_deg, travels_deg, strict=True)
        ]
        settings, found = _numbered(np.logical_or.reduce(np.vstack(moved))), list[Block]()
        for arm, scatter in enumerate(self._arms):
            found += self._landings(arm, angles_deg[arm], travels_deg[arm], moved[arm])
            for detector in np.unique(self._port_detectors[:, arm]) if scatter.throughput else ():
                gains = scatter.throughput * (self._port_detectors[:, arm] == detector)
                found.append(
                    Block(COUPLING, gains=np.tile(gains, (len(seconds), 1))[..., None], places=settings)
                )
        if self._source.flicker:
            gains = np.full(len(self._port_detectors), self._source.flicker)
            found.append(flicker_block(FLICKER, middles_s, seconds, self._source.flicker_time_s, gains))
        return found

    def _landings(
        self, arm: int, angles_deg: Floats, travels_deg: Floats, moved: NDArray[np.bool_]
    ) -> Iterator[Block]:
        analyser, sizes_deg = self._analysers[arm], self._arms[arm].landing_deg
        axes = analyser.axes(*angles_deg)
        for mount, element in enumerate(analyser.elements.values()):
            # Before its first move, a mount may rest on either side of its play.
            unknown_deg = (travels_deg[mount] == 0) * (element.backlash_deg or 0.0) / 2
            std_deg = np.hypot(sizes_deg[mount] if sizes_deg else 0.0, unknown_deg)
            if std_deg.any():
                further = analyser.axes(*(angles_deg + _STEP_DEG * np.eye(len(angles_deg))[:, [mount]]))
                turns = np.zeros((len(axes), len(self._arms), 3))
                turns[:, arm] = np.cross(axes, further) * (std_deg / _STEP_DEG)[:, None]
                yield Block(LANDING, turns=turns[..., None], places=_numbered(moved[mount]))


def completed_travels(journalled_deg: Floats | float, readings_deg: Floats) -> Floats:
    """Return a mount's journalled travels, and where they are NaN its latest move between two trials."""
    if np.ndim(journalled_deg) and not np.isnan(journalled_deg).any():
        return np.asarray(journalled_deg)
    moves_deg = np.diff(readings_deg, prepend=readings_deg[:1])
    latest = np.maximum.accumulate(np.arange(len(moves_deg)) * (moves_deg != 0))
    return np.where(np.isnan(journalled_deg), moves_deg[latest], journalled_deg)


def _numbered(changed: NDArray[np.bool_]) -> Places:
    """Number the stretches of trials between changes."""
    return np.append(0, np.cumsum(changed))

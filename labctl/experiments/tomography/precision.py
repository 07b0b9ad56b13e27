"""The precision that a running experiment's result would have, the calibration's share included."""

from array import array
from typing import Any

import numpy as np

from labctl.analysis.accidentals import window_dominates
from labctl.analysis.advice import calibration_remedy
from labctl.bench.model import BenchModel, Fields
from labctl.inference.estimate import Estimate
from labctl.inference.tracker import Tracker

_GROWTH = 1.05  # of the photons, before the whole estimate is worked out again for a display


class Precision:
    """Keeps the raw angles and counts, since the calibration's share can be worked out only from those."""

    def __init__(self, tracker: Tracker, model: BenchModel) -> None:
        self._tracker, self._model = tracker, model
        self.has_floor = model.uncertain
        """Whether something besides counting statistics limits the precision."""
        self._raw: dict[str, array[Any]] = {
            name: array("d") for name in model.raw_fields + model.rough_fields
        }
        self._latest: Estimate | None = None
        self._photons_then = 0.0

    def note(self, trials: Fields) -> None:
        """Take note of one trial or of many."""
        for name, values in self._raw.items():
            if isinstance(value := trials.get(name, np.nan * trials["seconds"]), np.ndarray):
                values.extend(value)
            else:
                values.append(value)

    def estimate(self) -> Estimate:
        """Return the estimate that the result would have now."""
        self._latest = self._model.estimate({name: np.array(values) for name, values in self._raw.items()})
        self._photons_then = self._tracker.photons
        return self._latest

    @property
    def calibration_remedy(self) -> str:
        """What would make the calibration more precise."""
        return calibration_remedy(self._model.calibration)

    def limited_by_window(self) -> bool:
        """Return whether the coincidence window, and not the calibration, gives most of the floor."""
        return window_dominates(self.recent_estimate(), self._model.window(self._raw))

    def recent_estimate(self) -> Estimate:
        """Return an estimate that leaves out the last few per cent of the photons at most."""
        if self._latest is None or self._tracker.photons > _GROWTH * self._photons_then:
            return self.estimate()
        return self._latest

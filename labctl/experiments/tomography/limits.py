"""When a run is done."""

from array import array
from typing import Any

import numpy as np

from labctl.base.errors import RunError
from labctl.bench.model import BenchModel, Fields
from labctl.experiments.tomography.planner import Planner
from labctl.inference.completeness import incompleteness
from labctl.inference.estimate import Estimate
from labctl.inference.tracker import Tracker
from labctl.records.folder import Outcome
from labctl.records.options import Options

_SHARE_OF_FLOOR = 0.25  # statistics below this share of the calibration's error no longer matter
_MOST_OPENINGS, _AMPLE_PHOTONS = 10, 1000  # by then, empty gates cannot be why the state is undetermined


class Limits:
    """Compares a run with the limits in its options."""

    def __init__(self, options: Options, tracker: Tracker, model: BenchModel, planner: Planner) -> None:
        self._options = options
        self._tracker = tracker
        self._model = model
        self._planner = planner
        # The calibration's share of the error can be worked out only from raw angles and counts.
        needs_raw = options.target_infidelity and model.calibration
        self._raw: dict[str, array[Any]] = {name: array("d") for name in model.raw_fields if needs_raw}
        self._photons_at_last_look = 0.0

    def note(self, trials: Fields) -> None:
        """Take note of one trial or of many."""
        for name, values in self._raw.items():
            values.extend(np.atleast_1d(trials[name]))

    def reached(self, elapsed_s: float) -> Outcome | None:
        """Return the outcome if a limit has been reached. Raises `RunError` if none ever will be."""
        options, tracker = self._options, self._tracker
        if options.trials and tracker.trials >= options.trials:
            return Outcome("completed", f"Took the {options.trials:,} trials asked for.")
        if options.seconds and elapsed_s >= options.seconds:
            return Outcome("completed", f"Used the {options.seconds:g} s allowed.")
        if options.photons and tracker.photons >= options.photons and tracker.complete:
            return Outcome("completed", f"Counted the {options.photons:,} photons asked for.")
        if options.target_infidelity and tracker.complete:
            return self._precise_enough(options.target_infidelity)
        if self._is_hopeless():
            raise RunError(
                f"{incompleteness(tracker.observations)} None of {tracker.settings} settings has mended "
                "that. Check the plates' retardances, and the design if it is your own."
            )
        return None

    def fraction(self, elapsed_s: float) -> float:
        """Return about how much of the run is done."""
        options, tracker = self._options, self._tracker
        used = (
            (tracker.trials, options.trials),
            (tracker.photons, options.photons),
            (elapsed_s, options.seconds),
        )
        precision = (self._planner.goal_infidelity or 0.0) / tracker.expected_infidelity
        return min(max([precision, *(amount / limit for amount, limit in used if limit)]), 1.0)

    def _is_hopeless(self) -> bool:
        """Return whether the run only waits for a direction that the plates or the design never reach."""
        options, tracker = self._options, self._tracker
        if options.trials or options.seconds or tracker.settings < _MOST_OPENINGS * tracker.fewest_settings:
            return False
        due = options.photons or 1 / (options.target_infidelity or 1.0)
        return tracker.photons >= max(due, _AMPLE_PHOTONS) and not tracker.complete

    def _precise_enough(self, target: float) -> Outcome | None:
        tracker, planner = self._tracker, self._planner
        near_goal = tracker.expected_infidelity <= (planner.goal_infidelity or target)
        # The calibration's share depends on the settings, so it is watched as the data grows.
        if tracker.photons <= self._photons_at_last_look * (1.005 if near_goal else 1.5):
            return None
        if not (near_goal or self._raw):
            return None
        self._photons_at_last_look = tracker.photons
        raw = {name: np.array(values) for name, values in self._raw.items()}
        estimate = Estimate(tracker.observations, perturbed=self._model.perturbed(raw))
        if estimate.expected_infidelity <= target:
            return Outcome("completed", f"Reached the target infidelity of {target:g}.")
        floor = estimate.calibration_infidelity
        # The first settings are not yet turned to the state, and so overstate the calibration's share.
        if tracker.settings < 3 * tracker.fewest_settings:
            planner.goal_infidelity = max(target - floor, _SHARE_OF_FLOOR * target)
            return None
        planner.goal_infidelity = max(target - floor, _SHARE_OF_FLOOR * floor)
        if estimate.expected_infidelity - floor > _SHARE_OF_FLOOR * floor:
            return None
        return Outcome(
            "calibration_limited",
            f"The target infidelity of {target:g} is out of reach: the calibration's own uncertainty gives "
            f"{floor:.2g}, and counting longer does not lower that. Calibrate with more photons, or raise "
            "the target.",
        )

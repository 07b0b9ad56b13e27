"""When tomography is precise enough, and when it never will be."""

from labctl.base.errors import RunError
from labctl.experiments.tomography.options import TomographyOptions
from labctl.experiments.tomography.planner import Planner
from labctl.experiments.tomography.precision import Precision
from labctl.inference.completeness import incompleteness
from labctl.inference.tracker import Tracker
from labctl.records.folder import Outcome

_SHARE_OF_FLOOR = 0.25  # statistics below this share of the calibration's error no longer matter
_MOST_OPENINGS, _AMPLE_PHOTONS = 10, 1000  # by then, empty gates cannot be why the state is undetermined


class Limits:
    """Compares a run with its target infidelity."""

    def __init__(
        self, options: TomographyOptions, tracker: Tracker, precision: Precision, planner: Planner
    ) -> None:
        self._options = options
        self._tracker = tracker
        self._precision = precision
        self._planner = planner
        self._photons_at_last_look = 0.0

    def reached(self) -> Outcome | None:
        """Return the outcome if the target has been reached. Raises `RunError` if no limit ever will be."""
        options, tracker = self._options, self._tracker
        if options.target_infidelity and tracker.complete:
            return self._precise_enough(options.target_infidelity)
        if self._is_hopeless():
            raise never_complete(tracker)
        return None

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
        if not (near_goal or self._precision.has_floor):
            return None
        self._photons_at_last_look = tracker.photons
        estimate = self._precision.estimate()
        if estimate.expected_infidelity <= target:
            return Outcome("completed", f"Reached the target infidelity of {target:g}.")
        floor = estimate.calibration_infidelity
        # The tracker has only a simple picture of the scatter, so its goal is put on its own scale.
        scale = (
            tracker.expected_infidelity / max(estimate.expected_infidelity - floor, 1e-300)
            if tracker.scatter
            else 1.0
        )
        # The first settings are not yet turned to the state, and so overstate the calibration's share.
        if tracker.settings < 3 * tracker.fewest_settings:
            planner.goal_infidelity = scale * max(target - floor, _SHARE_OF_FLOOR * target)
            return None
        planner.goal_infidelity = scale * max(target - floor, _SHARE_OF_FLOOR * floor)
        if estimate.expected_infidelity - floor > _SHARE_OF_FLOOR * floor:
            return None
        source, remedy = "calibration's own", self._precision.calibration_remedy
        if self._precision.limited_by_window():
            source, remedy = "coincidence window's", "Measure the window better and lower window_std_ns"
        return Outcome(
            "calibration_limited",
            f"The target infidelity of {target:g} is out of reach: the {source} uncertainty alone gives "
            f"{floor:.2g}, and counting longer does not lower that. {remedy}, or raise the target.",
        )


def never_complete(tracker: Tracker) -> RunError:
    """Return the error for a design, or plates, that never look in some direction."""
    return RunError(
        f"{incompleteness(tracker.observations, tracker.sight)} None of {tracker.settings} settings has "
        "changed that. Check the plates' retardances, and the design if it is your own."
    )

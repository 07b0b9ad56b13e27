"""When tomography is precise enough, and when it never will be."""

from dataclasses import replace

import numpy as np

from labctl.analysis.error_budget import remedy
from labctl.base.arrays import Floats
from labctl.base.errors import RunError
from labctl.base.states import parse_state
from labctl.bench.joint_tracker import JointTracker
from labctl.bench.model import BenchModel
from labctl.experiments.tomography.options import TomographyOptions
from labctl.experiments.tomography.planner import Planner
from labctl.inference.completeness import incompleteness
from labctl.inference.estimate import Estimate
from labctl.inference.observations import observe
from labctl.inference.tracker import Tracker
from labctl.records.folder import Outcome

_SHARE_OF_FLOOR = 0.25  # statistics below this share of the optics' error no longer matter
_PATIENCE = 3  # the factor by which the photons must have grown with little gain
_MOST_OPENINGS, _AMPLE_PHOTONS = 10, 1000  # by then, empty gates cannot be why the state is undetermined
_TYPICAL_STATES = {1: np.array([0.58, 0.58, 0.58]) / 1.005, 2: parse_state("phi+", 2)}
_TYPICAL_VISIBILITY = 0.98
_FORECAST_SETTINGS, _FORECAST_PHOTONS = 60, 1e7


class Limits:
    """Compares a run with its target infidelity."""

    def __init__(
        self, options: TomographyOptions, tracker: JointTracker, planner: Planner, bench: BenchModel
    ) -> None:
        self._options, self._tracker, self._planner, self._bench = options, tracker, planner, bench
        self._looks: list[tuple[float, float]] = []
        """The photons and the expected infidelity, each time that the target was missed."""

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
        near_goal = tracker.reducible_infidelity <= (planner.goal_infidelity or target)
        # The optics' share depends on the settings, so it is watched as the data grows.
        if self._looks and tracker.photons <= self._looks[-1][0] * (1.005 if near_goal else 1.5):
            return None
        if not (near_goal or tracker.fits_optics):
            return None
        estimate = tracker.estimate()
        expected = estimate.expected_infidelity
        if expected <= target and estimate.observations.background.any():
            expected = max(expected, estimate.infidelity_if_purer)
        if expected <= target:
            return Outcome("completed", f"Reached the target infidelity of {target:g}.")
        falling = tracker.reducible_infidelity / tracker.expected_infidelity
        floor = expected * (1 - falling)
        goal = max(target - floor, _SHARE_OF_FLOOR * floor)
        planner.goal_infidelity = goal * tracker.expected_infidelity / expected
        # The forecast cannot see all that will help: dark settings bound the dark counts ever better.
        earlier = [then for photons, then in self._looks if photons < tracker.photons / _PATIENCE]
        self._looks.append((tracker.photons, expected))
        stalled = earlier and earlier[-1] < expected * (1 + _PATIENCE * _SHARE_OF_FLOOR / 2)
        if (tracker.explores and not stalled) or expected - floor > _SHARE_OF_FLOOR * floor:
            return None
        advice = remedy(estimate.infidelity_budget, self._bench.calibration, estimate.sight)
        return Outcome(
            "calibration_limited",
            f"The target infidelity of {target:g} is out of reach: more photons no longer lower the expected "
            f"infidelity of {expected:.2g}. {advice}",
        )


def forecast(bench: BenchModel, options: TomographyOptions) -> list[str]:
    """Return a warning if the optics leave a typical state, or the target state, less certain than wanted."""
    if not (options.target_infidelity and bench.uncertain):
        return []
    arms, rng = len(bench.analysers), np.random.default_rng(0)
    bloch = _TYPICAL_STATES[arms] if options.target is None else parse_state(options.target, arms)
    trials = {name: np.zeros(_FORECAST_SETTINGS) for name in bench.raw_fields}
    trials |= {
        name: rng.uniform(0, 180, _FORECAST_SETTINGS) for arm in bench.fields for name in arm.read_back
    }
    model = bench.of(trials | {"seconds": np.ones(_FORECAST_SETTINGS)})
    counts: Floats = _FORECAST_PHOTONS * model.data.operators @ np.append(1.0, _TYPICAL_VISIBILITY * bloch)
    shared = [model.blocks[number] for number in model.columns]
    endless = replace(
        model, data=observe(counts, model.data.operators), blocks=shared, gains={}, backgrounds={}
    )
    estimate = Estimate(endless, sight=bench.sight)
    if (floor := estimate.calibration_infidelity) < options.target_infidelity:
        return []
    advice = remedy(estimate.infidelity_budget, bench.calibration, bench.sight)
    return [
        f"The target infidelity of {options.target_infidelity:g} is probably out of reach. What is not known "
        f"of the optics leaves about {floor:.0e} for a nearly pure state, however many photons are counted. "
        f"The run will stop once more photons no longer help. {advice}"
    ]


def never_complete(tracker: Tracker) -> RunError:
    """Return the error for a design, or plates, that never look in some direction."""
    return RunError(
        f"{incompleteness(tracker.observations, tracker.sight)} None of {tracker.settings} settings has "
        "changed that. Check the plates' retardances, and the design if it is your own."
    )

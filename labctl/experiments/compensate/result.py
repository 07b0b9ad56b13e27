"""The result of a compensation: the angles, the fidelity that they give, and the best that was possible."""

from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np

from labctl.analysis.runs import RunResult
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted, duration, with_error
from labctl.base.states import parse_state
from labctl.bench.description import Bench
from labctl.experiments.compensate.compensator import Compensator, compensated_arms
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.track import history
from labctl.inference.compensation.aiming import best_fidelity_to
from labctl.inference.merits import Merit, fidelity_to
from labctl.records.progress import Row
from labctl.records.reader import Columns
from labctl.records.run import Run

STAGE, STAGE_NUMBER, GAP = "stage", "stage_number", "beyond_the_plates"


class Stage(IntEnum):
    """What a trial was for, as the journal numbers it."""

    LOOK = 0
    SEARCH = 1
    CHECK = 2
    HOLD = 3


STAGE_WORDS = {
    Stage.LOOK: "measuring the state",
    Stage.SEARCH: "learning the plates",
    Stage.CHECK: "checking with fresh counts",
    Stage.HOLD: "holding",
}
_KEYS = (
    *("fidelity", "fidelity_std", "best_fidelity", "best_fidelity_std", "reached", "checked", "angles_deg"),
    *("target", "mean_fidelity", "mean_fidelity_std", "corrections", "jumps", "jump_times_s", "history"),
)
_POOR_BEST = 0.9


def merits_of(bench: Bench, target: Floats) -> dict[str, Merit]:
    """Return the fidelity, and the best that a rotation in the compensators' arms could give."""
    return {
        "fidelity": fidelity_to(target),
        "best_fidelity": best_fidelity_to(target, compensated_arms(bench)),
    }


def angles_row(angles_deg: Mapping[str, float]) -> Row:
    """Word the compensator's readings, arm by arm."""
    by_arm: dict[str, list[str]] = {}
    for name, angle_deg in angles_deg.items():
        by_arm.setdefault(name.partition(".")[0].removeprefix("arm"), []).append(f"{angle_deg:.2f}°")
    words = [", ".join(each) for each in by_arm.values()]
    if len(by_arm) > 1:
        words = [f"arm {arm}: {each}" for arm, each in zip(by_arm, words, strict=True)]
    return "Compensator", "; ".join(words)


class CompensateResult(RunResult):
    """Where the plates stand, and how well they do. The attributes are the JSON keys."""

    def __init__(self, run: Run, options: CompensateOptions) -> None:
        bench, trials = run.model.bench, run.trials
        compensator = Compensator(bench, compensated_arms(bench))
        last = {name: values[-1] for name, values in trials.items() if len(values)}
        readings = np.degrees(compensator.readings(last)).round(6).tolist() if last else []
        self.target, self.angles_deg = options.target, dict(zip(compensator.roles, readings, strict=False))
        # A hold's estimates are of the target that it had.
        same_target = options.target == run.header.options_as(CompensateOptions).target
        moments, jumps_s = (
            history.journalled_moments(trials if same_target else {}),
            history.jump_times_s(trials),
        )
        self.history = [history.moment_values(each, len(bench.arm)) for each in moments]
        self.jumps, self.jump_times_s = len(jumps_s), jumps_s[-history.MOST_POINTS :]

        figures = _from_fresh_counts(run, merits_of(bench, parse_state(options.target, len(bench.arm))))
        self.checked, notes = bool(figures), []
        if not figures and moments and _still_holds(trials, moments[-1][history.TIME], jumps_s):
            figures = self.history[-1]
            notes.append(
                "The fidelity is the latest estimate made during --hold. No separate measurement has "
                "checked it."
            )
        self.fidelity: float | None = figures.get("fidelity")
        self.fidelity_std: float | None = figures.get("fidelity_std")
        self.best_fidelity: float | None = figures.get("best_fidelity")
        self.best_fidelity_std: float | None = figures.get("best_fidelity_std")
        self.reached = bool(figures) and figures["best_fidelity"] - figures["fidelity"] <= options.tolerance
        self.mean_fidelity: float | None = None
        self.mean_fidelity_std: float | None = None
        self.corrections = 0

        rows = history.figure_rows({name: getattr(self, name) for name in _KEYS}, options.target)
        rows += [angles_row(self.angles_deg)] if last else []
        if moments:
            rows += self._sum_up_hold(trials, compensator)
            rows += history.jumps_row(self.jumps, max(jumps_s, default=0.0))
        warnings = [] if run.outcome.status == "running" else self._doubts(bench, options, last.get(GAP, 0.0))
        super().__init__(run, {name: getattr(self, name) for name in _KEYS}, rows, warnings, notes)

    def _sum_up_hold(self, trials: Columns, compensator: Compensator) -> list[Row]:
        held = np.isfinite(trials[history.TIME])
        lasted_s = np.diff(trials["time_s"], prepend=0.0)[held]
        # Successive estimates share most of their error, so averaging is not taken to lower it.
        mean, std = (
            float(np.average(trials[name][held], weights=lasted_s))
            for name in ("estimate_fidelity", "estimate_fidelity_std")
        )
        self.mean_fidelity, self.mean_fidelity_std = mean, std
        sent = np.array([trials[name] for name in compensator.commanded_fields])
        moved = (abs(np.diff(sent, prepend=sent[:, :1])) > 1e-6).any(axis=0)
        self.corrections = int(np.count_nonzero(moved & (trials[STAGE] == Stage.HOLD)))
        return [
            ("Held", f"{duration(lasted_s.sum())}, with {counted(self.corrections, 'correction')}"),
            ("Mean fidelity", with_error(mean, std)),
            history.drift_row(self.history[-1]),
        ]

    def _doubts(self, bench: Bench, options: CompensateOptions, gap: float) -> list[str]:
        if self.fidelity is None or self.best_fidelity is None:
            return [
                "The run ended before the plates were set, so the light is not compensated. Run it again."
            ]
        doubts, shortfall = [], self.best_fidelity - self.fidelity
        short = f"The fidelity is {shortfall:.2g} below the best that a rotation can give"
        if not self.reached and gap > shortfall / 2:
            doubts.append(
                f"These plates cannot reach the target. {short}, and no angles do much better. A QWP, a HWP "
                "and a QWP, made for this wavelength, can make any rotation."
            )
        elif not self.reached:
            doubts.append(
                f"{short}, which is more than the tolerance of {options.tolerance:g}. Allow more time, and "
                "check that the plates turn and suit the wavelength. labctl track shows how fast the fibre "
                "drifts."
            )
        if self.best_fidelity < _POOR_BEST:
            one_arm = len(compensated_arms(bench)) < len(bench.arm)
            doubts.append(
                f"No rotation can give a fidelity above {self.best_fidelity:.3f}, since plates change "
                "neither purity nor entanglement. Check the source and the target."
                + " Unless that is a Bell state, the other arm needs a compensator too."
                * one_arm
            )
        return doubts


def _still_holds(trials: Columns, time_s: float, jumps_s: list[float]) -> bool:
    """Return whether no jump and no new search has outdated the estimate of that time."""
    later = trials[STAGE][trials["time_s"] > time_s]
    return max(jumps_s, default=0.0) <= time_s and Stage.SEARCH not in later


def _from_fresh_counts(run: Run, merits: Mapping[str, Merit]) -> dict[str, Any]:
    """Return the figures of the survey that ended the run, if one did. The plates have not moved since."""
    trials, figures = run.trials, dict[str, Any]()
    if len(trials["trial"]) and trials[STAGE][-1] in (Stage.LOOK, Stage.CHECK):
        last = trials[STAGE_NUMBER] == trials[STAGE_NUMBER][-1]
        with suppress(InputError):  # it was cut short
            estimate = run.model.estimate({name: values[last] for name, values in trials.items()})
            for name, merit in merits.items():
                quantity = estimate.merit(merit)
                figures |= {name: quantity.value, f"{name}_std": quantity.std}
    return figures

"""The result of a compensation: the angles, the fidelity that they give, and the best that was possible."""

from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np

from labctl.analysis.runs import RunResult
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted, duration
from labctl.base.states import parse_state
from labctl.bench.description import Bench
from labctl.experiments.compensate.compensator import Compensator, compensated_arms
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.track import history
from labctl.inference.compensation.aiming import best_fidelity_to
from labctl.inference.estimate import Estimate
from labctl.inference.merits import Merit, fidelity_to
from labctl.records.progress import Row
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
_FIGURES = ("fidelity", "best_fidelity")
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
    words = [f"arm {arm}: " * (len(by_arm) > 1) + ", ".join(each) for arm, each in by_arm.items()]
    return "Compensator", "; ".join(words)


class CompensateResult(RunResult):
    """Where the plates stand, and how well they do. The attributes are the JSON keys."""

    def __init__(self, run: Run, options: CompensateOptions) -> None:
        bench, trials = run.model.bench, run.trials
        compensator = Compensator(bench, compensated_arms(bench))
        readings = np.degrees(compensator.readings(trials)) if len(trials["trial"]) else np.empty((0, 1))
        self.target = options.target
        self.angles_deg = dict(zip(compensator.roles, readings[:, -1].round(6).tolist(), strict=False))
        self.history = [
            history.moment_values(each, len(bench.arm)) for each in history.journalled_moments(trials)
        ]
        jumps_s = history.jump_times_s(trials)
        self.jumps, self.jump_times_s = len(jumps_s), jumps_s[-history.MOST_POINTS :]

        figures = _from_fresh_counts(run, merits_of(bench, parse_state(options.target, len(bench.arm))))
        self.checked = bool(figures)
        """Whether the figures come from a tomography of their own, and not from a hold's estimate."""
        unchanged = options.target == run.header.options_as(CompensateOptions).target
        held = np.isfinite(trials.get(history.TIME, np.empty(0))) & unchanged
        if not figures and held.any() and Stage.SEARCH not in trials[STAGE][np.flatnonzero(held)[-1] :]:
            figures = self.history[-1]
        self.fidelity: float | None = figures.get("fidelity")
        self.fidelity_std: float | None = figures.get("fidelity_std")
        self.best_fidelity: float | None = figures.get("best_fidelity")
        self.best_fidelity_std: float | None = figures.get("best_fidelity_std")
        shortfall = figures["best_fidelity"] - figures["fidelity"] if figures else None
        self.reached = bool(shortfall is not None and shortfall <= options.tolerance)
        self.mean_fidelity: float | None = None
        self.corrections = 0

        rows = history.figure_rows({name: figures.get(name) for name in _keys()}, options.target)
        rows += [angles_row(self.angles_deg)] if self.angles_deg else []
        if held.any():
            rows += self._hold_rows(run, compensator, held) + history.jumps_row(
                self.jumps, max(jumps_s, default=0)
            )
        names = (
            *_keys(),
            "reached",
            "checked",
            "angles_deg",
            "mean_fidelity",
            "corrections",
            "jumps",
            "jump_times_s",
        )
        values = {name: getattr(self, name) for name in (*names, "history")}
        warnings = self._doubts(run, options, shortfall)
        notes = ["The fidelity is the hold's latest estimate, not that of a separate check."] * bool(
            figures and not self.checked
        )
        super().__init__(run, {"target": options.target} | values, rows, warnings, notes)

    def _hold_rows(self, run: Run, compensator: Compensator, held: Floats) -> list[Row]:
        trials = run.trials
        lasted_s = np.diff(trials["time_s"], prepend=0.0)[held]
        self.mean_fidelity = float(np.average(trials["estimate_fidelity"][held], weights=lasted_s))
        sent = np.array([trials[name] for name in compensator.commanded_fields])
        moved = np.diff(sent, prepend=sent[:, :1]).any(axis=0)
        self.corrections = int(np.count_nonzero(moved & (trials[STAGE] == Stage.HOLD)))
        words = f"{duration(lasted_s.sum())} at a mean fidelity of {self.mean_fidelity:.4f}"
        return [
            ("Held", f"{words}, with {counted(self.corrections, 'correction')}"),
            history.drift_row(self.history[-1]),
        ]

    def _doubts(self, run: Run, options: CompensateOptions, shortfall: float | None) -> list[str]:
        if run.outcome.status == "running":
            return []
        if shortfall is None or self.best_fidelity is None:
            return [
                "The run ended before the plates were set, so the light is not compensated. Run it again."
            ]
        doubts, gap = [], float(run.trials[GAP][-1])
        short = f"The fidelity is {shortfall:.2g} below the best that a rotation can give"
        if (
            not self.reached
            and self.checked
            and not self.history
            and gap > max(shortfall / 2, options.tolerance / 2)
        ):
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
            one_arm = len(compensated_arms(run.model.bench)) < len(run.model.bench.arm)
            doubts.append(
                f"No rotation can give a fidelity above {self.best_fidelity:.3f}, since plates change "
                "neither purity nor entanglement. Check the source and the target."
                + " Unless that is a Bell state, the other arm needs a compensator too."
                * one_arm
            )
        return doubts


def _keys() -> list[str]:
    return [name + end for name in _FIGURES for end in ("", "_std")]


def _from_fresh_counts(run: Run, merits: Mapping[str, Merit]) -> dict[str, Any]:
    """Return the figures of the survey that ended the run, if one did. The plates have not moved since."""
    trials, figures = run.trials, {}
    if len(trials["trial"]) and trials[STAGE][-1] in (Stage.LOOK, Stage.CHECK):
        last = trials[STAGE_NUMBER] == trials[STAGE_NUMBER][-1]
        with suppress(InputError):  # it was cut short
            estimate: Estimate = run.model.estimate({name: values[last] for name, values in trials.items()})
            for name, merit in merits.items():
                quantity = estimate.merit(merit)
                figures |= {name: quantity.value, f"{name}_std": quantity.std}
    return figures

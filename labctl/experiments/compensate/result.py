"""The result of a compensation: the angles, the fidelity that they give, and the best that was possible."""

from collections.abc import Mapping
from contextlib import suppress
from enum import IntEnum
from typing import Any, NamedTuple, Self

import numpy as np

from labctl.analysis.accidentals import Accidentals, delayed_window_warnings
from labctl.analysis.error_budget import grouped
from labctl.analysis.listing import Figure, Listing
from labctl.analysis.runs import RunResult
from labctl.analysis.statements import quantity_dict
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted, duration
from labctl.base.remarks import Remark
from labctl.base.states import parse_state
from labctl.bench.description import Bench
from labctl.experiments.compensate.compensator import Compensator, compensated_arms
from labctl.experiments.compensate.options import CompensateOptions
from labctl.experiments.track import history
from labctl.inference.compensation.aiming import best_fidelity_to
from labctl.inference.estimate import Estimate
from labctl.inference.merits import Merit, fidelity_to
from labctl.records.journal import Trial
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
_FIGURES = ("fidelity", "best_fidelity")
_KEYS = (
    *(name + end for name in _FIGURES for end in ("", "_std", "_interval")),
    *("shortfall_limit", "reached", "checked", "error_budget", "accidentals", "angles_deg", "target"),
    *("mean_fidelity", "mean_fidelity_std", "mean_fidelity_interval"),
    *("corrections", "jumps", "jump_times_s", "history"),
)
_UNCHECKED = Remark(
    "fidelity_unchecked",
    "The fidelity is the latest estimate made during --hold. No separate measurement has checked it.",
)
_CUT_SHORT = Remark(
    "undetermined", "The run ended before the plates were set, so the light is not compensated. Run it again."
)
_POOR_BEST = 0.9
_EVERY = 8  # of the drawn states, for a limit that is needed between two gates
_WITHIN_ERROR = 0.2  # of the limit


def merits_of(bench: Bench, target: Floats) -> dict[str, Merit]:
    """Return the fidelity, the best that a rotation in the compensators' arms could give, and the gap."""
    fidelity, best = fidelity_to(target), best_fidelity_to(target, compensated_arms(bench))
    shortfall = Merit(lambda bloch: best.function(bloch) - fidelity.function(bloch))
    return {"fidelity": fidelity, "best_fidelity": best, "shortfall": shortfall}


class Shortfall(NamedTuple):
    """How far the fidelity lies below the best, and its 95 % upper limit."""

    value: float
    limit: float

    @classmethod
    def of(cls, estimate: Estimate, merit: Merit) -> Self:
        """Return that of a check."""
        limit = np.quantile(merit.function(estimate.samples[::_EVERY]), 0.95)
        value = float(merit.function(estimate.bloch))
        return cls(value, max(value, float(limit)))

    @classmethod
    def journalled(cls, fields: Trial) -> Self:
        """Return that of a hold's estimate. Journals of format 2 have no limit."""
        value = fields["estimate_best_fidelity"] - fields["estimate_fidelity"]
        return cls(value, max(value, fields.get("estimate_shortfall_high", value)))

    @property
    def least_limit(self) -> float:
        """About the limit that this measurement would give at perfect angles."""
        return float((self.limit**0.5 - max(self.value, 0.0) ** 0.5) ** 2)

    @property
    def within_error(self) -> bool:
        """Whether the error of the measurement could explain it."""
        return self.value < _WITHIN_ERROR * self.limit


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

        merits = merits_of(bench, parse_state(options.target, len(bench.arm)))
        figures: dict[str, Any] = {}
        self.error_budget: dict[str, dict[str, float]] | None = None
        shortfall, accidentals, notes = None, None, []
        if estimate := _from_fresh_counts(run):
            for name in _FIGURES:
                figures |= quantity_dict(name, estimate.merit(merits[name]))
            self.error_budget = {name: grouped(estimate.error_budget(merits[name])) for name in _FIGURES}
            shortfall = Shortfall.of(estimate, merits["shortfall"])
            if (window := run.model.window(trials)) and estimate.model.data.background.any():
                accidentals = Accidentals(estimate, window)
        elif moments and _still_holds(trials, moments[-1][history.TIME], jumps_s):
            figures = {key: value for key, value in self.history[-1].items() if key in _KEYS}
            shortfall = Shortfall.journalled(moments[-1])
            self.error_budget = {name: history.error_budget_in(moments[-1])[name] for name in _FIGURES}
            accidentals = history.latest_accidentals(run, moments[-1])
            notes.append(_UNCHECKED)
        self.checked = estimate is not None
        self.fidelity, self.fidelity_std, self.fidelity_interval = history.figure_of(figures, "fidelity")
        self.best_fidelity, self.best_fidelity_std, self.best_fidelity_interval = history.figure_of(
            figures, "best_fidelity"
        )
        self.accidentals = history.accidentals_values(accidentals, merits)
        self.shortfall_limit = shortfall.limit if shortfall else None
        self.reached = shortfall is not None and shortfall.limit <= options.tolerance
        self.mean_fidelity: float | None = None
        self.mean_fidelity_std: float | None = None
        self.mean_fidelity_interval: list[float] | None = None
        self.corrections = 0

        rows: list[Figure | Row] = [
            *history.merit_figures(figures | {"accidentals": self.accidentals}, options.target)
        ]
        rows += history.budget_row(self.error_budget["fidelity"]) if self.error_budget else []
        rows += [angles_row(self.angles_deg)] if last else []
        if moments:
            rows += self._sum_up_hold(trials, compensator)
            rows += history.jumps_row(self.jumps, max(jumps_s, default=0.0))
        notes += [accidentals.note] if accidentals else []
        warnings = delayed_window_warnings(run.model.window(trials))
        if (
            shortfall
            and not self.reached
            and (shortfall.within_error or shortfall.value <= options.tolerance)
        ):
            notes.append(_unconfirmed(shortfall, options.tolerance, run.model.uncalibrated))
        elif shortfall and not self.reached:
            warnings.append(_not_reached(shortfall, options.tolerance, last.get(GAP, 0.0)))
        elif not shortfall:
            warnings.append(_CUT_SHORT)
        if self.best_fidelity is not None and self.best_fidelity < _POOR_BEST:
            warnings.append(_poor_light(self.best_fidelity, bench))
        warnings = [] if run.outcome.status == "running" else warnings
        super().__init__(run, rows, warnings, notes, {name: getattr(self, name) for name in _KEYS})

    def _sum_up_hold(self, trials: Columns, compensator: Compensator) -> Listing:
        held = np.isfinite(trials[history.TIME])
        lasted_s = np.diff(trials["time_s"], prepend=0.0)[held]
        # Successive estimates share most of their error, so averaging is not taken to lower it.
        mean, std = (
            float(np.average(trials[name][held], weights=lasted_s))
            for name in ("estimate_fidelity", "estimate_fidelity_std")
        )
        self.mean_fidelity, self.mean_fidelity_std = mean, std
        self.mean_fidelity_interval = [max(mean - 1.96 * std, 0.0), min(mean + 1.96 * std, 1.0)]
        sent = np.array([trials[name] for name in compensator.commanded_fields])
        moved = (abs(np.diff(sent, prepend=sent[:, :1])) > 1e-6).any(axis=0)
        self.corrections = int(np.count_nonzero(moved & (trials[STAGE] == Stage.HOLD)))
        return [
            ("Held", f"{duration(lasted_s.sum())}, with {counted(self.corrections, 'correction')}"),
            Figure("mean_fidelity", "Mean fidelity", mean, std, compared=False),
            history.drift_row(self.history[-1]),
        ]


def _unconfirmed(shortfall: Shortfall, tolerance: float, uncalibrated: bool) -> Remark:
    remedy = "Run labctl calibrate" if uncalibrated else "Count for longer"
    return Remark(
        "tolerance_unconfirmed",
        f"The fidelity seems to be {max(shortfall.value, 0.0):.2g} below the best, but the errors of the "
        f"measurement allow up to {shortfall.limit:.2g}, so it cannot confirm the tolerance of "
        f"{tolerance:g}. {remedy}, or allow a larger --tolerance.",
    )


def _not_reached(shortfall: Shortfall, tolerance: float, gap: float) -> Remark:
    short = f"The fidelity is {shortfall.value:.2g} below the best that a rotation can give"
    if gap > shortfall.value / 2:
        return Remark(
            "target_unreachable",
            f"These plates cannot reach the target. {short}, and no angles do much better. A QWP, a HWP "
            "and a QWP, made for this wavelength, can make any rotation.",
        )
    return Remark(
        "tolerance_missed",
        f"{short}, which is more than the tolerance of {tolerance:g}. Allow more time, and check that the "
        "plates turn and suit the wavelength. labctl track shows how fast the fibre drifts.",
    )


def _poor_light(best_fidelity: float, bench: Bench) -> Remark:
    warning = (
        f"No rotation can give a fidelity above {best_fidelity:.3f}, since plates change neither purity nor "
        "entanglement. Check the source and the target."
    )
    if len(compensated_arms(bench)) < len(bench.arm):
        warning += " Unless that is a Bell state, the other arm needs a compensator too."
    return Remark("poor_light", warning)


def _still_holds(trials: Columns, time_s: float, jumps_s: list[float]) -> bool:
    """Return whether no jump and no new search has outdated the estimate of that time."""
    later = trials[STAGE][trials["time_s"] > time_s]
    return max(jumps_s, default=0.0) <= time_s and Stage.SEARCH not in later


def _from_fresh_counts(run: Run) -> Estimate | None:
    """Return the estimate of the survey that ended the run, if one did. The plates have not moved since."""
    trials = run.trials
    if len(trials["trial"]) and trials[STAGE][-1] in (Stage.LOOK, Stage.CHECK):
        last = trials[STAGE_NUMBER] == trials[STAGE_NUMBER][-1]
        with suppress(InputError):  # it was cut short
            return run.model.estimate({name: values[last] for name, values in trials.items()})
    return None

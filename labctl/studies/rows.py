"""From tallies to the rows of a study's table."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.studies.batch import LOSSES
from labctl.studies.case import Case
from labctl.studies.ensembles import WORST, worst_case_candidates
from labctl.studies.runner import Runner
from labctl.studies.tally import Tally

Row = dict[str, Any]

BOUNDS = ("cramer_rao", "quantum_cramer_rao", "gill_massar")

_SLOPE_SPAN = 4  # a slope is taken over at least this factor in the photon number
_SCREENING_SHARE, _FEWEST_SCREENING_RUNS = 5, 20


def select(rows: Sequence[Row], **wanted: object) -> list[Row]:
    """Return the rows that have those values."""
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]


def curve_rows(case: Case, tally: Tally) -> list[Row]:
    """Return a row for each loss and rung."""
    return [_row(case, tally, loss, rung) for loss in LOSSES for rung in range(len(case.photons))]


def worst_case(case: Case, runner: Runner) -> tuple[list[Row], list[Tally]]:
    """Find the worst candidate for each loss and rung, and then measure its loss with new runs.

    The largest of many noisy means is too large; runs that had no part in the choice are not.
    """
    title = f"{case.contender.label}: worst state"
    runs = min(max(case.runs // _SCREENING_SHARE, _FEWEST_SCREENING_RUNS), case.runs)
    candidates = worst_case_candidates(case.states.arms)
    screened = runner.run(
        [replace(case, states=each, runs=runs, stage="screen") for each in candidates], title
    )
    winners = {
        (loss, photons): candidates[np.argmax([tally.mean(loss, rung) for tally in screened])]
        for loss in LOSSES
        for rung, photons in enumerate(case.photons)
    }
    rungs = defaultdict(set)
    for (_, photons), states in winners.items():
        rungs[states].add(photons)
    finals = [replace(case, states=each, photons=tuple(sorted(rungs[each])), stage=WORST) for each in rungs]
    tallies = runner.run(finals, f"{title}'s loss")
    found = {final.states: (final, tally) for final, tally in zip(finals, tallies, strict=True)}
    rows = []
    for (loss, photons), states in winners.items():
        final, tally = found[states]
        row = _row(final, tally, loss, final.photons.index(photons))
        rows.append(row | {"state": WORST, "slope": None, "slope_std": None, "worst_state": states.label})
    return rows, tallies


def ranking(case: Case, rows: Sequence[Row], tallies: Sequence[Tally]) -> Row:
    """Return a design's line in the ranking: both losses at the most photons, and what they cost."""
    infidelity, distance = (row for row in rows if row["photons"] == case.photons[-1])
    line = {name: infidelity[name] for name in ("state", "design", "photons", "runs")}
    for row in (infidelity, distance):
        line |= {row["loss"]: row["mean"], f"{row['loss']}_std": row["std"]}
    line |= {name: infidelity[name] for name in ("slope", "slope_std", "gill_massar")}
    if case.bench:
        return line | {name: infidelity[name] for name in ("photons_counted", "settings", "seconds")}
    return line | {"update_s": float(np.mean([tally.mean("update_s", 0) for tally in tallies]))}


def _row(case: Case, tally: Tally, loss: str, rung: int) -> Row:
    row: Row = {"state": case.states.label, "design": case.contender.label, "loss": loss}
    row |= {"photons": case.photons[rung], "runs": tally.runs}
    row |= {"mean": tally.mean(loss, rung), "std": tally.std(loss, rung)}
    row["slope"], row["slope_std"] = _slope(case, tally, loss, rung)
    for bound in BOUNDS:
        row[bound] = tally.mean(f"{loss} {bound}", rung) if f"{loss} {bound}" in tally.sums else None
    if tally.mean("undetermined", rung):
        row["cramer_rao"] = None
    if case.bench:
        row |= {name: tally.mean(name, rung) for name in ("photons_counted", "settings", "seconds")}
        row["seconds_std"] = tally.std("seconds", rung)
    return row


def _slope(case: Case, tally: Tally, loss: str, rung: int) -> tuple[float | None, float | None]:
    """Return d log loss / d log N on the way to a rung, and its standard error."""
    earlier = [index for index, each in enumerate(case.photons) if each * _SLOPE_SPAN <= case.photons[rung]]
    if not earlier or not (tally.mean(loss, earlier[-1]) > 0 and tally.mean(loss, rung) > 0):
        return None, None
    span = math.log(case.photons[rung] / case.photons[earlier[-1]])
    change, std = tally.log_ratio(loss, earlier[-1], rung)
    return change / span, std / span

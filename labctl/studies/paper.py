"""The simulations of Sugiyama, Turner and Murao (arXiv:1203.3391), and what they say beside what we find."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from labctl.studies.case import Case
from labctl.studies.plan import PAPER_DESIGNS, plan_cases
from labctl.studies.rows import Row, select

POINTS = {
    "P1": (0.0, 0.0, 0.0),
    "P2": (0.0, 0.0, 0.99),
    "P3": (0.99 / 2, 0.99 / 2, 0.99 / math.sqrt(2)),  # θ = φ = π/4
}
# The paper has fourteen radii, which its text does not list.
RADII = (0.0, 0.3, 0.5, 0.7, 0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999, 1.0)
PHOTONS, POINTWISE_PHOTONS = 1000, 10_000

_DIRECTION_RUNS = 900
_FOOT = 0.995  # beyond this radius the infidelity of the fixed designs rises again


class _Runs(NamedTuple):
    average: int
    pointwise: int
    purity: int


_QUICK = _Runs(8000, 1000, 2000)
_FULL = _Runs(3200 * 1000, 1000, 500 * 1000)


def paper_cases(runs: int | None, seed: int, full: bool) -> list[Case]:
    """Return the cases behind the five figures. `runs` replaces all the sample sizes."""
    sizes = _Runs(runs, runs, runs) if runs is not None else _FULL if full else _QUICK
    cases = plan_cases(None, PAPER_DESIGNS, ["bures", "euclid"], PHOTONS, sizes.average, seed)
    for name, bloch in POINTS.items():
        for case in plan_cases(None, PAPER_DESIGNS, bloch, POINTWISE_PHOTONS, sizes.pointwise, seed):
            kept = _DIRECTION_RUNS if name == "P3" and case.contender.label in ("aif", "ahs") else 0
            cases.append(replace(case, states=replace(case.states, label=name), kept_axes=kept))
    return cases + plan_cases(
        None, PAPER_DESIGNS, list(map(radius_label, RADII)), PHOTONS, sizes.purity, seed
    )


def radius_label(radius: float) -> str:
    """Name the states of one radius."""
    return f"radius:{radius:g}"


def paper_findings(rows: Sequence[Row]) -> list[Row]:
    """Return the figures that the paper's text gives, each with ours and its standard error."""

    def at(design: str, state: str, photons: int = PHOTONS) -> Row:
        return select(rows, design=design, state=state, photons=photons, loss="infidelity")[0]

    found: list[tuple[str, str, float, float | None]] = []
    for design, theirs in (("aif", "3.5"), ("ahs", "4.2")):
        row = at(design, "bures")
        found.append(
            (f"{design}: N × infidelity, Bures", theirs, PHOTONS * row["mean"], PHOTONS * row["std"])
        )
    for design, theirs in (("aif", "-1"), ("ahs", "below -3/4"), ("xyz", "-3/4"), ("urs", "-3/4")):
        row = at(design, "bures")
        found.append((f"{design}: slope, Bures", theirs, row["slope"], row["slope_std"]))
    for design in ("xyz", "urs"):
        for photons in (PHOTONS, POINTWISE_PHOTONS):
            row = at(design, "P3", photons)
            found.append(
                (f"{design}: slope at P3 up to N = {photons:,}", "-1/2", row["slope"], row["slope_std"])
            )
    for design in ("xyz", "urs"):
        by_radius = {radius: at(design, radius_label(radius)) for radius in RADII if radius <= _FOOT}
        radius, peak = max(by_radius.items(), key=lambda each: each[1]["mean"])
        foot = by_radius[_FOOT]
        ratio = peak["mean"] / foot["mean"]
        std = ratio * math.hypot(peak["std"] / peak["mean"], foot["std"] / foot["mean"])
        found.append((f"{design}: radius of the peak in infidelity", "0.97", radius, None))
        found.append((f"{design}: the peak over radius {_FOOT}", "above 1", ratio, std))
    return [dict(zip(("finding", "paper", "value", "std"), each, strict=True)) for each in found]

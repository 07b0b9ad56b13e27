"""The result of a scan: a fitted fringe for each fixed setting and each port."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from calibration.elements import ElementName, fringe_period_deg, label
from labctl.analysis.statements import (
    FALSE_ALARM,
    chi_square_in_words,
    quantity_dict,
    whole_if_whole,
    with_interval,
)
from labctl.analysis.window_doubts import Corrected, WindowDoubts
from labctl.base.arrays import Floats
from labctl.base.display import Displayed
from labctl.base.errors import InputError
from labctl.base.formatting import decimals
from labctl.inference.diagnostics import Test
from labctl.inference.fringe import FringeFit, Points, determines_fringe, fit_fringe
from labctl.inference.observations import Observations
from labctl.records.run import RunSummary


@dataclass(frozen=True, repr=False)
class Fringe:
    """One fringe. `visibility`, `visibility_std` and `maximum_deg` are those of the raw counts."""

    fixed: str
    """What stood still meanwhile, such as the other arm's setting. Empty if nothing did."""
    port: str
    """Empty if only one port was counted."""
    points: Points
    raw: FringeFit
    corrected: FringeFit | None
    """With accidentals and dark counts in the model, if they are known."""

    @property
    def name(self) -> str:
        """What tells this fringe from the others."""
        return ", ".join(filter(None, (self.fixed, self.port)))

    @property
    def visibility(self) -> float:
        """(maximum − minimum) / (maximum + minimum) of the fitted curve."""
        return self.raw.visibility.value

    @property
    def visibility_std(self) -> float:
        """The standard error of the visibility."""
        return self.raw.visibility.std

    @property
    def maximum_deg(self) -> float:
        """The angle of the turning element that gives most counts. It recurs every period."""
        return self.raw.maximum_deg

    @property
    def fit(self) -> Test:
        """How well a sinusoid, with the background if that is known, explains the counts."""
        return (self.corrected or self.raw).fit

    def to_dict(self) -> dict[str, Any]:
        """Return the fringe as `--json` prints it."""
        return {
            "fixed": self.fixed or None,
            "port": self.port or None,
            **_fit_dict(self.raw),
            "corrected": self.corrected and _fit_dict(self.corrected),
            "period_deg": self.raw.period_deg,
            "points": len(self.points.counts),
            "fit": asdict(self.fit),
        }

    def __repr__(self) -> str:
        return f"Fringe({self.name!r}, visibility={self.visibility:.4f}, maximum_deg={self.maximum_deg:.2f})"


@dataclass(kw_only=True)
class ScanResult(Displayed):
    """The fringes of a scan."""

    fringes: list[Fringe]
    element: ElementName | None
    """What turned, or None if a table does not say."""
    trials: int
    photons: float
    warnings: list[str]
    notes: list[str]
    run: RunSummary | None = None
    kind: ClassVar[str] = "scan"

    @property
    def turned(self) -> str:
        """What the angles are of, in words."""
        return label(self.element or "mount")

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The figures as a summary lists them, each with its name."""
        rows = []
        for fringe in self.fringes:
            raw, test, places = fringe.raw, fringe.fit, decimals(fringe.raw.maximum_std_deg)
            rows += [("Fringe", fringe.name)] if fringe.name else []
            rows.append(("Visibility, raw", with_interval(raw.visibility)))
            rows += (
                [("Less background", with_interval(fringe.corrected.visibility))] if fringe.corrected else []
            )
            maximum = f"{raw.maximum_deg:z.{places}f}° ± {raw.maximum_std_deg:.{places}f}°"
            rows.append(("Maximum", f"{self.turned} at {maximum}, and every {raw.period_deg:g}°"))
            rows += [("Fit", chi_square_in_words(test))] if test.dof else []
            rows.append(("", ""))
        return rows

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it."""
        return (self.run.to_dict() if self.run else {}) | {
            "fringes": [fringe.to_dict() for fringe in self.fringes],
            "element": self.element,
            "photons": whole_if_whole(self.photons),
            "trials": self.trials,
            "warnings": self.warnings,
            "notes": self.notes,
        }


def analyse_scan(
    data: Observations,
    angles_deg: Floats,
    element: ElementName,
    *,
    fixed: Sequence[str] | None = None,
    ports: Sequence[str] = ("",),
    perturbed: Sequence[tuple[Observations, Floats]] = (),
    circular: Sequence[Floats] = (),
) -> ScanResult:
    """Fit a fringe for each name in `fixed`, which has one for every trial, and for each of the `ports`.

    `angles_deg` are those of the turning `element`. A fringe that cannot be fitted yet is left out with a
    warning, and `InputError` is raised if that leaves none. `perturbed` has the data and the angles again for
    each one-sigma error of a calibration or of the bench's scatter, and `circular` is as in `fit_fringe`.
    """
    groups = np.array([""] * len(angles_deg) if fixed is None else fixed)
    period_deg, counted = fringe_period_deg(element), np.flatnonzero(data.exposure.any(axis=0)).tolist()
    fringes, warnings = [], []
    for group in dict.fromkeys(groups.tolist()):
        for port in counted:
            rows = (groups == group) & (data.exposure[:, port] > 0)
            points, *others = (
                Points(angles[rows], *(getattr(each, name)[rows, port] for name in Points._fields[1:]))
                for each, angles in ((data, angles_deg), *perturbed)
            )
            port_name = ports[port] if len(counted) > 1 else ""
            if flaw := _why_no_fit(points, period_deg):
                warnings.append(f"{_subject(group, port_name)} {flaw}, so it was not fitted.")
                continue
            bare, *bare_others = (each._replace(background=0 * each.counts) for each in (points, *others))
            tilts = [each[rows] for each in circular]
            raw = fit_fringe(bare, period_deg, bare_others, tilts)
            correctable = 0 < points.background.sum() < points.counts.sum()
            corrected = fit_fringe(points, period_deg, others, tilts) if correctable else None
            fringes.append(Fringe(group, port_name, points, raw, corrected))
    if not fringes:
        raise InputError(warnings[0] if warnings else "Nothing was counted, so there is no fringe.")
    for fringe in fringes:
        warnings += _doubts(fringe, FALSE_ALARM / len(fringes))
    return ScanResult(
        fringes=fringes,
        element=element,
        trials=len(angles_deg),
        photons=float(data.counts.sum()),
        warnings=warnings,
        notes=[f"The fits assume a steady source, and a fringe that repeats every {period_deg:g}°."],
    )


def doubt_correction_of_fringes(result: ScanResult, doubts: WindowDoubts | None) -> None:
    """Add a warning if a corrected visibility hangs on a window or a pump that nothing has verified."""
    if doubts is None:
        return
    fits = [(each, each.corrected) for each in result.fringes if each.corrected]

    def points_at(fringe: Fringe, width_ns: float) -> Points:
        points = fringe.points
        return points._replace(background=points.background * width_ns / doubts.window.effective_ns)

    def visibility(fringe: Fringe, width_ns: float) -> float:
        return fit_fringe(points_at(fringe, width_ns), fringe.raw.period_deg).visibility.value

    def is_credible(width_ns: float) -> bool:
        """No point can count far fewer than its accidentals alone."""
        rivals = (points_at(each, width_ns) for each, _ in fits)
        return all(
            np.all(each.counts > each.background - 4 * np.sqrt(each.background + 1))
            and each.counts.sum() > each.background.sum()
            for each in rivals
        )

    figures = (
        Corrected(
            f"visibility{f' for {each.name}' * bool(each.name)}",
            partial(visibility, each),
            fit.visibility.std,
        )
        for each, fit in fits
    )
    if warning := doubts.warning(figures, is_credible):
        result.warnings.append(warning)


def _why_no_fit(points: Points, period_deg: float) -> str | None:
    if not determines_fringe(points.angles_deg, period_deg):
        return "needs three angles that differ clearly within a period"
    return "has no counts" if points.counts.sum() <= 0 else None


def _subject(fixed: str, port: str) -> str:
    return f"The fringe{f' for {fixed}' * bool(fixed)}{f' at port {port}' * bool(port)}"


def _doubts(fringe: Fringe, false_alarm: float) -> list[str]:
    subject, test, points, doubts = _subject(fringe.fixed, fringe.port), fringe.fit, fringe.points, []
    if test.p_value < false_alarm:
        doubts.append(
            f"Poor fit. {subject} is not a sinusoid of period {fringe.raw.period_deg:g}° within counting "
            f"noise ({chi_square_in_words(test)}), so its error bars are likely at least "
            f"{math.sqrt(test.chi_square / test.dof):.1f} times too small. Look for a drifting source, a "
            "beam that moves as the optics turn, or a half-wave plate taken for a polarizer or the reverse."
        )
    if fringe.raw.visibility.low == 0:
        doubts.append(f"{subject} may be flat, so the angle of its maximum means little.")
    if points.background.sum() > 0.8 * points.counts.sum():
        doubts.append(
            f"{subject} is nearly all dark counts or accidentals. Check the light and the alignment."
        )
    return doubts


def _fit_dict(fit: FringeFit) -> dict[str, Any]:
    return quantity_dict("visibility", fit.visibility) | {
        "maximum_deg": fit.maximum_deg,
        "maximum_std_deg": fit.maximum_std_deg,
        "mean": fit.mean,
    }

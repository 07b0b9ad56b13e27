"""The result of a scan: a fitted fringe for each fixed setting and each port."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibration.elements import ElementName, fringe_period_deg, label
from calibration.window import Window
from labctl.analysis.accidentals import delayed_window_warnings
from labctl.analysis.listing import GAP, BaseResult, Detail, Figure, Listing
from labctl.analysis.statements import FALSE_ALARM, chi_square_in_words, disagreement_warning, quantity_dict
from labctl.analysis.subtraction import allowing_for, subtraction_note
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.remarks import Remark
from labctl.inference.diagnostics import Test
from labctl.inference.fringe import FringeFit, Points, determines_fringe, fit_fringe, likeliest_visibility
from labctl.inference.observations import Observations
from labctl.inference.repeats import Repeats
from labctl.records.progress import Row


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


@dataclass(kw_only=True, repr=False)
class ScanResult(BaseResult):
    """The fringes of a scan."""

    method = (
        "A sinusoid was fitted to each fringe by maximum likelihood, with no correction of its visibility "
        "for the optics. The counting part of an interval comes from the likelihood ratio."
    )
    fringes: list[Fringe]
    element: ElementName | None
    """What turned, or None if a table does not say."""
    trials: int
    photons: float
    warnings: list[Remark]
    notes: list[Remark]
    kind = "scan"

    @property
    def turned(self) -> str:
        """What the angles are of, in words."""
        return label(self.element or "mount")

    @cached_property
    def listing(self) -> Listing:
        """The visibility and the maximum of each fringe."""
        rows: list[Figure | Row] = []
        for place, fringe in enumerate(self.fringes):
            raw, key, column = fringe.raw, f"fringes.{place}", f"Visibility {fringe.name}".strip()
            rows += [("Fringe", fringe.name)] if fringe.name else []
            rows.append(Figure.of(f"{key}.visibility", "Visibility, raw", raw.visibility, column=column))
            if less := fringe.corrected:
                rows.append(
                    Figure.of(
                        f"{key}.corrected.visibility", "Less background", less.visibility, compared=False
                    )
                )
            peak = Figure(f"{key}.maximum_deg", "Maximum", raw.maximum_deg, raw.maximum_std_deg, unit="°")
            words = f"{self.turned} at {peak.text}, and every {raw.period_deg:g}°"
            rows.append(replace(peak, words=words, compared=False))
            rows += [Detail("Fit", chi_square_in_words(fringe.fit)), GAP] if fringe.fit.dof else [GAP]
        return rows

    def _values(self) -> dict[str, Any]:
        return {"fringes": [fringe.to_dict() for fringe in self.fringes], "element": self.element}


def analyse_scan(
    data: Observations,
    angles_deg: Floats,
    element: ElementName,
    *,
    fixed: Sequence[str] | None = None,
    ports: Sequence[str] = ("",),
    perturbed: Sequence[tuple[Observations, Floats]] = (),
    circular: Sequence[Floats] = (),
    wanted_deg: Floats | None = None,
    window: Window | None = None,
    assumption: Remark | None = None,
) -> ScanResult:
    """Fit a fringe for each name in `fixed`, which has one for every trial, and for each of the `ports`.

    `angles_deg` are those of the turning `element`. A fringe that cannot be fitted yet is left out with a
    warning, and `InputError` is raised if that leaves none. `perturbed` has the data and the angles again for
    each one-sigma error of a calibration or of the bench's scatter, and `circular` is as in `fit_fringe`.
    Trials with the same angle, or the same `wanted_deg`, are visits to one point. Give the `window` if the
    background follows from one. `assumption` replaces the note that the source was taken to be steady.
    """
    groups = np.array([""] * len(angles_deg) if fixed is None else fixed)
    period_deg, counted = fringe_period_deg(element), np.flatnonzero(data.exposure.any(axis=0)).tolist()
    names = list(dict.fromkeys(groups.tolist()))
    false_alarm = FALSE_ALARM / (2 * len(names) * len(counted) or 1)  # each fringe has two tests
    if window:  # whose errors are allowed for apart
        perturbed = [(each._replace(background=data.background), angles) for each, angles in perturbed]
    fringes, unfitted, warnings = [], [], []
    for group, port in itertools.product(names, counted):
        rows = (groups == group) & (data.exposure[:, port] > 0)
        visits, *others = (
            Points(angles[rows], *(getattr(each, name)[rows, port] for name in Points._fields[1:]))
            for each, angles in ((data, angles_deg), *perturbed)
        )
        port_name = ports[port] if len(counted) > 1 else ""
        if flaw := _why_no_fit(visits, period_deg):
            unfitted.append(
                Remark("fringe_unfitted", f"{_subject(group, port_name)} {flaw}, so it was not fitted.")
            )
            continue
        repeats = Repeats((angles_deg if wanted_deg is None else wanted_deg)[rows])
        fitter = _Fitter(repeats, visits, others, [each[rows] for each in circular], period_deg, false_alarm)
        fringe = Fringe(group, port_name, fitter.points, fitter.raw(), fitter.corrected(window))
        fringes.append(fringe)
        if fitter.passes:
            figure = f"the visibility for {fringe.name}" if fringe.name else "the visibility"
            by_pass = [likeliest_visibility(_bare(each), period_deg) for _, each in fitter.passes]
            warnings.append(disagreement_warning(fitter.agreement, figure, by_pass))
        elif fringe.fit.p_value < false_alarm:
            warnings.append(_poor_fit_warning(fringe))
        warnings += _doubts(fringe)
    if not fringes:
        raise InputError(unfitted[0] if unfitted else "Nothing was counted, so there is no fringe.")
    notes = [
        assumption
        or Remark(
            "steady_source_assumed",
            f"The fits assume a steady source, and a fringe that repeats every {period_deg:g}°.",
        )
    ]
    if subtracted := [each.points for each in fringes if each.corrected]:
        share = sum(each.background.sum() for each in subtracted) / sum(
            each.counts.sum() for each in subtracted
        )
        notes.append(subtraction_note("the corrected visibility", share, window))
    return ScanResult(
        fringes=fringes,
        element=element,
        trials=len(angles_deg),
        photons=float(data.counts.sum()),
        warnings=unfitted + warnings + delayed_window_warnings(window),
        notes=notes,
    )


class _Fitter:
    """Fits one fringe, with the visits to each point added up. If they disagree, it widens the errors."""

    def __init__(
        self,
        repeats: Repeats,
        visits: Points,
        perturbed: Sequence[Points],
        circular: Sequence[Floats],
        period_deg: float,
        false_alarm: float,
    ) -> None:
        self._repeats, self._weights = repeats, visits.exposure
        self._period_deg, self._false_alarm = period_deg, false_alarm
        self.points, *self._perturbed = map(self._pooled, (visits, *perturbed))
        self._circular = [repeats.means(each, self._weights) for each in circular]
        self._raw = self._fit(_bare(self.points), list(map(_bare, self._perturbed)))

        # A mount that reports its own miss explains it, so visits are compared at the point's mean angle.
        light = self._raw.curve(visits.angles_deg) * visits.exposure
        at_mean = self._raw.curve(self.points.angles_deg[repeats.setting_of]) * visits.exposure
        unseen = self._raw.mean * visits.exposure * math.sqrt(1 - self._raw.visibility.value**2)
        changes = [self._raw.curve(each.angles_deg) * each.exposure - light for each in perturbed]
        changes += [unseen * each for each in circular]
        counts, exposure, background, variance = (each[:, None] for each in visits[1:])
        data = Observations(counts, np.empty(0), exposure, background, variance, steady_source=True)
        aligned = data._replace(counts=counts + (at_mean - light)[:, None])
        self.agreement = repeats.test(aligned, [each[:, None] for each in changes])
        self.passes: list[tuple[float, Points]] = []
        """If the visits disagree, each pass through the points with its weight."""
        for share, part in repeats.passes(data) if self.agreement.p_value < false_alarm else ():
            columns = (getattr(part, name)[:, 0] for name in Points._fields[1:])
            if part.counts.any():
                self.passes.append((share, self._pooled(Points(visits.angles_deg, *columns))))

    def raw(self) -> FringeFit:
        """Return the fit that takes every count for light."""
        return self._with_spread(self._raw, [(share, _bare(each)) for share, each in self.passes])

    def corrected(self, window: Window | None) -> FringeFit | None:
        """Return the fit with the background in its model, if there is one and it leaves any light."""
        if not _is_correctable(points := self.points):
            return None
        passes = [(share, each) for share, each in self.passes if _is_correctable(each)]
        fit = self._with_spread(self._fit(points, self._perturbed), passes)

        def at(multiple: float) -> float:
            if multiple == 1:
                return fit.visibility.value
            other = points._replace(background=multiple * points.background)
            lit = other.background.sum() < other.counts.sum()
            return likeliest_visibility(other, self._period_deg) if lit else 1.0

        visibility = allowing_for(window, fit.visibility, at, 1.0) if window else fit.visibility
        added = visibility.std**2 - fit.visibility.std**2
        return replace(fit, visibility=visibility, variances=fit.variances._replace(accidentals=added))

    def _fit(self, points: Points, perturbed: Sequence[Points]) -> FringeFit:
        return fit_fringe(points, self._period_deg, perturbed, self._circular, self._false_alarm)

    def _pooled(self, visits: Points) -> Points:
        return Points(
            self._repeats.means(visits.angles_deg, self._weights), *map(self._repeats.sums, visits[1:])
        )

    def _with_spread(self, fit: FringeFit, passes: Sequence[tuple[float, Points]]) -> FringeFit:
        variances, half_deg = np.zeros(2), self._period_deg / 2
        for share, points in passes:
            own = fit_fringe(points, self._period_deg)
            turn_deg = (own.maximum_deg - fit.maximum_deg + half_deg) % self._period_deg - half_deg
            variances += share * np.square([own.visibility.value - fit.visibility.value, turn_deg])
        return fit.widened("poor_fit", *np.sqrt(variances).tolist())


def _bare(points: Points) -> Points:
    return points._replace(background=0 * points.counts)


def _is_correctable(points: Points) -> bool:
    return bool(0 < points.background.sum() < points.counts.sum())


def _why_no_fit(points: Points, period_deg: float) -> str | None:
    if not determines_fringe(points.angles_deg, period_deg):
        return "needs three angles that differ clearly within a period"
    return "has no counts" if points.counts.sum() <= 0 else None


def _subject(fixed: str, port: str) -> str:
    subject = f"The fringe for {fixed}" if fixed else "The fringe"
    return f"{subject} at port {port}" if port else subject


def _poor_fit_warning(fringe: Fringe) -> Remark:
    subject = _subject(fringe.fixed, fringe.port).removeprefix("The ")
    return Remark(
        "poor_fit",
        f"Poor fit: the {subject} is not a sinusoid of period "
        f"{fringe.raw.period_deg:g}° ({chi_square_in_words(fringe.fit)}), so its error bars were widened. "
        "Look for a drifting source, a beam that moves as the optics turn, or a half-wave plate taken for "
        "a polarizer or the reverse.",
    )


def _doubts(fringe: Fringe) -> list[Remark]:
    subject, points, doubts = _subject(fringe.fixed, fringe.port), fringe.points, []
    if fringe.raw.visibility.low == 0:
        doubts.append(
            Remark(
                "fringe_flat",
                f"{subject} may be flat, so the angle of its maximum means little. Check the light, or "
                "count for longer.",
            )
        )
    if points.background.sum() > 0.8 * points.counts.sum():
        doubts.append(
            Remark(
                "mostly_background",
                f"{subject} is nearly all dark counts or accidentals. Check the light and the alignment.",
            )
        )
    return doubts


def _fit_dict(fit: FringeFit) -> dict[str, Any]:
    return quantity_dict("visibility", fit.visibility) | {
        "maximum_deg": fit.maximum_deg,
        "maximum_std_deg": fit.maximum_std_deg,
        "mean": fit.mean,
        "error_budget": {"visibility": fit.variances.shares()},
    }

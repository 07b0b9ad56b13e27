"""The result of a Bell test, from a run or a table."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from calibration.window import Window
from labctl.analysis.accidentals import delayed_window_warnings
from labctl.analysis.listing import GAP, BaseResult, Figure, Listing, component_figures
from labctl.analysis.statements import (
    FALSE_ALARM,
    chi_square_in_words,
    disagreement_warning,
    quantity_dict,
    whole_if_whole,
)
from labctl.analysis.subtraction import allowing_for, subtraction_note
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.base.remarks import Remark
from labctl.base.states import parse_state
from labctl.inference.chsh import Cells, Choices, Chsh, chsh, consistency_test, gather_cells
from labctl.inference.diagnostics import Test
from labctl.inference.intervals import Quantity
from labctl.inference.observations import Observations
from labctl.inference.quantities import correlations
from labctl.inference.repeats import Repeats, excess_noise
from labctl.records.progress import Row

BASIS_PAIRS = ("a,b", "a,b'", "a',b", "a',b'")

_VIOLATION_LEVEL = 0.00135  # three standard errors, on one side
_FEWEST_PAIRS = 25
_SAME_PATTERN = 0.95  # the cosine between two sets of four correlations
QUANTUM_LIMIT = 8**0.5


@dataclass(kw_only=True, repr=False)
class BellResult(BaseResult):
    """The CHSH value S. `s`, `s_std`, `correlations` and `violates` are those of the raw counts."""

    method = "The CHSH value S was computed from the coincidence rates, without fitting a state."
    raw: Chsh
    corrected: Chsh | None
    """With the accidental coincidences taken away, if they are known."""
    axes: Floats
    """(arm, basis, 3): the Bloch axes of a and a′, and of b and b′."""
    cells: Cells
    fit: Test
    """Whether each arm's counts are independent of the other's basis."""
    other_state: str | None
    """The Bell state that the counts fit, if the signs were fixed for a different one."""
    trials: int
    photons: float
    warnings: list[Remark]
    notes: list[Remark]
    kind = "bell"
    counted = "pairs"

    @property
    def s(self) -> float:
        """S, which no local model takes above 2."""
        return self.raw.s.value

    @property
    def s_std(self) -> float:
        """The standard error of S."""
        return self.raw.s.std

    @property
    def correlations(self) -> Floats:
        """E(a,b), E(a,b′), E(a′,b) and E(a′,b′)."""
        return self.raw.correlations

    @property
    def violates(self) -> bool:
        """Whether S lies outside the range from −2 to 2 by about three standard errors or more."""
        return self.raw.p_value < _VIOLATION_LEVEL

    @property
    def verdict(self) -> str:
        """Whether the inequality is violated, in words."""
        margin = f"{self.raw.standard_errors:.1f} standard errors"
        bound, side = ("S ≥ −2", "below −2") if self.s < -2 else ("S ≤ 2", "above 2")
        if self.violates:
            verdict = f"The CHSH inequality, {bound}, is violated by {margin}."
        elif abs(self.s) > 2:
            verdict = f"S lies {side} by {margin}, which is too little to claim a violation."
        else:
            verdict = f"The CHSH inequality, {bound}, is not violated."
        if self.other_state:
            return f"{verdict} The counts fit another Bell state, {self.other_state}."
        return verdict

    @property
    def formula(self) -> str:
        """S as a sum of the correlations."""
        terms = (
            f"{'+−'[sign < 0]} E({pair})" for sign, pair in zip(self.raw.signs, BASIS_PAIRS, strict=True)
        )
        return " ".join(terms).removeprefix("+ ")

    @cached_property
    def listing(self) -> Listing:
        """S, and what it is made of."""
        rows: list[Figure | Row] = [Figure.of("s", "S, raw", self.raw.s, column="S"), ("", self.verdict)]
        if self.corrected:
            rows.append(Figure.of("corrected.s", "S, less accidentals", self.corrected.s, compared=False))
        rows += [GAP, ("S is", self.formula)]
        titles = (f"E({pair})" for pair in BASIS_PAIRS)
        stds = self.raw.correlations_std
        rows += component_figures("correlations", titles, self.correlations, stds, group="Correlations")
        names = iter(("a", "a'", "b", "b'"))
        bases = [", ".join(f"{next(names)} = {axis_in_words(axis)}" for axis in arm) for arm in self.axes]
        return [*rows, ("Polarizations", "\n".join(bases))]

    def _values(self) -> dict[str, Any]:
        return _chsh_dict(self.raw) | {
            "violates": self.violates,
            "other_state": self.other_state,
            "signs": list(self.raw.signs),
            "corrected": self.corrected and _chsh_dict(self.corrected),
            "axes": dict(zip(("a", "a'", "b", "b'"), self.axes.reshape(4, 3).tolist(), strict=True)),
            "counts": [list(map(whole_if_whole, row)) for row in self.cells.counts.tolist()],
            "fit": asdict(self.fit),
        }


def analyse_bell_test(
    data: Observations,
    axes: Floats,
    choices: Choices,
    *,
    signs: Sequence[int] | None = None,
    perturbed: Sequence[Observations] = (),
    window: Window | None = None,
    noise_scale: float = 1.0,
    assumption: str | None = None,
) -> BellResult:
    """Return the result of trials at (trials, 2, 3) `axes`, whose `choices` are as in `inference.chsh`.

    Give `signs` if they were fixed before counting, and the `window` if the background follows from one.
    `noise_scale` multiplies the counting noise, and `assumption` is a sentence on what was taken for granted
    of the detectors and the source. Raises `InputError` while the trials give no S.
    """
    cells = gather_cells(data, axes, choices)
    if missing := np.count_nonzero(cells.exposure == 0):
        raise InputError(f"A Bell test needs 16 pairs of outcomes, and only {16 - missing} were counted.")
    for pair, total in zip(BASIS_PAIRS, (cells.counts / cells.exposure).sum(axis=1), strict=True):
        if total <= 0:
            raise InputError(f"No pairs were counted at the bases {pair}, so there is no S.")
    others = [gather_cells(each, axes, choices) for each in perturbed]
    if window:  # whose errors are allowed for below
        others = [each._replace(background=cells.background) for each in others]

    repeats, signal = Repeats(choices), data.counts - data.background
    agreement = repeats.test(data, [signal * (_light(each) / _light(data) - 1) for each in perturbed])
    fit = consistency_test(cells, data.steady_source)
    failed = [each for each in (fit, agreement) if each.p_value < FALSE_ALARM / 2]
    misfit = max(map(excess_noise, failed), default=0.0)
    parts = repeats.passes(data) if agreement in failed else ()
    passes = [(share, gather_cells(each, axes, choices)) for share, each in parts]

    def value(signs: Sequence[int] | None, corrected: bool) -> Chsh:
        lit = [(share, each) for share, each in passes if each.has_light(corrected)]
        return chsh(
            cells,
            signs,
            corrected=corrected,
            perturbed=others,
            noise_scale=noise_scale,
            misfit=misfit,
            passes=lit,
        )

    raw, corrected, notes = value(signs, False), None, _notes(data.steady_source, signs, assumption)
    if cells.background.any() and cells.has_light(corrected=True):
        corrected = value(raw.signs, True)
        corrected = _allowing_for(window, corrected, cells) if window else corrected
        notes += [
            subtraction_note("the corrected S", cells.background.sum() / cells.counts.sum(), window),
            Remark(
                "raw_s_decides", "The corrected S describes the source. Only the raw S tests the inequality."
            ),
        ]
    warnings = [_dependence_warning(fit, data.steady_source)] if fit in failed else []
    if passes:
        by_pass = [chsh(each, raw.signs).s.value for _, each in passes if each.has_light(corrected=False)]
        warnings.insert(0, disagreement_warning(agreement, "S", by_pass))
    bases, best = _basis_axes(axes, choices), value(None, False)
    fits_other_signs = best.signs != raw.signs and best.p_value < _VIOLATION_LEVEL
    return BellResult(
        raw=raw,
        corrected=corrected,
        axes=bases,
        cells=cells,
        fit=fit,
        other_state=_bell_state_like(raw.correlations, bases) if fits_other_signs else None,
        trials=len(axes),
        photons=float(cells.counts.sum()),
        warnings=warnings + _warnings(raw, corrected, cells) + delayed_window_warnings(window),
        notes=notes,
    )


def _light(data: Observations) -> Floats:
    """Return what each port would count of unpolarized light, to within a factor. It is never 0."""
    return np.asarray((data.exposure * data.operators[..., 0]).clip(1e-300))


def _allowing_for(window: Window, corrected: Chsh, cells: Cells) -> Chsh:
    sign = math.copysign(1.0, corrected.s.value)

    def size_at(multiple: float) -> float:
        other = cells._replace(background=multiple * cells.background)
        if not other.has_light(corrected=True):
            return math.inf
        return sign * chsh(other, corrected.signs, corrected=True).s.value

    def signed(s: Quantity) -> Quantity:
        return s if sign > 0 else Quantity(-s.value, s.std, -s.high, -s.low)

    s = signed(allowing_for(window, signed(corrected.s), size_at, QUANTUM_LIMIT))
    added = math.sqrt(max(s.std**2 - corrected.s.std**2, 0.0))
    narrowing = corrected.s.std / s.std
    return replace(
        corrected,
        s=s,
        variances=corrected.variances._replace(accidentals=added**2),
        correlations_std=np.hypot(corrected.correlations_std, added / 4),
        standard_errors=narrowing * corrected.standard_errors,
        p_value=max(corrected.p_value, math.erfc(narrowing * corrected.standard_errors / 2**0.5) / 2),
    )


def _bell_state_like(measured: Floats, bases: Floats) -> str | None:
    """Name the Bell state, if any, whose correlations at these bases are the measured ones but for noise."""
    for name in "phi+", "phi-", "psi+", "psi-":
        ideal = (bases[0] @ correlations(parse_state(name, 2)) @ bases[1].T).ravel()
        if measured @ ideal > _SAME_PATTERN * np.linalg.norm(measured) * np.linalg.norm(ideal):
            return name
    return None


def _basis_axes(axes: Floats, choices: Choices) -> Floats:
    aligned = np.where(choices[..., None] < 2, axes, -axes)
    sums = np.array(
        [[aligned[choices[:, arm] % 2 == basis, arm].sum(0) for basis in (0, 1)] for arm in (0, 1)]
    )
    return np.asarray((sums / np.linalg.norm(sums, axis=2, keepdims=True)).round(12) + 0.0)


def axis_in_words(axis: Floats) -> str:
    """Give a linear polarization by its angle from H, and any other by its Bloch axis."""
    x, y, z = axis.tolist()
    if abs(y) < 0.05:
        return f"linear at {np.degrees(np.arctan2(x, z)) / 2:z.1f}°"
    return f"({x:z.2f}, {y:z.2f}, {z:z.2f})"


def _chsh_dict(result: Chsh) -> dict[str, Any]:
    return quantity_dict("s", result.s) | {
        "correlations": result.correlations.tolist(),
        "correlations_std": result.correlations_std.tolist(),
        "violation_sigmas": result.standard_errors,
        "p_value": result.p_value,
        "error_budget": {"s": result.variances.shares()},
    }


def _dependence_warning(fit: Test, steady_source: bool) -> Remark:
    cause = "a drifting source" if steady_source else "unequal detectors"
    return Remark(
        "arms_dependent",
        f"The counts in one arm depend on the other arm's basis ({chi_square_in_words(fit)}), so the error "
        f"bar of S was widened. Look for {cause}, or for a beam that moves as the optics turn.",
    )


def _warnings(raw: Chsh, corrected: Chsh | None, cells: Cells) -> list[Remark]:
    warnings = []
    if not cells.variance.any() and (fewest := cells.counts.sum(axis=1).min()) < _FEWEST_PAIRS:
        warnings.append(
            Remark(
                "few_counts",
                f"One correlation has only {counted(fewest, 'pair')}, so the error bar is rough. Count for "
                "longer.",
            )
        )
    if cells.background.sum() > 0.8 * cells.counts.sum():
        warnings.append(
            Remark(
                "mostly_background",
                "Nearly all coincidences are accidental. Check the light and the alignment.",
            )
        )
    if abs(raw.s.value) - 3 * raw.s.std > QUANTUM_LIMIT:
        warnings.append(
            Remark(
                "above_quantum_limit",
                "S is above 2.83, which no quantum state can give. Check the settings and counting times, "
                "and that nothing was subtracted from the counts.",
            )
        )
    elif corrected and abs(corrected.s.value) - 3 * corrected.s.std > QUANTUM_LIMIT:
        warnings.append(
            Remark(
                "above_quantum_limit",
                "The corrected S is above 2.83, which no quantum state can give. The accidentals are "
                "probably overestimated: check the coincidence window.",
            )
        )
    return warnings


def _notes(steady_source: bool, signs: Sequence[int] | None, assumption: str | None) -> list[Remark]:
    fair = "the source was equally bright at every setting" if steady_source else "no port is favoured"
    assumption = assumption or f"It also assumes that {fair}."
    notes = [
        Remark(
            "bell_assumptions",
            "This test closes no loophole: it assumes a fair sample of pairs, and that neither arm can "
            f"learn the other's setting. {assumption}",
        )
    ]
    if signs is None:
        notes.append(
            Remark(
                "signs_chosen",
                "The signs in S are those that make it largest. The interval and verdict allow for that.",
            )
        )
    return notes

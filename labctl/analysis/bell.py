"""The result of a Bell test, from a run or a table."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np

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
from labctl.base.formatting import counted, with_error
from labctl.inference.chsh import Cells, Choices, Chsh, chsh, consistency_test, gather_cells
from labctl.inference.diagnostics import Test
from labctl.inference.observations import Observations
from labctl.records.run import RunSummary

BASIS_PAIRS = ("a,b", "a,b'", "a',b", "a',b'")

_VIOLATION_LEVEL = 0.00135  # three standard errors, on one side
_FEWEST_PAIRS = 25
QUANTUM_LIMIT = 8**0.5


@dataclass(kw_only=True, repr=False)
class BellResult(Displayed):
    """The CHSH value S. `s`, `s_std`, `correlations` and `violates` are those of the raw counts."""

    raw: Chsh
    corrected: Chsh | None
    """With the accidental coincidences taken away, if they are known."""
    axes: Floats
    """(arm, basis, 3): the Bloch axes of a and a′, and of b and b′."""
    cells: Cells
    fit: Test
    """Whether each arm's counts are independent of the other's basis."""
    trials: int
    warnings: list[str]
    notes: list[str]
    run: RunSummary | None = None
    kind: ClassVar[str] = "bell"
    counted: ClassVar[str] = "pairs"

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
    def photons(self) -> float:
        """The number of pairs counted."""
        return float(self.cells.counts.sum())

    @property
    def violates(self) -> bool:
        """Whether S lies above 2 by more than counting noise explains: about three standard errors."""
        return self.raw.p_value < _VIOLATION_LEVEL

    @property
    def verdict(self) -> str:
        """A sentence that says whether the inequality is violated."""
        if self.s <= 2:
            return "The CHSH inequality, S ≤ 2, is not violated."
        margin = f"{self.raw.standard_errors:.1f} standard errors"
        if self.violates:
            return f"The CHSH inequality, S ≤ 2, is violated by {margin}."
        return f"S lies above 2 by {margin}, which is too little to claim a violation."

    @property
    def formula(self) -> str:
        """S as a sum of the correlations."""
        terms = (
            f"{'+−'[sign < 0]} E({pair})" for sign, pair in zip(self.raw.signs, BASIS_PAIRS, strict=True)
        )
        return " ".join(terms).removeprefix("+ ")

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The figures as a summary lists them, each with its name."""
        rows = [("S, raw", with_interval(self.raw.s)), ("", self.verdict)]
        if self.corrected:
            rows.append(("S, less accidentals", with_interval(self.corrected.s)))
        rows += [("", ""), ("S is", self.formula)]
        correlations = zip(BASIS_PAIRS, self.correlations, self.raw.correlations_std, strict=True)
        rows += [(f"E({pair})", with_error(value, std, "+")) for pair, value, std in correlations]
        names = iter(("a", "a'", "b", "b'"))
        bases = [", ".join(f"{next(names)} = {axis_in_words(axis)}" for axis in arm) for arm in self.axes]
        return [*rows, ("Polarizations", "\n".join(bases)), ("", "")]

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it."""
        head = (self.run.to_dict() if self.run else {}) | _chsh_dict(self.raw)
        return head | {
            "violates": self.violates,
            "signs": list(self.raw.signs),
            "corrected": self.corrected and _chsh_dict(self.corrected),
            "axes": dict(zip(("a", "a'", "b", "b'"), self.axes.reshape(4, 3).tolist(), strict=True)),
            "counts": [list(map(whole_if_whole, row)) for row in self.cells.counts.tolist()],
            "fit": asdict(self.fit),
            "photons": whole_if_whole(self.photons),
            "trials": self.trials,
            "warnings": self.warnings,
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return f"BellResult(s={self.s:.4f} ± {self.s_std:.4f}, warnings={self.warnings!r})"


def analyse_bell_test(
    data: Observations,
    axes: Floats,
    choices: Choices,
    *,
    signs: Sequence[int] | None = None,
    perturbed: Sequence[Observations] = (),
) -> BellResult:
    """Return the result of trials at (trials, 2, 3) `axes`, whose `choices` are as in `inference.chsh`.

    Give `signs` if they were fixed before counting. Raises `InputError` while the trials give no S.
    """
    cells = gather_cells(data, axes, choices)
    if missing := np.count_nonzero(cells.exposure == 0):
        raise InputError(f"A Bell test needs 16 pairs of outcomes, and only {16 - missing} were counted.")
    for pair, total in zip(BASIS_PAIRS, (cells.counts / cells.exposure).sum(axis=1), strict=True):
        if total <= 0:
            raise InputError(f"No pairs were counted at the bases {pair}, so there is no S.")
    others = [gather_cells(each, axes, choices) for each in perturbed]
    raw = chsh(cells, signs, perturbed=others)
    has_signal = np.all(((cells.counts - cells.background) / cells.exposure).sum(axis=1) > 0)
    corrected = None
    if cells.background.any() and has_signal:
        corrected = chsh(cells, raw.signs, corrected=True, perturbed=others)
    fit = consistency_test(cells, data.steady_source)
    return BellResult(
        raw=raw,
        corrected=corrected,
        axes=_basis_axes(axes, choices),
        cells=cells,
        fit=fit,
        trials=len(axes),
        warnings=_warnings(raw, corrected, cells, fit, data.steady_source),
        notes=_notes(data.steady_source, signs is None, corrected is not None),
    )


def doubt_correction_of_s(result: BellResult, doubts: WindowDoubts | None) -> None:
    """Add a warning if the corrected S hangs on a window or a pump that nothing has verified."""
    if not (doubts and result.corrected):
        return
    cells, std = result.cells, result.corrected.s.std

    def at(width_ns: float) -> float:
        background = cells.background * width_ns / doubts.window.effective_ns
        if np.any((cells.counts - background).sum(axis=1) <= 0):
            return math.inf
        return chsh(cells._replace(background=background), result.raw.signs, corrected=True).s.value

    figure = Corrected("value of S", at, std)
    if warning := doubts.warning([figure], lambda width_ns: at(width_ns) < QUANTUM_LIMIT + 4 * std):
        result.warnings.append(warning)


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
    }


def _warnings(raw: Chsh, corrected: Chsh | None, cells: Cells, fit: Test, steady_source: bool) -> list[str]:
    warnings = []
    if fit.p_value < FALSE_ALARM:
        cause = "a drifting source" if steady_source else "unequal detectors"
        warnings.append(
            "The counts in one arm depend on the other arm's basis by more than counting noise "
            f"({chi_square_in_words(fit)}). This can shift S by more than its error bar. Look for {cause}, "
            "or for a beam that moves as the optics turn."
        )
    if not cells.variance.any() and (fewest := cells.counts.sum(axis=1).min()) < _FEWEST_PAIRS:
        warnings.append(f"One correlation has only {counted(fewest, 'pair')}, so the error bar is rough.")
    if cells.background.sum() > 0.8 * cells.counts.sum():
        warnings.append("Nearly all coincidences are accidental. Check the light and the alignment.")
    if raw.s.value - 3 * raw.s.std > QUANTUM_LIMIT:
        warnings.append(
            "S is above 2.83, which no quantum state can give. Check the settings and counting times, and "
            "that nothing was subtracted from the counts."
        )
    elif corrected and corrected.s.value - 3 * corrected.s.std > QUANTUM_LIMIT:
        warnings.append(
            "The corrected S is above 2.83, which no quantum state can give. The accidentals are probably "
            "overestimated: check the coincidence window."
        )
    return warnings


def _notes(steady_source: bool, signs_chosen: bool, corrected: bool) -> list[str]:
    fair = "the source was equally bright at every setting" if steady_source else "no port is favoured"
    notes = [
        f"This test assumes that the detected pairs are a fair sample of all pairs, that {fair}, and that "
        "neither arm can learn the other's setting. It closes no loophole."
    ]
    if signs_chosen:
        notes.append(
            "The signs in S are those that make it largest. The interval and verdict allow for that."
        )
    if corrected:
        notes.append("The corrected S describes the source. Only the raw S tests the inequality.")
    return notes

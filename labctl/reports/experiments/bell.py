"""The page of a Bell test, from a run or a table."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from labctl.analysis.bell import BASIS_PAIRS, QUANTUM_LIMIT, BellResult, axis_in_words
from labctl.analysis.measurement import Measurement
from labctl.base.formatting import interval, with_error
from labctl.reports.page import Plot, Section
from labctl.reports.style import BLUE, GREY, INK, PALE, RED, one_panel
from labctl.reports.text_table import TextTable, with_minus_signs

KIND = "Bell test"


def sections(measurement: Measurement[BellResult]) -> list[Section]:
    """Return S, the correlations that it is made of, and the counts behind them."""
    result = measurement.result
    if not isinstance(result, BellResult):
        return []
    caption = "The bars are 95 % intervals. No local theory leaves the shaded range."
    value = Plot("chsh", "S and its limits", caption, partial(_s_figure, result))
    caption = (
        "With standard errors. The dashed lines are ±1/√2, where a Bell state lies at its best settings."
    )
    correlations = Plot("correlations", "Correlations", caption, partial(_correlations_figure, result))
    columns: list[list[TextTable | Plot]] = [
        [_s_table(result), _correlations_table(result), _counts_table(result)],
        [value, _settings_table(result)],
        [correlations],
    ]
    return [Section("Result", columns)]


def _values(result: BellResult) -> list[tuple[str, float, float, float, float]]:
    found = {"Raw": result.raw, "Less accidentals": result.corrected}
    return [(name, each.s.value, each.s.std, each.s.low, each.s.high) for name, each in found.items() if each]


def _s_table(result: BellResult) -> TextTable:
    rows = [
        (name, with_error(s, std), interval(low, high, std)) for name, s, std, low, high in _values(result)
    ]
    return TextTable(
        result.verdict, with_minus_signs(rows), ("", "S", "95 % interval"), f"S = {result.formula}."
    )


def _correlations_table(result: BellResult) -> TextTable:
    found = [each for each in (result.raw, result.corrected) if each]
    rows = [
        (
            f"E({pair})",
            *(with_error(each.correlations[row], each.correlations_std[row], "+") for each in found),
        )
        for row, pair in enumerate(BASIS_PAIRS)
    ]
    return TextTable(
        "Correlations", with_minus_signs(rows), ("", "Raw", "Less accidentals")[: len(found) + 1]
    )


def _settings_table(result: BellResult) -> TextTable:
    names = ("Arm 1, a", "Arm 1, a'", "Arm 2, b", "Arm 2, b'")
    rows = [(name, axis_in_words(axis)) for name, axis in zip(names, result.axes.reshape(4, 3), strict=True)]
    remark = "Each gives the outcome +, and the orthogonal one −. Elliptical ones appear as Bloch vectors."
    return TextTable("Polarizations", rows, remark=remark)


def _counts_table(result: BellResult) -> TextTable:
    rows = [
        (pair, *(f"{count:,.0f}" if count.is_integer() else f"{count:.4g}" for count in row))
        for pair, row in zip(BASIS_PAIRS, result.cells.counts.tolist(), strict=True)
    ]
    return TextTable("Coincidences", rows, ("", "+ +", "+ −", "− +", "− −"))


def _s_figure(result: BellResult) -> Figure:
    values = _values(result)
    figure, axes = one_panel(1.0 + 0.25 * len(values))
    for row, (_, s, _, low, high) in enumerate(values):
        axes.errorbar(s, row, xerr=[[s - low], [high - s]], fmt="o", color=GREY if row else BLUE, capsize=2)
    left = min(1.7, *(low - 0.15 for *_, low, _ in values))
    left = min(left, -2.95) if left < -2 else left
    axes.set(xlim=(left, max(2.95, *(high + 0.1 for *_, high in values))), xlabel="S")
    axes.axvspan(-2, 2, color=PALE, zorder=0)
    labels = {(max(left, -2) + 2) / 2: "Local"}
    for limit in -QUANTUM_LIMIT, QUANTUM_LIMIT:
        if limit > left:
            axes.axvline(limit, color=INK, linestyle="--", linewidth=0.7)
            labels[limit] = "Quantum\nlimit"
    for s, name in labels.items():
        axes.text(s, 1.02, name, ha="center", va="bottom", fontsize=7, transform=axes.get_xaxis_transform())
    axes.set_yticks(range(len(values)), [name.replace(" ", "\n") for name, *_ in values])
    axes.set_ylim(len(values) - 0.4, -0.6)
    axes.tick_params("y", length=0)
    return figure


def _correlations_figure(result: BellResult) -> Figure:
    figure, axes = one_panel(2.6)
    colours = np.where(result.correlations < 0, RED, BLUE).tolist()
    names = [f"E({pair})" for pair in BASIS_PAIRS]
    axes.bar(names, result.correlations, 0.6, yerr=result.raw.correlations_std, color=colours, capsize=2)
    for level in -(0.5**0.5), 0.5**0.5:
        axes.axhline(level, color=INK, linestyle="--", linewidth=0.7)
    axes.axhline(0, color=INK, linewidth=0.6)
    axes.set(ylim=(-1.05, 1.05), ylabel="Raw correlation")
    return figure

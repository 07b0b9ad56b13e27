"""A study's tables for the terminal."""

import math
from collections.abc import Iterable, Iterator, Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from labctl.base.formatting import duration, with_error
from labctl.studies.result import Study
from labctl.studies.rows import Row, select

_MOST_COLUMNS = 4


def summary_tables(study: Study) -> Iterator[tuple[str, Table]]:
    """Yield titles and tables: the paper's findings, or for each state its curves and its ranking."""
    if study.findings:
        lines = ((row["finding"], row["paper"], _figure(row["value"], row["std"])) for row in study.findings)
        yield "The paper's findings, at N = 1,000 unless stated", _table(("", "Paper", "This study"), lines)
        return
    for state in dict.fromkeys(row["state"] for row in study.ranking):
        ranked = select(study.ranking, state=state)
        curves = select(study.losses, state=state, loss="infidelity")
        if len(ranked) < len(curves) and len(ranked) <= _MOST_COLUMNS:
            yield f"Expected infidelity: {state}", _curves(curves)
        yield (
            f"Ranking at N = {ranked[0]['photons']:,}: {state}, {ranked[0]['runs']:,} runs each",
            _ranking(ranked),
        )


def _curves(rows: Sequence[Row]) -> Table:
    designs = list(dict.fromkeys(row["design"] for row in rows))
    lines = []
    for photons in dict.fromkeys(row["photons"] for row in rows):
        rung = select(rows, photons=photons)
        lines.append((f"{photons:,}", *(_scientific(row) + _time(row) for row in rung)))
    return _table(("N", *designs), lines)


def _ranking(ranked: Sequence[Row]) -> Table:
    on_bench = "seconds" in ranked[0]
    lines = []
    for row in ranked:
        photons = row.get("photons_counted", row["photons"])
        losses = (
            with_error(photons * row[loss], photons * row[f"{loss}_std"])
            for loss in ("infidelity", "hilbert_schmidt")
        )
        cost = (
            (f"{row['settings']:.0f}", duration(row["seconds"]))
            if on_bench
            else (f"{row['update_s'] * 1e6:.1f}",)
        )
        lines.append((row["design"], *losses, _figure(row["slope"], row["slope_std"]), *cost))
    if limit := ranked[-1]["gill_massar"]:
        lines.append(("Gill-Massar", f"{photons * limit:.3g}"))
    costs = ("Settings", "Time") if on_bench else ("Update (µs)",)
    return _table(("Design", "N × infidelity", "N × HS loss", "Slope", *costs), lines)


def _figure(value: float | None, std: float | None) -> str:
    if value is None:
        return ""
    return f"{value:g}" if std is None else with_error(value, std)


def _scientific(row: Row) -> str:
    """Write 0.00231 ± 0.00006 as 2.31(6)e-3."""
    power = math.floor(math.log10(row["mean"])) if row["mean"] > 0 else 0
    return f"{row['mean'] / 10**power:.2f}({100 * row['std'] / 10**power:.0f})e{power}"


def _time(row: Row) -> str:
    return f" in {duration(row['seconds'])}" if "seconds" in row else ""


def _table(headings: Sequence[str], lines: Iterable[Sequence[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, heading in enumerate(headings):
        table.add_column(Text(heading), style="" if index else "cyan", overflow="fold")
    for line in lines:
        table.add_row(*map(Text, line))
    return table

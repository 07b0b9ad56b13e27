"""What goes on the page that compares several runs or files."""

import re
from collections.abc import Iterator
from functools import partial

from labctl.analysis.comparison import Comparison, Group
from labctl.reports.comparison_tables import figure_labels, figures_table, mutual_table, sources_table
from labctl.reports.figures.comparison import mutual_figure, side_by_side_figure
from labctl.reports.page import Page, Plot, Section
from labctl.reports.text_table import TextTable

_MOST_IN_TITLE = 3


def comparison_page(comparison: Comparison) -> Page:
    """Return a page with a section for each kind of measurement."""
    sections, stems = [], set[str]()
    for group in comparison.groups:
        cards: list[TextTable | Plot] = [
            figures_table(group),
            *([mutual_table(group)] if group.mutual else []),
        ]
        for plot in _plots(group):
            plot.name = _unused(
                f"{group.kind} {plot.name}" if len(comparison.groups) > 1 else plot.name, stems
            )
            cards.append(plot)
        sections.append(Section(group.kind, [[card] for card in cards]))
    sections.append(Section("Sources", [[sources_table(comparison)]]))
    names = [entry.name for entry in comparison.entries]
    title = " · ".join(names) if len(names) <= _MOST_IN_TITLE else f"{len(names):,} measurements"
    return Page(title, "Comparison", sections, comparison.warnings, comparison.notes)


def _plots(group: Group) -> Iterator[Plot]:
    for title in group.titles:
        entries = [entry for entry in group.entries if title in entry.figures]
        if len(entries) > 1:
            caption = "Bars are one standard error."
            if title == "S":
                caption += " No local theory gives more than the dashed line."
            draw = partial(side_by_side_figure, entries, title, figure_labels(group))
            yield Plot(title.partition(" (")[0], title, caption, draw)
    states = sum(entry.result.has_state for entry in group.entries)
    has_all_pairs = len(group.mutual) == states * (states - 1) // 2
    if has_all_pairs and sum(each.fidelity is not None for each in group.mutual) > 3:
        caption = "Darker squares are states further apart. A dot marks a difference beyond the error bars."
        yield Plot("mutual", "Mutual fidelity", caption, partial(mutual_figure, group, figure_labels(group)))


def _unused(words: str, taken: set[str]) -> str:
    """Return a file name for a figure, and add it to those that are taken."""
    stem = re.sub(r"[^a-z0-9]+", "-", words.lower()).strip("-")[:60]
    name = stem if stem not in taken else f"{stem}-{len(taken) + 1}"
    taken.add(name)
    return name

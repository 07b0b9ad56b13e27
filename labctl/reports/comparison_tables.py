"""A comparison's numbers as tables, for pages and notebooks alike."""

import re
from dataclasses import replace

from labctl.analysis.comparison import FALSE_ALARMS, Comparison, Group
from labctl.reports.bench_tables import readable_time
from labctl.reports.text_table import TextTable

_LONGEST_LABEL = 24


def figure_labels(group: Group) -> dict[int, str]:
    """Return how figures name each entry, by its index: as the table does, but cut short in the middle."""
    head, tail = _LONGEST_LABEL * 2 // 3, _LONGEST_LABEL // 3
    return {
        entry.index: f"{name[:head]}…{name[-tail:]}" if len(name) > _LONGEST_LABEL + 1 else name
        for entry, name in zip(group.entries, _row_names(group), strict=True)
    }


def _row_names(group: Group) -> list[str]:
    """Number the names if a figure may have to cut any short, or lack a font for it."""
    names = [entry.name for entry in group.entries]
    if all(len(name) <= _LONGEST_LABEL and name.isascii() for name in names):
        return names
    return [f"#{number} {name}" for number, name in enumerate(names, 1)]


def figures_table(group: Group) -> TextTable:
    """List the main figures of each measurement of one kind."""
    (_, *headings), rows = group.table()
    signed = [
        (name, *(re.sub(r"^-(?=\d)", "−", cell) for cell in cells))
        for name, (_, *cells) in zip(_row_names(group), rows, strict=True)
    ]
    return TextTable("Results", signed, ("", *headings), full=True, prose=not group.titles)


def mutual_table(group: Group) -> TextTable:
    """List the fidelity between states, and whether they differ."""
    remark = (
        f"{group.verdict} p is the chance that two measurements of one state would lie this far apart. If "
        f"all the states are the same, {100 * FALSE_ALARMS:g} % of such tables show a difference. Noise "
        "alone keeps a mutual fidelity below 1, and its error bar allows for that."
    )
    rows = [
        (f"{first} vs. {second}", *figures)
        for first, second, *figures in (each.cells() for each in group.listed)
    ]
    return TextTable("Do the states differ?", rows, ("", "Mutual fidelity", "The states"), remark, full=True)


def sources_table(comparison: Comparison) -> TextTable:
    """List where each result came from, with the notes that were made on it."""
    rows = []
    for entry in comparison.entries:
        header = entry.measurement.header
        started = readable_time(header.started) if header else ""
        if header and header.simulated:
            started += ", simulated"
        rows.append((entry.name, entry.path or "", started, (header and header.note) or ""))
    return TextTable("Runs and files", rows, ("", "Path", "Started", "Note"), full=True, prose=True)


def comparison_tables(comparison: Comparison) -> list[TextTable]:
    """Return the tables of every kind of measurement, for a notebook."""
    tables = []
    for group in comparison.groups:
        tables.append(replace(figures_table(group), title=group.kind))
        tables += [mutual_table(group)] if group.mutual else []
    return tables

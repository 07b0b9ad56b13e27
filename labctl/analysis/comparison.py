"""Several results side by side, and whether their states differ."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from labctl.analysis.dataset import Column, Dataset, closing_columns, figure_columns, tabulated_figures
from labctl.analysis.listing import Figure
from labctl.analysis.measurement import Measurement
from labctl.analysis.result import Result
from labctl.base.display import Displayed
from labctl.base.formatting import counted, with_error
from labctl.base.remarks import Remark
from labctl.inference.difference import Difference, difference, mutual_fidelity

FALSE_ALARMS = 0.01
"""How often any two of a kind are said to differ, if all have the same state."""
_MOST_FOR_ALL_PAIRS = 30
_MOST_PAIRS_LISTED = 10
_ENDED = ("completed", "stopped")
_SUMMARY_ROWS = 2
_HEADINGS = {
    "bell": "Bell tests",
    "scan": "Fringes",
    "monitor": "Count rates",
    "calibration": "Calibrations",
    "track": "Tracking",
    "compensate": "Compensation",
    "process": "Processes",
    "sweep": "Sweeps",
}
_LAST = ("Result", "Counts", "Chi-square (dof)", "Remark")


@dataclass(frozen=True)
class Entry:
    """One of the measurements, under a name that no other has."""

    index: int
    name: str
    measurement: Measurement[Any]

    @property
    def result(self) -> Any:
        """The result, of whichever experiment."""
        return self.measurement.result

    @property
    def path(self) -> str | None:
        """Where it was read from."""
        return next(map(str, self.measurement.paths), None)

    @property
    def kind(self) -> str:
        """The heading under which it is listed."""
        if isinstance(self.result, Result):
            return self.result.heading
        name: str = self.result.run.experiment if self.result.run else self.result.kind
        return _HEADINGS.get(name, name.capitalize())

    @cached_property
    def _compared(self) -> dict[str, Figure]:
        return {
            each.column or each.title: each for each in self.result.listed_figures.values() if each.compared
        }

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """Those of its figures that are compared and have a value, by the titles of their columns."""
        return {
            title: each
            for title, each in self._compared.items()
            if each.value is not None and math.isfinite(each.value + (each.std or 0.0))
        }

    def cells(self) -> dict[str, str]:
        """Return its row of a table, by the titles of the columns."""
        result, run = self.result, self.result.run
        cells = {title: each.text for title, each in self.figures.items()}
        for title, each in self._compared.items():
            if each.value is None and each.interval:
                cells[title] = "{:.3f} to {:.3f}".format(*each.interval)
        if not cells:
            rows = [row for row in result.rows if row[0]][:_SUMMARY_ROWS]
            summary = "; ".join(f"{name}: {text}" for name, text in rows if "\n" not in text)
            cells |= {"Result": summary} if summary else {}
        if result.counted:
            cells["Counts"] = f"{result.photons:,.0f}"
        if result.has_state and result.fit.dof:
            cells["Chi-square (dof)"] = f"{result.fit.chi_square:,.1f} ({result.fit.dof:,})"
        remarks = [run.status.replace("_", " ")] if run and run.status not in _ENDED else []
        if isinstance(result, Result) and not result.has_estimate:
            remarks.append("partial" if result.blind_spot else "no state")
        elif not (self.figures or "Result" in cells):
            remarks.append("no result")
        return cells | ({"Remark": ", ".join(remarks)} if remarks else {})


@dataclass(frozen=True)
class Mutual:
    """Two states against each other. The fidelity is None if a bench sees only a part of its state."""

    first: Entry
    second: Entry
    fidelity: float | None
    fidelity_std: float | None
    test: Difference
    differ: bool
    """Whether they differ beyond their error bars, allowing for the number of pairs that were tested."""

    def cells(self) -> tuple[str, str, str, str]:
        """Return the two names, the fidelity and the verdict."""
        known = self.fidelity is not None and self.fidelity_std is not None
        fidelity = with_error(self.fidelity or 0.0, self.fidelity_std or 0.0) if known else "not determined"
        chance = "p < 1e-6" if self.test.p_value < 1e-6 else f"p = {self.test.p_value:.2g}"
        verdict = "differ" if self.differ else "consistent" if known else "seen parts consistent"
        return self.first.name, self.second.name, fidelity, f"{verdict} ({chance})"

    def to_dict(self) -> dict[str, Any]:
        """Return the pair as `--json` prints it. `first` and `second` are places in the list of results."""
        pair = {"first": self.first.index, "second": self.second.index}
        fidelity = {"fidelity": self.fidelity, "fidelity_std": self.fidelity_std}
        names = {"names": [self.first.name, self.second.name]}
        return pair | names | fidelity | self.test._asdict() | {"differ": self.differ}


@dataclass(frozen=True)
class Group:
    """The measurements of one kind."""

    kind: str
    entries: Sequence[Entry]

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the headings and a row for each entry. The first column names it."""
        cells = [entry.cells() for entry in self.entries]
        used = dict.fromkeys([*self.titles, *(title for row in cells for title in row)])
        titles = [title for title in used if title not in _LAST] + [title for title in _LAST if title in used]
        rows = zip(self.entries, cells, strict=True)
        return [self.kind, *titles], [
            [one.name, *(row.get(each, "") for each in titles)] for one, row in rows
        ]

    @property
    def titles(self) -> list[str]:
        """The figures that any entry has."""
        fullest_first = sorted(self.entries, key=lambda entry: -len(entry.figures))
        return list(dict.fromkeys(title for entry in fullest_first for title in entry.figures))

    @cached_property
    def mutual(self) -> list[Mutual]:
        """Each state against each other one or, if there are very many, against the first."""
        states = [entry for entry in self.entries if entry.result.has_state]
        pairs = list(itertools.combinations(states, 2))
        if len(states) > _MOST_FOR_ALL_PAIRS:
            pairs = pairs[: len(states) - 1]
        return [_compare(first, second, FALSE_ALARMS / len(pairs)) for first, second in pairs]

    @property
    def listed(self) -> list[Mutual]:
        """The pairs that a table shows: all of a few, or else those with the first state."""
        few = len(self.mutual) <= _MOST_PAIRS_LISTED
        return [each for each in self.mutual if few or each.first is self.mutual[0].first]

    @property
    def verdict(self) -> str:
        """A sentence on whether the states differ."""
        differing, pairs = sum(each.differ for each in self.mutual), len(self.mutual)
        if pairs == 1:
            return f"The two states {'differ beyond' if differing else 'agree within'} their error bars."
        if not differing:
            return f"No states differ beyond their error bars, in {counted(pairs, 'comparison')}."
        return f"The states differ beyond their error bars in {differing} of {pairs} comparisons."


class Comparison(Displayed):
    """Runs or files of counts, each analysed on its own. `skipped` says what could not be read or done."""

    def __init__(self, measurements: Sequence[Measurement[Any]], skipped: Sequence[Remark] = ()) -> None:
        named = zip(_names(measurements), measurements, strict=True)
        self.entries = [Entry(index, *each) for index, each in enumerate(named)]
        kinds: dict[str, list[Entry]] = {}
        for entry in self.entries:
            kinds.setdefault(entry.kind, []).append(entry)
        self.groups = [Group(*each) for each in kinds.items()]
        self.skipped = list(skipped)

    @property
    def results(self) -> list[Any]:
        """Each measurement's result, in the order given."""
        return [entry.result for entry in self.entries]

    @property
    def mutual(self) -> list[Mutual]:
        """The states of the same number of photons, two at a time."""
        return [each for group in self.groups for each in group.mutual]

    @property
    def warnings(self) -> list[Remark]:
        """Everything that casts doubt on any result."""
        return self.skipped + self._once_each("warnings")

    @property
    def notes(self) -> list[Remark]:
        """What was assumed or left out."""
        return self._once_each("notes")

    def _once_each(self, attribute: str) -> list[Remark]:
        """Say each message once, after the names that it concerns, unless it concerns all."""
        concerned: dict[Remark, list[str]] = {}
        for entry in self.entries:
            for message in dict.fromkeys(getattr(entry.result, attribute)):
                concerned.setdefault(message, []).append(entry.name)
        return [
            message if len(names) == len(self.entries) else message.about(", ".join(names))
            for message, names in concerned.items()
        ]

    def to_dataframe(self) -> Any:
        """Return a pandas DataFrame with a row for each result. `attrs["units"]` has the units."""
        return self.dataset.to_dataframe()

    @cached_property
    def dataset(self) -> Dataset:
        """The figures of each result, as a sweep has them."""
        entries, results = self.entries, self.results
        targets = [getattr(each, "target", None) for each in results]
        named = {
            "name": [each.name for each in entries],
            "path": [each.path or "" for each in entries],
            "kind": [each.kind for each in entries],
            "status": [each.run.status if each.run else "" for each in results],
            "target": ["" if each is None else " ".join(str(each).split()) for each in targets],
        }
        return Dataset(
            [
                *(Column.of(name, name.capitalize(), texts) for name, texts in named.items()),
                *figure_columns([{each.name: each for each in tabulated_figures(one)} for one in results]),
                *closing_columns([each.to_dict() for each in results]),
            ]
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the comparison as `--json` prints it."""
        return {
            "results": [{"path": entry.path, **entry.result.to_dict()} for entry in self.entries],
            "names": [entry.name for entry in self.entries],
            "mutual": [each.to_dict() for each in self.mutual],
            "skipped": self.skipped,
            "skipped_codes": [each.code for each in self.skipped],
        }

    def __repr__(self) -> str:
        return f"Comparison({[entry.name for entry in self.entries]!r})"


def _names(measurements: Sequence[Measurement[Any]]) -> list[str]:
    """Name each by its label, or else by its path. Equal labels are told apart by their folders' names."""
    labels = [each.header.label if each.header else None for each in measurements]
    names, uses = [], Counter(labels)
    for number, (label, each) in enumerate(zip(labels, measurements, strict=True), 1):
        if not label:
            names.append(str(each.paths[0]) if each.paths else f"Result {number}")
        else:
            names.append(f"{label} ({each.paths[0].name})" if uses[label] > 1 and each.paths else label)
    return [f"{name} #{place}" if names.count(name) > 1 else name for place, name in enumerate(names, 1)]


def _compare(first: Entry, second: Entry, level: float) -> Mutual:
    one, other = first.result, second.result
    change = other.bloch - one.bloch
    seen = np.flatnonzero(~np.isnan(change))
    test = difference(change[seen], (one.fitted.covariance + other.fitted.covariance)[np.ix_(seen, seen)])
    if not (one.has_estimate and other.has_estimate):
        return Mutual(first, second, None, None, test, test.p_value < level)
    fidelity = mutual_fidelity(one.bloch, other.bloch, (one.fitted.samples, other.fitted.samples))
    return Mutual(first, second, *fidelity, test, test.p_value < level)

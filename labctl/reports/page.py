"""A page of tables and figures, and its HTML."""

import base64
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from matplotlib.figure import Figure

from labctl.base.remarks import Remark
from labctl.reports.style import figure_bytes, paper_style
from labctl.reports.templating import render
from labctl.reports.text_table import TextTable


@dataclass
class Plot:
    """A figure with its words. It is drawn when first needed."""

    name: str
    """The stem of its file."""
    title: str
    caption: str
    draw: Callable[[], Figure]

    @cached_property
    def figure(self) -> Figure:
        """The figure, in labctl's style."""
        with paper_style():
            return self.draw()

    @property
    def data_uri(self) -> str:
        """The figure as an address that holds the whole image."""
        return "data:image/svg+xml;base64," + base64.b64encode(figure_bytes(self.figure, "svg")).decode()


@dataclass(frozen=True)
class Section:
    """A heading, and the columns under it. Each column stacks tables and figures."""

    title: str
    columns: Sequence[Sequence[TextTable | Plot]]


@dataclass(frozen=True)
class Page:
    """Everything that a report says."""

    title: str
    kind: str
    sections: Sequence[Section]
    warnings: Sequence[Remark]
    notes: Sequence[Remark]
    status: str = ""
    reason: str = ""
    note: str = ""
    """What the user wrote about the run."""

    @property
    def plots(self) -> Iterator[Plot]:
        """The figures, in the order of the page."""
        cards = (card for section in self.sections for column in section.columns for card in column)
        return (card for card in cards if isinstance(card, Plot))

    def html(self) -> str:
        """Return a whole document, which needs no other file and runs no script."""
        return render("report.html", page=self)

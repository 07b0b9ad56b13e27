"""Let a result show itself, although the code that draws lies in a layer above it.

This module holds the slot, and the public package fills it when it is imported.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, Protocol

from labctl.base.text import printable


class Presenter(Protocol):
    """Draws any result."""

    def result_html(self, result: Any) -> str:
        """Return a fragment of HTML for a notebook."""

    def result_figures(self, result: Any) -> dict[str, Any]:
        """Return matplotlib figures by name."""

    def save_figure(self, result: Any, name: str, path: Path) -> None:
        """Write one of those figures as an image file."""


class Displayed:
    """What every result inherits."""

    load_presenter: ClassVar[Callable[[], Presenter]]
    measurement: Any = None
    """The trials that the result rests on, as `labctl.load` returns them."""

    def figures(self) -> dict[str, Any]:
        """Return the matplotlib figures of the report, by name."""
        return Displayed.load_presenter().result_figures(self)

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        return Displayed.load_presenter().result_html(self)

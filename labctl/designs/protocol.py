"""What a design is."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from labctl.base.arrays import Floats
    from labctl.inference.tracker import Tracker


class Design(Protocol):
    """A rule for the next measurement. Any object with this method will do."""

    def choose(self, tracker: Tracker, photons: float) -> Floats:
        """Return one unit Bloch axis per arm, shape (arms, 3), on which to spend that many photons."""

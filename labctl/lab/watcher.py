"""How a run tells a display, or a script, how it is going."""

from pathlib import Path

from labctl.records.header import Header
from labctl.records.progress import Progress


class Watcher:
    """Is told how a run goes. This one says nothing."""

    period_s = 1.0
    """How often it wants to hear the progress."""
    real_pace_s = 0.0
    """For how long a dry run should keep the real bench's pace, so that a person can follow it."""

    def started(self, folder: Path | None, header: Header) -> None:
        """Hear that the instruments are open, and that any folder exists."""

    def progress(self, progress: Progress) -> None:
        """Hear the state of the run, between two trials."""

    def held_up(self, progress: Progress) -> None:
        """Hear from another thread, again and again, why no trials come, and once that they come again."""

    def notice(self, message: str) -> None:
        """Hear of a fault, a pause or a warning."""

    def ended(self) -> None:
        """Hear that measuring is over, however it ended."""

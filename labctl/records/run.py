"""A run as its folder records it. Every result is worked out from this."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from calibration.file import Calibration
from labctl.base.arrays import Floats
from labctl.base.remarks import Remark, coded
from labctl.bench.instruments import device_names
from labctl.bench.model import BenchModel, calibration_conflicts
from labctl.bench.window import window_warnings
from labctl.inference.observations import Observations
from labctl.records.folder import Outcome, RunFolder
from labctl.records.header import Header
from labctl.records.reader import Columns, JournalReader, latest, paged_out, without_void

_NUMBERING = ("trial", "setting", "time_s")


@dataclass(frozen=True)
class RunSummary:
    """How a run went."""

    folder: Path | None
    """None for a run that was kept in memory."""
    status: str
    reason: str
    seconds: float
    """Time on the bench; for a dry run, the time predicted."""
    settings: int
    true_bloch: Floats | None
    """In a dry run, the simulated state that reached the analysers when the run began."""
    experiment: str = "tomography"
    label: str | None = None
    note: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that every run's result starts with."""
        return {
            "status": self.status,
            "reason": self.reason,
            "run": None if self.folder is None else str(self.folder),
            "experiment": self.experiment,
            "label": self.label,
            "note": self.note,
            "seconds": self.seconds,
            "settings": self.settings,
            "simulated": self.true_bloch is not None,
        }


class Run:
    """A run's header, its trials and how it ended. A `calibration` replaces the one that it was made with."""

    def __init__(
        self,
        header: Header,
        journalled: Columns,
        outcome: Outcome,
        folder: Path | None = None,
        calibration: Calibration | None = None,
    ) -> None:
        self.header, self.outcome, self.folder = header, outcome, folder
        self.model = BenchModel(header.bench, calibration or header.embedded_calibration(), header.analogue)
        self.journalled = {name: np.empty(0) for name in (*_NUMBERING, *self.model.raw_fields)} | journalled
        """Every line of the journal, as an array for each field."""
        self.trials = without_void(self.journalled)
        """The lines that are data."""
        self.torn = False
        """Whether a crash left an incomplete last line."""

    @cached_property
    def observations(self) -> Observations:
        """The counts, with the operators that were really measured."""
        return self.model.observations(self.trials)

    @cached_property
    def axes(self) -> Floats:
        """(trials, arms, 3): the axes really measured."""
        return self.model.axes(self.trials)

    @property
    def summary(self) -> RunSummary:
        """How the run went."""
        header = self.header
        return RunSummary(
            self.folder,
            *self.outcome,
            float(self.journalled["time_s"].max(initial=0.0)),
            len(np.unique(self.trials["setting"])),
            None if header.true_bloch is None else np.array(header.arriving_bloch or header.true_bloch),
            header.experiment,
            header.label,
            header.note,
        )


def journal_reader(folder: RunFolder, header: Header) -> JournalReader:
    """Return a reader of the run's journal, which insists on the fields that a result needs."""
    raw_fields = BenchModel(header.bench, None, header.analogue).raw_fields
    return JournalReader(folder.journal_path, [*_NUMBERING, *raw_fields])


def trials_missing(journalled: Columns, taken: int) -> int:
    """Return how many trials the end of a journal has lost, if the run took that many."""
    return max(taken - max(len(journalled["trial"]), int(latest(journalled, "trial"))), 0)


def read_run(
    folder: RunFolder,
    outcome: Outcome | None = None,
    calibration: Calibration | None = None,
    ideal_optics: bool | None = None,
) -> Run:
    """Read a run's folder. The other arguments replace what the folder says."""
    header = folder.read_header()
    header = header.model_copy(update={"bench": header.bench.with_ideal_optics(ideal_optics)})
    outcome, taken = outcome or folder.outcome(), folder.trials_taken()  # first, since the run may go on
    reader = journal_reader(folder, header)
    journalled = paged_out(reader.read())
    if missing := trials_missing(journalled, taken):
        outcome = Outcome(
            "incomplete",
            f"Trials are missing: the run took {taken:,}, but trials.jsonl has only {taken - missing:,}. "
            "Copy that file again, or measure the rest with labctl resume.",
        )
    run = Run(header, journalled, outcome, folder.path, calibration)
    run.torn = bool(reader.torn) and outcome.status != "running"
    return run


def calibration_warnings(header: Header, calibration: Calibration | None) -> list[Remark]:
    """Return what is wrong with a calibration, or with using it on this bench."""
    if calibration is None:
        return []
    devices = {} if header.simulated else device_names(header.devices)
    return calibration_conflicts(calibration, header.bench, devices) + warnings_of(calibration)


def warnings_of(calibration: Calibration | None) -> list[Remark]:
    """Return the doubts that a calibration passes on to every result made with it."""
    arms = calibration.arms if calibration else ()
    return coded("calibration_doubt", (each for arm in arms for each in arm.warnings), "Calibration: ")


def bench_warnings(header: Header) -> list[Remark]:
    """Return what the bench file only guesses. In a dry run its guesses are true."""
    return [] if header.simulated else window_warnings(header.bench)

"""The declaration of a job, from which its command, its function and its method of `Lab` are made."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Protocol

from calibration.file import Calibration
from labctl.bench.file import BenchSource
from labctl.records.options import Options


class OpenLab(Protocol):
    """What a job may ask of the `Lab` that it runs in. The members are described there."""

    dry_run: bool
    calibration: Calibration | None

    def measure(self, experiment: Any, *, recorded: bool = True, **options: Any) -> Any: ...

    def result_of(self, source: Any) -> Any: ...


class BenchArgument(NamedTuple):
    """The first argument of a job's command."""

    description: str = "The file that describes your bench. labctl init writes one."
    required: bool = True
    metavar: str = "BENCH"


class Job(ABC):
    """Something that a user can ask of a bench. Most jobs are an `Experiment`; others run several.

    A subclass that sets `command` is offered under that name. Its docstring is its help, whose first line
    stands in the list of commands.
    """

    command: ClassVar[str]
    options_model: type[Options]
    bench_argument: ClassVar[BenchArgument] = BenchArgument()

    @classmethod
    @abstractmethod
    def carry_out(cls, lab: OpenLab, **options: Any) -> Any:
        """Do the job and return its result. The options are as the user gave them, and not yet checked."""

    @classmethod
    def from_file(cls, bench: BenchSource | None, **options: Any) -> Any:
        """Return the result if the user has named stored data, so that nothing is measured; or else None."""
        return None

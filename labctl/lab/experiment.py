"""What the measuring loop asks of an experiment: the next step, when to stop, and the result."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from drivers.tags.stream import Tags
from labctl.base.formatting import counted, duration
from labctl.base.states import StateLike
from labctl.bench.description import Bench
from labctl.bench.instruments import analyser_roles
from labctl.bench.model import BenchModel
from labctl.inference.likelihood import photons_seen
from labctl.inference.observations import Observations
from labctl.lab.job import Job, OpenLab
from labctl.lab.source import SourceMonitor
from labctl.records.folder import Outcome
from labctl.records.header import Header, OwnOptions
from labctl.records.journal import Trial
from labctl.records.progress import Gauge, Row
from labctl.records.reader import Columns, rows_of
from labctl.records.run import Run, RunSummary

LONGEST_GATE_S = 5.0
"""No gate is longer, which bounds the wait after Ctrl-C and the loss in a crash."""
_NOTABLE_OVERRUN = 1.1


class Step(NamedTuple):
    """A move, if one is named, and then one gate."""

    seconds: float
    axes: Sequence[ArrayLike] | np.ndarray | None = None
    """For each arm, the Bloch axis to send to the transmitted port."""
    readings: Mapping[str, float] | None = None
    """Degrees or volts by role, such as "arm1.hwp". They override `axes`, and other elements stay."""
    with_tags: bool = False
    """Whether the gate should keep its time tags. Only a tagger can."""

    @property
    def moves(self) -> bool:
        """Whether the step begins a new setting."""
        return self.axes is not None or self.readings is not None


class GateTags(NamedTuple):
    """The time tags of one gate, with no delays added, and the step of the tagger's clock."""

    tags: Tags
    tick_ps: int


class Gate(NamedTuple):
    """One count: its line for the journal, and what it says about the state."""

    trial: Trial
    observations: Observations
    tags: GateTags | None = None
    """If the step asked for them. They are not in the journal, so a replayed gate has none."""


class Readout(NamedTuple):
    """What an experiment has found so far, as numbers by their JSON names and as rows of words."""

    values: dict[str, Any]
    rows: list[Row]
    gauges: Sequence[Gauge] = ()
    """Figures for the live views to show in large digits, in place of all else."""


class AnyResult(Protocol):
    """What the results of all experiments have in common."""

    @property
    def run(self) -> RunSummary | None:
        """How the run went."""

    @property
    def measurement(self) -> Any:
        """The trials behind the result, as `labctl.load` returns them."""

    def to_dict(self) -> dict[str, Any]:
        """Return the result as `--json` prints it."""


@dataclass(frozen=True)
class Setup:
    """What the loop hands an experiment. None of it tells whether the bench is simulated."""

    header: Header
    model: BenchModel
    rng: np.random.Generator
    source: SourceMonitor
    """The light that the trials so far have seen."""
    elapsed_s: Callable[[], float]
    """Returns the run's time on the bench."""
    commanded: Mapping[str, float]
    """The degrees or volts to which each element was last sent, by role. It follows the moves."""
    by_hand: bool
    """Whether a person turns any of the mounts."""
    notify: Callable[[str], None]
    """Tells the user something, and logs it."""
    folder: Path | None


class Experiment(Job, Generic[OwnOptions]):
    """A job that is one run. A subclass needs `name`, `options_model`, `next_step` and `analyse`.

    All that it knows must come to it through `learn`. After a kill or a blocked beam, the loop makes a new
    instance and replays the journal into it. The mounts may then stand anywhere, so the first step that
    follows must name its setting.
    """

    name: ClassVar[str]
    options_model: type[OwnOptions]
    most_arms: ClassVar[int] = 2
    takes_fixed_detectors: ClassVar[bool] = False
    """Whether it works with an arm in which nothing can be set."""
    uses_calibration: ClassVar[bool] = True
    selects_states: ClassVar[bool] = True
    """Whether it always sets the analysers to states, for which it needs the curves of any retarders."""
    open_to_analysis: ClassVar[tuple[str, ...]] = ("estimator", "target")
    """Those of its options that a later analysis may replace."""
    light_at_analysers: ClassVar[bool] = False
    """Whether the user sends the light straight into the analysers, past any fibre."""
    without_channel: ClassVar[bool] = False
    """Whether the user takes out all that lies between the preparation and the analyser."""

    waits_for_light = True
    """Whether darkness means a blocked beam, so that the loop pauses."""
    settings_may_be_dark = False
    """Whether a setting can darken all detectors at once, so that the loop looks at a bright one first."""
    dark_settings_in_a_row = 3
    """With one detector, how many dark settings it takes for the loop to suspect the beam."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.options = setup.header.options_as(self.options_model)
        self._began_s = setup.elapsed_s()

    @classmethod
    def carry_out(cls, lab: OpenLab, **options: Any) -> Any:
        """Run this experiment."""
        return lab.measure(cls, **options)

    @classmethod
    def planned(cls, options: OwnOptions, model: BenchModel, dry_run: bool) -> OwnOptions:
        """Refuse what cannot work on this bench, and return the options to store. Nothing is open yet."""
        return options

    @classmethod
    def moved_roles(cls, options: OwnOptions, model: BenchModel) -> list[str]:
        """Return the elements that it is sure to set, which a sweep therefore cannot vary."""
        return analyser_roles(model.bench) if cls.uses_calibration and cls.selects_states else []

    @classmethod
    def simulated_source(cls, options: OwnOptions, bench: Bench) -> tuple[StateLike | None, Bench]:
        """Return the state that a dry run needs, if it needs a certain one, and the bench to simulate."""
        return None, bench

    @classmethod
    def rehearse(cls, options: OwnOptions, model: BenchModel) -> list[str]:
        """Load what is slow to load, before a start or a resume. Returns what the user should know first."""
        no_trials = model.observations(dict.fromkeys(model.raw_fields, np.empty(0)))
        photons_seen(no_trials)  # the loop's one kernel
        return []

    @classmethod
    def check_devices(cls, options: OwnOptions, header: Header) -> None:
        """Refuse instruments that do not suit, now that they are open and the header names them."""

    @abstractmethod
    def next_step(self) -> Step:
        """Choose where to move and how long to count."""

    def gate_s(self, step: Step, move_s: float) -> float:
        """Return how long to count, now that the step's move is done and took that long."""
        return step.seconds

    def fields(self) -> Trial:
        """Return numbers of the experiment's own for the journal line of the gate that has just closed."""
        return {}

    def learn(self, gate: Gate) -> None:
        """Take in a trial, which is already in the journal."""

    def replay(self, trials: Columns) -> None:
        """Take in the trials that were journalled before this instance was made."""
        for trial in rows_of(trials):
            self.learn(Gate(trial, self.setup.model.observations(trial)))

    def finished(self) -> Outcome | None:
        """Return the outcome if the run is done. By default it is at the first limit that it reaches."""
        options, source = self.options, self.setup.source
        if options.trials and source.trials >= options.trials:
            return Outcome("completed", f"Took the {counted(options.trials, 'trial')} asked for.")
        # A first pass is completed even if it is late, unless a pause for the beam has used up the time.
        late_s = self.setup.elapsed_s() if self.first_pass_done else self._began_s
        if options.seconds and late_s >= options.seconds:
            return self._time_used()
        if options.photons and self.photons >= options.photons:
            return self._photons_counted()
        return None

    @property
    def first_pass_done(self) -> bool:
        """Whether the fewest settings that give a result have been counted. The time limit waits for that."""
        return True

    def _time_used(self) -> Outcome:
        allowed_s = self.options.seconds or 0.0
        if self.setup.elapsed_s() > _NOTABLE_OVERRUN * allowed_s:
            return Outcome(
                "completed", f"Measuring every setting took over the {duration(allowed_s)} allowed."
            )
        return Outcome("completed", f"Used the {duration(allowed_s)} allowed.")

    def _photons_counted(self) -> Outcome:
        noun = "pair" if len(self.setup.model.analysers) == 2 else "photon"
        return Outcome("completed", f"Counted the {counted(self.options.photons or 0, noun)} asked for.")

    @property
    def photons(self) -> float:
        """The photons that count towards `--photons`."""
        return self.setup.source.detected

    @property
    def deadline_s(self) -> float | None:
        """The time on the bench at which the run ends even while the beam is blocked."""
        return None if self.setup.header.point and self.options.wait_for_light else self.options.seconds

    def remaining_s(self) -> float | None:
        """Return about how much time the run still needs, if that is known."""
        options, source, elapsed_s = self.options, self.setup.source, self.setup.elapsed_s()
        shares = ((source.trials, options.trials), (source.detected, options.photons))
        totals_s = [elapsed_s * limit / done for done, limit in shares if limit and done]
        totals_s += [options.seconds] if options.seconds else []
        return max(min(totals_s) - elapsed_s, 0.0) if totals_s else None

    def readout(self) -> Readout:
        """Return the figures for the live view. Leave out any that the data do not determine yet."""
        return Readout({}, [])

    @classmethod
    @abstractmethod
    def analyse(cls, run: Run, options: OwnOptions) -> AnyResult:
        """Work out the result from the journal alone, however few trials it has."""

    @classmethod
    def conclude(cls, run: Run, options: OwnOptions) -> AnyResult:
        """Return the result when measuring has ended, and save any file of the experiment's own."""
        return cls.analyse(run, options)


AnyExperiment = type[Experiment[Any]]

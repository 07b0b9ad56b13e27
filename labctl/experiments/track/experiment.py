"""Tracking: follow the state of one photon or a pair while it changes."""

from labctl.base.states import storable_state
from labctl.bench.model import BenchModel
from labctl.experiments.track import history
from labctl.experiments.track.options import TrackOptions
from labctl.experiments.track.result import TrackResult, merits_of
from labctl.experiments.track.steering import Steering, check_sees_everything
from labctl.lab.experiment import Experiment, Gate, Readout, Setup, Step
from labctl.records.journal import Trial
from labctl.records.reader import Columns
from labctl.records.run import Run


class Track(Experiment[TrackOptions]):
    """Follow a changing state, with error bars at each moment.

    It learns how fast the state drifts, chooses its settings to suit, and finds the state again after a jump.
    Without a limit, it runs until Ctrl-C.
    """

    name = command = "track"
    options_model = TrackOptions

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._arms = len(setup.model.analysers)
        self._steering = Steering(
            setup.model, setup.rng, self.options.dwell, merits_of(self.options, self._arms)
        )

    @classmethod
    def planned(cls, options: TrackOptions, model: BenchModel, dry_run: bool) -> TrackOptions:
        """Check the bench and the target."""
        check_sees_everything(model, cls.name)
        return options.model_copy(update={"target": storable_state(options.target, len(model.analysers))})

    def next_step(self) -> Step:
        """Measure what the drift has made least certain."""
        return self._steering.next_step()

    def fields(self) -> Trial:
        """Journal the estimate that steered this trial."""
        return self._steering.fields()

    def learn(self, gate: Gate) -> None:
        """Update the estimate."""
        self._steering.learn(gate)

    def replay(self, trials: Columns) -> None:
        """Begin again, since the state has gone on changing while nobody looked."""
        self._steering.carry_on_from(trials)

    def readout(self) -> Readout:
        """Show the latest estimate."""
        follower, estimate = self._steering.follower, self._steering.estimate
        jumps = history.jumps_row(follower.jumps, follower.jump_s)
        if not estimate:
            return Readout({}, [("State", "being found"), *jumps])
        values = history.moment_values(estimate, self._arms) | {"jumps": follower.jumps}
        return Readout(values, history.moment_rows(values, self.options.target) + jumps)

    @classmethod
    def analyse(cls, run: Run, options: TrackOptions) -> TrackResult:
        """Return the latest state and its history."""
        target = storable_state(options.target, len(run.model.analysers))
        return TrackResult(run, options.model_copy(update={"target": target}))

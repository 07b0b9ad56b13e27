"""State tomography: measure where the design says, for as long as the planner says."""

from typing import Any, ClassVar

import numpy as np

from labctl.analysis.listing import bloch_figures, text_rows
from labctl.analysis.measurement import Measurement
from labctl.analysis.partial_result import seen_figures
from labctl.analysis.result import Result
from labctl.analysis.runs import analyse_state
from labctl.base.errors import InputError
from labctl.base.formatting import state_name
from labctl.base.states import StateLike, parse_state, storable_state
from labctl.bench.description import MOST_ARMS, Bench
from labctl.bench.fields import estimate_fields
from labctl.bench.instruments import analyser_roles
from labctl.bench.joint_tracker import JointTracker
from labctl.bench.model import BenchModel
from labctl.bench.pointing import check_span
from labctl.designs import make_design, names_a_file
from labctl.designs.fixed import Fixed
from labctl.designs.protocol import Design
from labctl.experiments.budget import Budget
from labctl.experiments.tomography.limits import Limits, forecast
from labctl.experiments.tomography.options import CUSTOM_DESIGN, TomographyOptions
from labctl.experiments.tomography.planner import Planner
from labctl.experiments.tomography.rehearsal import rehearse_design, suited_design
from labctl.experiments.tomography.route import Route, check_first_pass
from labctl.inference.estimate import check_possible
from labctl.inference.likelihood import photons_seen
from labctl.inference.losses import infidelity
from labctl.inference.seen import SeenPart
from labctl.lab import session
from labctl.lab.experiment import Experiment, Gate, Readout, Setup, Step
from labctl.lab.job import BenchArgument, OpenLab
from labctl.lab.planning import plan
from labctl.records.folder import Outcome
from labctl.records.journal import Trial
from labctl.records.reader import Columns
from labctl.records.run import Run

_JOURNAL_GROWTH = 1.01  # of the photons, before the expected infidelity of three or four is worked out again


class Tomography(Experiment[TomographyOptions]):
    """Measure a polarization state by adaptive tomography.

    The state is that of one to four photons. With no limit given, count 100,000 photons.
    """

    name = "tomography"
    command = "run"
    options_model = TomographyOptions
    bench_argument = BenchArgument(
        "The file that describes your bench. Without one, a perfect bench is simulated.", required=False
    )
    most_arms, takes_fixed_detectors = MOST_ARMS, True
    own_design: ClassVar[Design | None] = None

    @classmethod
    def using(cls, design: str | Design | None) -> type["Tomography"]:
        """Return the experiment for a design. One that is an object cannot travel in the options."""
        if design is None or isinstance(design, str):
            return cls
        return type(cls.__name__, (cls,), {"own_design": design})

    @classmethod
    def carry_out(cls, lab: OpenLab, *, design: str | Design | None = None, **options: Any) -> Any:
        """Run with a design that is named, or given as an object."""
        return lab.measure(cls.using(design), design=design_name(design), **options)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        design = make_design(self.options.design if self.own_design is None else self.own_design, setup.rng)
        design = suited_design(design, setup.model)
        tracker = JointTracker(setup.model, explores=not isinstance(design, Fixed))
        self._tracker = setup.source.tracker = tracker
        options = self.options
        self._budget = budget = Budget(
            setup, options.seconds, options.photons, analyser_roles(setup.model.bench)
        )
        self._route = Route(design, tracker, setup, options, budget)
        self._planner = Planner(options, tracker, setup.source, design, self._route, budget, setup.by_hand)
        self._limits = Limits(options, tracker, self._planner, setup.model)
        self._expected = 0.0, 1.0
        """The photons at which the journal's expected infidelity was last worked out, and its value."""
        # The many components of a larger state would swell the journal.
        self._estimate_fields = estimate_fields(len(tracker.ports)) if len(tracker.ports) <= 2 else ()

    @classmethod
    def planned(cls, options: TomographyOptions, model: BenchModel, dry_run: bool) -> TomographyOptions:
        """Check the bench, the target and the time."""
        check_span(model.analysers, model.ports)
        if "xyz" in model.subspace.unseen:
            number = model.subspace.unseen.index("xyz") + 1
            raise InputError(
                f"The detectors of arm {number} do not measure polarization, which takes at least two "
                "opposite ones, such as H and V. Use labctl monitor for their rates, or name a detector that "
                "only announces a photon as counter.herald."
            )
        check_possible(len(model.analysers), options.estimator, model.subspace)
        if options.seconds:
            own = options.design == CUSTOM_DESIGN or names_a_file(options.design)
            design = make_design("urs" if own else options.design, np.random.default_rng())  # as unplanned
            check_first_pass(design, model, options, dry_run)
        return options.model_copy(update={"target": storable_state(options.target, len(model.analysers))})

    @classmethod
    def rehearse(cls, options: TomographyOptions, model: BenchModel) -> list[str]:
        """Load the kernels, and refuse a design that cannot find a state on this bench."""
        if options.design == CUSTOM_DESIGN and cls.own_design is None:
            raise InputError(
                "This run used a design of your own. Pass it again to labctl.resume(design=...)."
            )
        if options.design != CUSTOM_DESIGN and cls.own_design is not None:
            raise InputError(f"This run used the design {options.design}, and keeps it. Leave out design=.")
        if cls.own_design is not None:
            make_design(cls.own_design, np.random.default_rng())  # refuses what is no design
        # A user's object may keep count of its calls, so another design stands in for it.
        rehearse_design(model, "aif" if options.design == CUSTOM_DESIGN else options.design)
        return [*filter(None, [model.blind_spot]), *forecast(model, options)]

    def next_step(self) -> Step:
        """Stay or move, as the planner decides."""
        axes, gate_s = self._planner.next_step()
        if axes is None:
            return Step(gate_s)
        return Step(gate_s, np.asarray(axes, dtype=float).reshape(-1, 3), self._route.readings(axes))

    def gate_s(self, step: Step, move_s: float) -> float:
        """Size the first gate of a setting, knowing what the move cost."""
        self._planner.moved(np.asarray(step.axes), move_s)
        self._tracker.settings += 1
        return self._planner.gate_s()

    def fields(self) -> Trial:
        """Journal the estimate that steered this trial."""
        tracker = self._tracker
        fields = dict(zip(self._estimate_fields, tracker.bloch.tolist(), strict=False))
        fields["estimate_photons"] = tracker.photons
        if self._estimate_fields or tracker.photons >= _JOURNAL_GROWTH * self._expected[0]:
            self._expected = tracker.photons, tracker.expected_infidelity
        fields["expected_infidelity"] = self._expected[1]
        return fields

    def learn(self, gate: Gate) -> None:
        """Update the estimate."""
        self._budget.counted(gate.trial, photons_seen(gate.observations))
        self._tracker.learn(gate.trial, gate.observations)

    def replay(self, trials: Columns) -> None:
        """Take in all trials with one fit."""
        self._tracker.learn(trials, self.setup.model.observations(trials))
        self._tracker.settings = len(np.unique(trials["setting"]))
        self._route.replay(trials)

    @property
    def photons(self) -> float:
        """Photons end a run only once they determine a state."""
        tracker = self._tracker
        return tracker.photons if tracker.photons >= (self.options.photons or 0) and tracker.complete else 0.0

    @property
    def first_pass_done(self) -> bool:
        """Ask the planner."""
        return self._planner.first_pass_done

    def finished(self) -> Outcome | None:
        """End at a limit, or at the precision asked for."""
        return super().finished() or self._limits.reached()

    def remaining_s(self) -> float | None:
        """Ask the planner, since moves get rarer as a run goes on."""
        options, elapsed_s = self.options, self.setup.elapsed_s()
        times_s = [options.seconds - elapsed_s] if options.seconds else []
        if trials := self._tracker.trials:
            times_s += [elapsed_s * (options.trials / trials - 1)] if options.trials else []
            if options.photons or options.target_infidelity:
                times_s.append(self._planner.remaining_s())
        return max(min(times_s), 0.0) if times_s else None

    def readout(self) -> Readout:
        """Show the running estimate, once there is one."""
        return _state_readout(self._tracker, self.options.target)

    @classmethod
    def analyse(cls, run: Run, options: TomographyOptions) -> Result:
        """Fit the state."""
        return analyse_state(run, options.estimator, options.target)


def simulate(bench: Bench, *, design: str | Design | None = None, **options: Any) -> Measurement[Result]:
    """Do a dry run in memory, with the arguments of `plan`. For studies and benchmarks."""
    experiment = Tomography.using(design)
    header = plan(experiment, bench, dry_run=True, design=design_name(design), **options)
    measurement: Measurement[Result] = session.in_memory(experiment, header).measurement
    return measurement


def design_name(design: str | Design | None) -> str | None:
    """Return the option that stands for a design."""
    return design if design is None or isinstance(design, str) else CUSTOM_DESIGN


def _state_readout(tracker: JointTracker, target: StateLike | None) -> Readout:
    """Return the figures that the result would give now."""
    if not tracker.complete:
        return Readout({}, [("State", "not determined yet")])
    estimate, arms = tracker.estimate(recent=True), len(tracker.ports)
    if not estimate.subspace.whole:
        seen = SeenPart(estimate)
        return Readout(
            {"seen": {name: value for name, (value, _) in seen.components.items()}},
            text_rows(seen_figures(seen)),
        )
    values: dict[str, Any] = {"purity": estimate.purity}
    rows = []
    if arms == 1:
        values |= {"bloch": estimate.bloch.tolist(), "bloch_std": estimate.bloch_std.tolist()}
        rows += text_rows(bloch_figures(estimate.bloch, estimate.bloch_std))
    else:
        rows.append(("Purity", f"{estimate.purity:.4f}"))
    if arms == 2:
        values["concurrence"] = estimate.concurrence
        rows.append(("Concurrence", f"{estimate.concurrence:.4f}"))
    if target is not None:
        values["fidelity"] = 1 - float(infidelity(estimate.bloch, parse_state(target, arms)))
        rows.append((f"Fidelity to {state_name(target)}", f"{values['fidelity']:.4f}"))
    values["expected_infidelity"] = estimate.expected_infidelity
    return Readout(values, [*rows, ("Expected infidelity", f"{estimate.expected_infidelity:.1e}")])

"""Process tomography: prepare a state, send it through the channel, and analyse what comes out."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from calibration.dials import Dials
from labctl.analysis.channel_targets import storable_target
from labctl.analysis.listing import text_rows
from labctl.analysis.process import ProcessResult, channel_listing, figures_of
from labctl.base.errors import InputError
from labctl.base.states import NAMED_AXES
from labctl.bench.instruments import analyser_roles
from labctl.bench.model import BenchModel
from labctl.bench.pointing import check_curves, check_span, mount_angles
from labctl.bench.preparation import PreparationModel
from labctl.designs.channel import ChannelSetting, best_readings, standard_settings
from labctl.experiments.budget import (
    CLOSE_ENOUGH,
    SHORTEST_GATE_S,
    Budget,
    check_time_along,
    check_time_for,
    first_gate_s,
    is_spent,
)
from labctl.experiments.precision import (
    PrecisionJudge,
    random_trials,
    warn_if_out_of_reach,
    with_ample_counts,
)
from labctl.experiments.process.dwell import Dwells
from labctl.experiments.process.options import ProcessOptions
from labctl.experiments.process.tracker import ChannelTracker
from labctl.inference.channels.estimate import ChannelEstimate
from labctl.inference.channels.forms import choi_of_jones
from labctl.inference.channels.model import with_loss
from labctl.inference.joint import fit
from labctl.inference.likelihood import photons_seen
from labctl.lab.experiment import LONGEST_GATE_S, Experiment, Gate, Readout, Setup, Step
from labctl.records.folder import Outcome
from labctl.records.reader import Columns
from labctl.records.run import Run

_FEWEST_SETTINGS = 18
_BRIGHT_EVERY = 3
"""A lone detector learns most in the dark, but only light shows a source that drifts or a blocked beam."""
_MOST_PROBING_GATES = 3
_FLATTEST_INPUTS = 0.1  # their standard deviation in any direction; a plate's flaws alone give less
_OVERSHOOT = 0.002  # of the photons asked for
_LOOK_GROWTH, _DISPLAY_GROWTH = 1.02, 1.05  # of the photons, before the estimate is worked out again


class Process(Experiment[ProcessOptions]):
    """Measure what a sample or fibre does, by process tomography.

    The channel is all that lies between the preparation and the analyser. With no limit given, count
    1,000,000 photons.
    """

    name = command = "process"
    options_model = ProcessOptions
    settings_may_be_dark = takes_fixed_detectors = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._preparation = PreparationModel(setup.model)
        self._budget = Budget(setup, self.options.seconds, self.options.photons)
        self._dwells = Dwells(self.options, self._budget)
        self._standard = standard_settings(len(setup.model.ports[0]))
        self._first_pass = len(self._standard) if self.options.design == "standard" else _FEWEST_SETTINGS
        self._tracker = ChannelTracker(self._preparation, self.options.loss)
        self._judge = PrecisionJudge(setup.model.calibration)
        self._shown, self._photons_shown = Readout({}, [("Channel", "not determined yet")]), 0.0
        self._dwell_s = self._brightest_hz = 0.0
        self._gates_here = 0

    @classmethod
    def planned(cls, options: ProcessOptions, model: BenchModel, dry_run: bool) -> ProcessOptions:
        """Refuse a bench that cannot prepare or see enough states to determine a channel."""
        preparation = PreparationModel(model)
        check_curves(preparation.optics, "the preparation")
        check_span(model.analysers, model.ports)
        if model.bench.arm[0].detectors and model.analysers[0].unseen:
            raise InputError(
                "These fixed detectors do not see the whole state, which process tomography needs. Six "
                "detectors in three bases do, and so does a polarimeter."
            )
        if model.analysers[0].linear_only:
            raise InputError(
                "The analyser cannot see what the channel turns into circular light. Process tomography "
                "needs a qwp in the [[arm]], or two retarders."
            )
        readings = Dials([preparation.optics]).random_readings(np.random.default_rng(0), 200)
        if np.linalg.eigvalsh(np.cov(preparation.optics.states(*readings.T).T))[0] < _FLATTEST_INPUTS**2:
            raise InputError(
                "The states that the preparation can make all lie in one plane of the Bloch sphere, which "
                "does not determine a channel. It needs linear light, and a qwp or two retarders."
            )
        named = (np.array(axis) for axis in NAMED_AXES.values())
        if options.design == "standard" and not all(map(preparation.reaches, named)):
            raise InputError("The preparation cannot make all six standard inputs. Leave out --design.")
        if options.design == "standard":
            path = _path(model, standard_settings(len(model.ports[0])), {})
            check_time_along(options.seconds, path, model.bench, dry_run)
        else:
            check_time_for(options.seconds, _FEWEST_SETTINGS, model.bench, dry_run)
        return options.model_copy(update={"target": storable_target(options.target)})

    @classmethod
    def moved_roles(cls, options: ProcessOptions, model: BenchModel) -> list[str]:
        """Return the elements of the preparation and the analyser."""
        return [*PreparationModel(model).roles, *analyser_roles(model.bench)]

    @classmethod
    def rehearse(cls, options: ProcessOptions, model: BenchModel) -> list[str]:
        """Load the kernels, by choosing a setting, and warn if the target is out of reach."""
        preparation, target = PreparationModel(model), options.target_infidelity
        some_rotation = choi_of_jones([[2, 1j], [1j, 2]])
        ample = with_ample_counts(preparation.of(random_trials(model, preparation)), some_rotation)
        estimate, dials = ChannelEstimate(ample), Dials([preparation.optics, *model.analysers])
        best_readings(estimate.fit, dials, 1.0, 0 * dials.high_deg, np.random.default_rng(0))
        fit(with_loss(ample), steps=1)
        return warn_if_out_of_reach(estimate, target, model) if target else []

    def next_step(self) -> Step:
        """Go on counting at this setting, or move to the next."""
        budget, done = self._budget, self.setup.source.settings
        if self._gates_here:
            if not self.options.dwell and done == 1:
                self._dwell_s = self._planned_dwell_s(0, budget.spent_s)
            if not is_spent(self._dwell_s, budget.spent_s):
                return self._gate(self._dwell_s - budget.spent_s)
            if self._is_nearly_done():
                return self._gate(CLOSE_ENOUGH * self._dwell_s)
        self._dwell_s = self._planned_dwell_s(done)
        readings = self._next_readings(done)
        if self._gates_here and self.first_pass_done and not budget.has_time_for(budget.moves_s([readings])):
            return self._gate(LONGEST_GATE_S)
        self._gates_here = 0
        return Step(self._dwell_s, readings=readings)

    def gate_s(self, step: Step, move_s: float) -> float:
        """Note what a move costs."""
        self._budget.moved(move_s)
        return self._gate(self._dwell_s).seconds

    def learn(self, gate: Gate) -> None:
        """Keep a trial. It is fitted when an estimate is next needed."""
        self._tracker.trials.append(gate.trial)
        self._gates_here += 1
        photons = photons_seen(gate.observations)
        self._budget.counted(gate.trial, photons)
        surely = photons - 2 * math.sqrt(photons)
        self._brightest_hz = max(self._brightest_hz, surely / gate.trial["seconds"])

    def replay(self, trials: Columns) -> None:
        """Take in the earlier trials, and go on with a new setting."""
        super().replay(trials)
        self._gates_here = 0

    @property
    def photons(self) -> float:
        """Photons end a run only once they determine a channel."""
        detected = self.setup.source.detected
        return detected if detected < (self.options.photons or 0) or self._has_estimate() else 0.0

    @property
    def first_pass_done(self) -> bool:
        """Whether as many settings as a channel needs have had their count."""
        beyond = self.setup.source.settings - self._first_pass
        return beyond > 0 or (beyond == 0 and self._budget.is_served)

    def finished(self) -> Outcome | None:
        """End at a limit, or at the precision asked for."""
        target = self.options.target_infidelity
        judge, photons = self._judge, self.setup.source.detected
        if (outcome := super().finished()) or not (target and self._has_estimate()):
            return outcome
        if photons <= _LOOK_GROWTH * judge.photons_at_last_look:
            return None
        estimate = self._tracker.estimate()
        falling = max(1 - estimate.calibration_infidelity / sum(estimate.infidelity_budget.values()), 1e-6)
        outcome = judge.look(estimate, target, photons, falling, explores=self.options.design == "adaptive")
        self._dwells.shortfall = judge.shortfall
        return outcome

    def remaining_s(self) -> float | None:
        """Add the moves to the counting that is left."""
        options, dwells = self.options, self._dwells
        if not (options.photons or options.target_infidelity):
            return super().remaining_s()
        if not (dwells.knows_the_rate and self._dwell_s):
            return None
        left_s, even = dwells.counting_left_s(), options.dwell or options.design == "standard"
        moves = left_s / self._dwell_s if even else dwells.moves_for(left_s)
        return min(left_s + moves * self._budget.move_s, self._budget.time_left_s())

    def readout(self) -> Readout:
        """Show the running estimate, once there is one."""
        photons, target = self.setup.source.detected, self.options.target
        if photons > _DISPLAY_GROWTH * self._photons_shown and self._has_estimate():
            estimate = self._tracker.estimate()
            figures = figures_of(estimate, target)
            values = {name: each.value for name, each in figures.items()}
            values["expected_infidelity"] = estimate.expected_infidelity
            self._shown, self._photons_shown = (
                Readout(values, text_rows(channel_listing(estimate, figures, target))),
                photons,
            )
        return self._shown

    @classmethod
    def analyse(cls, run: Run, options: ProcessOptions) -> ProcessResult:
        """Fit the channel."""
        steered = options.design == "adaptive"
        return ProcessResult(run, storable_target(options.target), options.loss, steered=steered)

    def _planned_dwell_s(self, done: int, spent_s: float = 0.0) -> float:
        """Return the time for the setting that follows so many, of which it has had `spent_s`."""
        options, budget, dwells = self.options, self._budget, self._dwells
        if options.design == "standard":
            rest = self._standard[done % len(self._standard) :]
            path = _path(self.setup.model, rest, self.setup.commanded) if options.seconds else []
            left, moves_s = len(rest), budget.moves_s(path)
        else:
            left = max(self._first_pass - done, 1)
            moves_s = budget.moves_s(unplanned=left - bool(spent_s))
        needs_rate = options.design != "standard" or options.photons or options.target_infidelity
        if options.dwell:
            wanted_s = options.dwell
        elif needs_rate and not dwells.knows_the_rate:
            probing = self._gates_here < _MOST_PROBING_GATES
            wanted_s = dwells.first_s + (spent_s if probing else 0.0)
        elif options.design == "standard":
            wanted_s = dwells.standard_s(left, moves_s)
        else:
            wanted_s = dwells.adaptive_s()
        if not options.seconds:
            return wanted_s
        share_s = (spent_s + budget.time_left_s(moves_s)) / left
        if options.dwell:
            return min(options.dwell, max(share_s, budget.least_dwell_s))
        return max(min(wanted_s, share_s), budget.least_dwell_s)

    def _next_readings(self, done: int) -> dict[str, float]:
        setup, model = self.setup, self.setup.model
        if self.options.design == "standard" or not setup.source.detected:
            if self.options.target_infidelity and setup.source.detected:
                self._tracker.refit()  # the precision to expect depends on whether there is loss
            return _path(model, [self._standard[done % len(self._standard)]], setup.commanded)[0]
        roles = self.moved_roles(self.options, model)
        readings_deg = best_readings(
            self._tracker.refit(),
            Dials([self._preparation.optics, *model.analysers]),
            self._dwell_s / setup.source.counted_s,
            np.array([setup.commanded[name] for name in roles]),
            setup.rng,
            model.scatter_level,
            bright=len(model.ports[0]) == 1 and done % _BRIGHT_EVERY == 0,
        )
        return dict(zip(roles, readings_deg.tolist(), strict=True))

    def _gate(self, seconds: float) -> Step:
        """Return the first of the equal gates that fill that time, cut short at a limit."""
        options, source = self.options, self.setup.source
        seconds = self._budget.in_time_s(first_gate_s(seconds))
        if options.photons and self._dwells.knows_the_rate and source.detected < options.photons:
            missing = max(options.photons - source.detected + 10, _OVERSHOOT * options.photons)
            seconds = min(seconds, missing / max(source.detected_hz, self._brightest_hz))
        return Step(max(seconds, SHORTEST_GATE_S))

    def _is_nearly_done(self) -> bool:
        """Return whether so few photons are missing that they are not worth a move."""
        photons, source = self.options.photons, self.setup.source
        if not photons or self._budget.spent_s > 2 * self._dwell_s:
            return False
        return 0 < photons - source.detected < CLOSE_ENOUGH * self._dwell_s * source.detected_hz

    def _has_estimate(self) -> bool:
        return (
            self.setup.source.settings >= min(self._first_pass, _FEWEST_SETTINGS) and self._tracker.complete
        )


def _path(
    model: BenchModel, settings: Sequence[ChannelSetting], standing_deg: Mapping[str, float]
) -> list[dict[str, float]]:
    """Return the readings that the mounts take for one setting after another."""
    preparation, path = PreparationModel(model), [dict(standing_deg)]
    for setting in settings:
        analyser_deg = mount_angles(model.analysers, [setting.axis], path[-1])
        path.append(preparation.angles(setting.input, path[-1]) | analyser_deg)
    return path[1:]

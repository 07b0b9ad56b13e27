"""Feed gates to a follower, and choose the next step for it. Holding a compensated state uses this too."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from calibration.dials import Dials
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import setting_operators
from labctl.bench.instruments import analyser_roles
from labctl.bench.model import BenchModel
from labctl.bench.pointing import check_span, mount_angles
from labctl.designs.following import LastingGain, best_readings
from labctl.designs.gain import design_problem, gains_from
from labctl.experiments.budget import Budget, is_spent
from labctl.experiments.track import history
from labctl.experiments.track.follower import Follower, first_settings
from labctl.inference.estimate import Estimate
from labctl.inference.following.kalman import FilterBank
from labctl.inference.following.moment import Moment
from labctl.inference.merits import Merit
from labctl.inference.observations import Observations, observe
from labctl.inference.priors import fitted_analysers
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Setup, Step
from labctl.records.journal import Trial
from labctl.records.reader import Columns

_FIRST_GATE_S, SHORTEST_GATE_S = 0.1, 0.02
_LONGEST_BRIGHT_GATE_S = 2.0  # so that a jump shows soon
_LONGEST_STAY_S, _LONGEST_STAY_MOVES = 10.0, 10.0  # a jump about the measured axis shows only at another
_HORIZONS_S = (10.0, 600.0)
_OPENING_PHOTONS = 2000.0
_DARK_SHARE = 0.25
_MEMORY = 0.8  # of the running means, per gate


def check_sees_everything(model: BenchModel, job: str) -> None:
    """Refuse a bench that cannot see the whole state."""
    check_span(model.analysers, model.ports)
    if model.blind_spot:
        raise InputError(
            f"{model.blind_spot} A fibre turns that part into the rest, so labctl {job} needs the whole "
            "state. To follow what this bench does see, repeat labctl "
            "run, or use labctl monitor."
        )


def rehearse_steering(model: BenchModel) -> Estimate:
    """Load the kernels with a round of unpolarized light, and return its estimate."""
    operators = setting_operators(first_settings(model, opposites=False), model.ports)
    counts, tracker = np.rint(_OPENING_PHOTONS * operators[..., 0]), model.new_tracker()
    for background in 0.0, 1e-6:  # each takes another kernel
        tracker.add(data := observe(counts, operators, background=background))
        estimate = Estimate(data, subspace=model.subspace)
    gains_from(design_problem(tracker, np.eye(len(tracker.bloch))), operators, 1.0)
    return estimate


def signal_photons(data: Observations) -> float:
    """Return how many photons with no background would stand as far above their noise as these counts."""
    signal = max(float((data.counts - data.background).sum()), 0.0)
    return signal**2 / (float(data.variance.sum() or data.counts.sum()) + 1e-300)


class RecentLight:
    """Running means of how much light there is."""

    def __init__(self) -> None:
        self._photons = self._seconds = 0.0
        self.signal_hz = 0.0
        """Counts above the background, or watts."""

    @property
    def started(self) -> bool:
        """Whether it has seen a gate."""
        return self._seconds > 0

    @property
    def rate_hz(self) -> float:
        """Photons counted per second, discounted for their background."""
        return (self._photons + 1) / (self._seconds + 1e-3)

    def seconds_for(self, photons: float, move_s: float) -> float:
        """Return a gate that counts about so many photons, unless the light is too faint to wait for them."""
        if not self.started:
            return _FIRST_GATE_S
        patience_s = min(max(move_s, photons / 20 / self.rate_hz), LONGEST_GATE_S)
        return max(min(photons / self.rate_hz, patience_s), SHORTEST_GATE_S)

    def note(self, gate: Gate) -> None:
        """Take in a gate."""
        data, seconds = gate.observations, gate.trial["seconds"]
        self._photons = _MEMORY * self._photons + signal_photons(data)
        self._seconds = _MEMORY * self._seconds + seconds
        self.signal_hz += (
            float((data.counts - data.background).sum()) - self.signal_hz * seconds
        ) / self._seconds


class Steering:
    """Keeps a `follower` supplied with the gates that serve it best. A `dwell_s` fixes their length."""

    def __init__(
        self, setup: Setup, budget: Budget, dwell_s: float | None, merits: Mapping[str, Merit]
    ) -> None:
        self.follower, self._recent, self._budget = Follower(setup.model), RecentLight(), budget
        self.moment: Moment | None = None
        self.estimate: Trial = {}
        """The latest `moment` with its `merits`, as fields of the journal; empty while there is none."""
        self._setup, self._fixed_s, self._merits = setup, dwell_s, merits
        self._roles = analyser_roles(setup.model.bench)
        self._dwell_s = dwell_s or _FIRST_GATE_S
        self._readings_deg: Floats | None = None
        self._stayed_s = 0.0
        self._latest: Gate | None = None

    def learn(self, gate: Gate) -> None:
        """Take in a gate."""
        self.follower.add(gate.trial)
        self._recent.note(gate)
        self._stayed_s += gate.trial["seconds"]
        self._latest, self.moment = gate, self.follower.moment()
        self.estimate = history.moment_fields(self.follower, self.moment, self._merits)

    def fields(self) -> Trial:
        """Return what the journal keeps of the follower, before it has seen the trial."""
        follower = self.follower
        opening = history.AFRESH if self._latest is None else int(follower.blank)
        return self.estimate | {history.OPENING: opening, history.JUMP: follower.jump_s}

    def carry_on_from(self, trials: Columns) -> None:
        """Go on counting the jumps of earlier trials."""
        jumps_s = history.jump_times_s(trials)
        self.follower.jumps, self.follower.jump_s = len(jumps_s), max(jumps_s, default=0.0)

    def next_step(self, moving_anyway: bool = False) -> Step:
        """Stay where that gains faster than a move would."""
        follower, budget, recent, latest = self.follower, self._budget, self._recent, self._latest
        moment = follower.moment() if moving_anyway else self.moment  # a compensator has turned the state
        if follower.bank is None or latest is None or moment is None:
            self._readings_deg = None
            seconds = self._fixed_s or recent.seconds_for(_OPENING_PHOTONS, budget.move_s)
            left = len(follower.opening_settings) - follower.opening_index
            share_s = max(budget.time_left_s(budget.moves_s(unplanned=left)) / left, budget.least_dwell_s)
            return Step(min(seconds, share_s), follower.opening_settings[follower.opening_index])
        if not self._roles:
            return Step(self._fixed_s or self._gate_without_moves_s(follower.bank))
        horizon_s = float(np.clip(follower.time_s - follower.opened_s, *_HORIZONS_S))
        seconds = latest.trial["seconds"]
        gain = LastingGain(follower.bank, follower.optics, moment, follower.gate, seconds, horizon_s)
        readings_deg = self._best_readings(gain, self._least_rate_hz(latest))
        overhead_s = budget.move_s + budget.wait_s
        self._dwell_s, moving = gain.best_dwell(readings_deg, overhead_s, recent.rate_hz, self._fixed_s)
        longest_s = max(_LONGEST_BRIGHT_GATE_S, recent.seconds_for(_OPENING_PHOTONS, budget.move_s))
        gate_s = self._fixed_s or min(self._dwell_s, longest_s)
        if self._readings_deg is not None and not moving_anyway:
            if self._fixed_s:
                if not is_spent(self._fixed_s, self._stayed_s):
                    return Step(self._fixed_s - self._stayed_s)
            elif self._stayed_s < max(_LONGEST_STAY_S, _LONGEST_STAY_MOVES * budget.move_s):
                _, staying = gain.best_dwell(self._readings_deg, budget.wait_s, recent.rate_hz, gate_s)
                if staying > moving:
                    # The loop takes a lone detector's change within one setting for a blocked beam.
                    lone_detector = latest.observations.steady_source
                    return self._step_to(self._readings_deg, gate_s) if lone_detector else Step(gate_s)
        self._readings_deg, self._stayed_s = readings_deg, 0.0
        return self._step_to(readings_deg, gate_s)

    def _gate_without_moves_s(self, bank: FilterBank) -> float:
        """Count until the drift is about as large as the noise of the gate."""
        seconds = (float(np.trace(bank.diffusion())) * self._recent.rate_hz / len(bank.bloch) ** 2) ** -0.5
        least_s = self._recent.seconds_for(_OPENING_PHOTONS, 0.0)
        return max(min(seconds / 2, _LONGEST_BRIGHT_GATE_S), least_s)

    def _step_to(self, readings_deg: Floats, gate_s: float) -> Step:
        return Step(gate_s, readings=dict(zip(self._roles, readings_deg.tolist(), strict=True)))

    def _best_readings(self, gain: LastingGain, least_rate_hz: float) -> Floats:
        follower, rng, standing_deg = self.follower, self._setup.rng, self._setup.commanded
        analysers = fitted_analysers(follower.optics.evaluated(follower.gate, follower.point()))
        ways = [
            standing_deg,
            *(mount_angles(analysers, axes, standing_deg) for axes in gain.suggested_axes(rng)),
        ]
        rows_deg = np.array([[each[name] for name in self._roles] for each in ways])
        scores = partial(gain.scores, self._dwell_s, least_rate_hz)
        return best_readings(scores, Dials(self._setup.model.analysers), rows_deg[1:], rows_deg[0], rng)

    def _least_rate_hz(self, latest: Gate) -> float:
        """Follow a lone detector's dark setting with a bright one, or it would look like a blocked beam."""
        data, least_hz = latest.observations, _DARK_SHARE * self._recent.signal_hz
        dark = (data.counts - data.background).sum() < least_hz * latest.trial["seconds"]
        return 2 * least_hz if data.steady_source and dark else 0.0

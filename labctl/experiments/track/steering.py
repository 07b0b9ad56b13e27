"""Feed gates to a follower, and choose the next step for it. Holding a compensated state uses this too."""

from collections.abc import Mapping

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.bench.model import BenchModel
from labctl.designs.following import CountRates, Prospects, complete_settings
from labctl.experiments.budget import Budget, is_spent
from labctl.experiments.track import history
from labctl.inference.following.follower import Follower
from labctl.inference.following.residuals import mean_brightness, signal_photons, stacked
from labctl.inference.merits import Merit
from labctl.inference.observations import Observations
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Step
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
    """Refuse a bench without a QWP in each arm."""
    if model.blind_spot:
        raise InputError(
            f"{model.blind_spot} A fibre turns that part into the rest, so labctl {job} needs a QWP in each "
            "analyser. To follow what this bench does see, repeat labctl run, or use labctl monitor."
        )


def new_follower(model: BenchModel) -> Follower:
    """Return a follower that opens with the bench's `complete_settings`."""
    lone_detector = any(len(ports) == 1 for ports in model.ports)
    return Follower(len(model.ports), lone_detector, len(complete_settings(model.ports)))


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
        self,
        model: BenchModel,
        budget: Budget,
        rng: np.random.Generator,
        dwell_s: float | None,
        merits: Mapping[str, Merit],
    ) -> None:
        self.follower, self._recent, self._budget = new_follower(model), RecentLight(), budget
        self.estimate: Trial = {}
        """The latest estimate with its `merits`, as fields of the journal; empty while there is none."""
        self._merits = merits
        self._model, self._rng, self._fixed_s = model, rng, dwell_s
        self._opening = complete_settings(model.ports)
        self._dwell_s = dwell_s or _FIRST_GATE_S
        self._axes: Floats | None = None
        self._familiar: list[Floats] = []
        self._stayed_s = 0.0
        self._latest: Gate | None = None

    def learn(self, gate: Gate) -> None:
        """Take in a gate."""
        trial = gate.trial
        versions = stacked([gate.observations, *self._model.perturbed(trial)])
        self.follower.add(versions, trial["seconds"], trial["time_s"])
        self._recent.note(gate)
        self._stayed_s += trial["seconds"]
        self._latest = gate
        self.estimate = history.moment_fields(self.follower, self._merits)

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
        if follower.bank is None or latest is None:
            self._axes = None
            seconds = self._fixed_s or recent.seconds_for(_OPENING_PHOTONS, budget.move_s)
            left = len(self._opening) - follower.opening_index
            share_s = max(budget.time_left_s(budget.moves_s(unplanned=left)) / left, budget.least_dwell_s)
            return Step(min(seconds, share_s), self._opening[follower.opening_index])
        horizon_s = float(np.clip(follower.time_s - follower.opened_s, *_HORIZONS_S))
        prospects = Prospects(follower.bank, self._light(latest, follower.bank.bloch), horizon_s)
        lone_detector = latest.observations.steady_source
        axes = prospects.best_axes(self._dwell_s, self._rng, self._familiar, self._least_rate_hz(latest))
        moved = prospects.best_dwell(axes, budget.move_s + budget.wait_s, recent.rate_hz, self._fixed_s)
        self._dwell_s = moved.dwell_s
        longest_s = max(_LONGEST_BRIGHT_GATE_S, recent.seconds_for(_OPENING_PHOTONS, budget.move_s))
        gate_s = self._fixed_s or min(moved.dwell_s, longest_s)
        if self._axes is not None and not moving_anyway:
            if self._fixed_s:
                if not is_spent(self._fixed_s, self._stayed_s):
                    return Step(self._fixed_s - self._stayed_s)
            elif self._stayed_s < max(_LONGEST_STAY_S, _LONGEST_STAY_MOVES * budget.move_s):
                stayed = prospects.best_dwell(self._axes, budget.wait_s, recent.rate_hz, gate_s)
                if stayed.worth > moved.worth:
                    # The loop takes a lone detector's change within one setting for a blocked beam.
                    return Step(gate_s, self._axes if lone_detector else None)
        self._axes, self._stayed_s = axes, 0.0
        others = [each for each in self._familiar if not np.array_equal(each, axes)]
        self._familiar = [axes, *others[: 2 * len(self._opening)]]
        return Step(gate_s, axes)

    def _light(self, latest: Gate, bloch: Floats) -> CountRates:
        data, seconds = latest.observations, latest.trial["seconds"]
        bank = self.follower.bank
        brightness = bank.brightness if bank and data.steady_source else mean_brightness(data, bloch)
        one_second: Observations = data._replace(
            exposure=data.exposure / seconds,
            background=data.background / seconds,
            variance=data.variance / seconds,
        )
        return CountRates(self._model.ports, one_second, brightness)

    def _least_rate_hz(self, latest: Gate) -> float:
        """Follow a lone detector's dark setting with a bright one, or it would look like a blocked beam."""
        data, least_hz = latest.observations, _DARK_SHARE * self._recent.signal_hz
        dark = (data.counts - data.background).sum() < least_hz * latest.trial["seconds"]
        return 2 * least_hz if data.steady_source and dark else 0.0

"""Measure in rounds of growing length, until the fidelity is shown to be above the threshold or below it."""

import math

import numpy as np

from labctl.analysis.listing import text_rows
from labctl.analysis.settings import POINT
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted, duration, state_name
from labctl.base.states import parse_state, storable_state
from labctl.bench.description import MOST_ARMS
from labctl.bench.instruments import role
from labctl.bench.model import BenchModel
from labctl.designs.verification import strategy
from labctl.experiments.budget import SHORTEST_GATE_S, check_time_along
from labctl.experiments.certify.evidence import CHOICE, PASS, UNDECIDED, FidelityEvidence
from labctl.experiments.certify.options import CertifyOptions
from labctl.experiments.certify.response import ScoreResponse
from labctl.experiments.certify.result import CertifyResult, confidence_words, listing_of, remedy
from labctl.experiments.certify.settings import StrategySettings, reach_of
from labctl.experiments.laps import DWELL
from labctl.experiments.schedule import Schedule
from labctl.lab.experiment import LONGEST_GATE_S, Gate, Readout, Setup, Step
from labctl.lab.source import FIRST_GUESS_HZ
from labctl.records.folder import Outcome
from labctl.records.journal import Trial
from labctl.records.reader import Columns, to_columns
from labctl.records.run import Run

_USUAL_PHOTONS, _USUAL_COUNTING_S = 1_000_000, 3600.0
_PURE = 1 - 1e-3  # what typing a Bloch vector to three digits leaves of the purity
_LEAST_SLOPE = 1e-3
_MOST_SETTINGS = 200  # beyond these, leaving out the reflected ports is not considered

_FEWEST_PHOTONS = 10.0  # for each basis, since a round is lost if one has none
_MOST_FIRST_PHOTONS = 1000.0
_LEAST_DWELL_BY_HAND_S = 2.0  # a person would rather count more photons than turn the plates again
_LEAST_GROWTH, _MOST_GROWTH = 0.2, 1.0  # a round's photons, over those before it
_COST_OF_LEARNING = 1.5  # what the logarithm of the wealth loses because the best bet is not known
_MOST_MOVES_A_DWELL = (
    10.0  # rounds stay short where that is cheap, so that a drift acts on all settings alike
)


class Certify(Schedule[CertifyOptions]):
    """Decide whether the fidelity to a state is above a threshold.

    It measures only what bears on the fidelity, and stops as soon as the answer is sure. The exit code is 0
    for pass, 3 for fail and 4 for undecided. With no limit given, it gives up after a million photons or an
    hour of counting.
    """

    name = command = "certify"
    options_model = CertifyOptions
    most_arms, takes_fixed_detectors = MOST_ARMS, True
    open_to_analysis = ()  # the target chose the settings
    dark_settings_in_a_row = 1  # darkness speaks for the source, so each dark setting gets a second look

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._evidence = FidelityEvidence(self.options, setup.model)
        self._settings = self._evidence.settings
        self._yields = self._settings.yields()
        self._round: list[Trial] = []
        self._outcome: Outcome | None = None
        self._least_dwell_s = _LEAST_DWELL_BY_HAND_S if setup.by_hand else SHORTEST_GATE_S
        self._begin_round(np.full(len(self._settings), self._least_dwell_s))
        if self._began_s >= (self.options.seconds or math.inf):  # the time was spent waiting for light
            self._outcome = self._out_of_time()

    @classmethod
    def planned(cls, options: CertifyOptions, model: BenchModel, dry_run: bool) -> CertifyOptions:
        """Choose the bases and the ports."""
        if model.analogue:
            raise InputError("labctl certify counts photons, and this bench reads powers. Use labctl run.")
        arms, name = len(model.analysers), state_name(options.target)
        target = parse_state(options.target, arms)
        if 1 + target @ target < _PURE * 2**arms:
            raise InputError(f"--target must be a pure state, and {name} is mixed. Use labctl run for that.")
        bases = strategy(target, 1 - options.above, list(map(reach_of, model.analysers)))
        chosen = {"target": storable_state(options.target, arms), "bases": tuple(bases)}
        options = options.model_copy(update=chosen)
        if not bases or (response := _planned_response(options, model)).slope < _LEAST_SLOPE:
            raise InputError(
                f"This bench cannot tell {name} from some states that are orthogonal to it. Each arm must be "
                "able to measure both outcomes of the bases that matter, and circular ones need a QWP."
            )
        options = _with_better_ports(options, model, response)
        if len(path := StrategySettings(options, model).readings) > 1:
            check_time_along(options.seconds, path, model.bench, dry_run)
        return options

    @classmethod
    def rehearse(cls, options: CertifyOptions, model: BenchModel) -> list[str]:
        """Say so if not even a perfect source is likely to pass."""
        super().rehearse(options, model)
        response = _planned_response(options, model)
        if response.of_target < response.pass_below:
            return []
        best = response.interval(response.of_target, response.of_target)[0]
        return [
            f"On this bench, even a perfect source can probably be shown only to be above {best:.3f}, so "
            f"expect the verdict fail or undecided. {remedy(model)}"
        ]

    @property
    def points(self) -> int:
        """The settings of all rounds that have been begun."""
        return self._first_point + len(self._settings)

    def point(self, index: int) -> Step:
        """Return a setting of the present round."""
        setting = self._order[index - self._first_point]
        return Step(float(self._dwells_s[setting]), readings=self._settings.readings[setting])

    def fields(self) -> Trial:
        """Note the setting and its dwell in the journal."""
        choice = self._order[self.index - self._first_point]
        return super().fields() | {CHOICE: choice, DWELL: float(self._dwells_s[choice])}

    def learn(self, gate: Gate) -> None:
        """Take in a trial, and at the end of a round look at the evidence."""
        super().learn(gate)
        self._round.append(gate.trial)
        if self.index == self.points:
            self._end_round(to_columns(self._round))

    def replay(self, trials: Columns) -> None:
        """Take in the rounds so far. One that was cut short is not continued: the source may have changed."""
        self.budget.detected = float(self.setup.model.observations(trials).counts.sum())
        self.budget.counted_s = float(trials["seconds"].sum())
        self.index = (int(trials[POINT].max()) // len(self._settings) + 1) * len(self._settings)
        self._end_round(trials)

    def finished(self) -> Outcome | None:
        """End only with a round."""
        return self._outcome

    @property
    def deadline_s(self) -> float | None:  # type: ignore[override]
        """The rounds so far give a result, so a time limit ends a pause."""
        return self.options.seconds

    def remaining_s(self) -> float | None:
        """Go by the photons that a verdict should take, if the source is as it has seemed so far."""
        if not self._evidence.looks:
            return None
        photons = max(self._photons_needed() - self._evidence.counts.sum(), 0.0)
        dwells_s = self._dwells_for(photons * self._settings.shares)
        needed_s = float(dwells_s.sum()) + self.budget.moves_s(unplanned=len(dwells_s))
        return min(needed_s, self._counting_left_s(0.0))

    def readout(self) -> Readout:
        """Show the evidence of the rounds so far."""
        evidence = self._evidence
        values: dict[str, object] = {
            "verdict": evidence.verdict,
            "fidelity_interval": list(evidence.interval),
        }
        if (fidelity := evidence.fidelity) is not None:
            values["fidelity"] = fidelity
        return Readout(values, text_rows(listing_of(evidence, self.options)))

    @classmethod
    def analyse(cls, run: Run, options: CertifyOptions) -> CertifyResult:
        """Give the verdict."""
        return CertifyResult(run, options)

    def _begin_round(self, dwells_s: Floats) -> None:
        self._first_point, self._dwells_s, self._round = self.index, dwells_s, []
        self._order = self._settings.in_random_order(self.setup.rng)

    def _end_round(self, trials: Columns) -> None:
        self._evidence.take(trials)
        self._outcome = self._decided() or self._at_a_limit()
        if not self._outcome:
            self._begin_round(self._next_dwells_s())

    def _decided(self) -> Outcome | None:
        evidence, options = self._evidence, self.options
        if evidence.verdict != UNDECIDED:
            side = "above" if evidence.verdict == PASS else "below"
            claim = f"the fidelity is {side} {options.above:.12g}, at {confidence_words(options)}"
            return Outcome("completed", f"{evidence.verdict.capitalize()}: {claim}.")
        if evidence.is_limited_by_bench:
            return Outcome(
                "completed", "Undecided: the fidelity is too near the threshold for this bench to tell."
            )
        return None

    def _at_a_limit(self) -> Outcome | None:
        if self.budget.detected >= self._most_photons:
            return Outcome("completed", f"Undecided at the limit of {counted(self._most_photons, 'photon')}.")
        moves_s = self.budget.moves_s(unplanned=len(self._settings)) if len(self._settings) > 1 else 0.0
        least_s = max(0.02 * self.budget.counted_s, SHORTEST_GATE_S * len(self._settings))
        return self._out_of_time() if self._time_left_s(moves_s) < least_s else None

    def _out_of_time(self) -> Outcome:
        limit = duration(self.options.seconds) if self.options.seconds else "an hour of counting"
        return Outcome("completed", f"Undecided at the limit of {limit}.")

    @property
    def _most_photons(self) -> float:
        return self.budget.photons if self.options.limited else _USUAL_PHOTONS

    def _time_left_s(self, moves_s: float) -> float:
        if self.options.limited:
            return self.budget.time_left_s(moves_s)
        return max(_USUAL_COUNTING_S - self.budget.counted_s, 0.0)

    def _counting_left_s(self, moves_s: float) -> float:
        """Return what the limits allow. Aiming a little past the photons saves a last, tiny round."""
        missing = max(self._most_photons - self.budget.detected, 0.0)
        return min((missing + 2 * math.sqrt(missing) + 2) / self.budget.rate_hz, self._time_left_s(moves_s))

    def _photons_needed(self) -> float:
        """Return about how many photons in all will take the mean score clear of the nearer boundary."""
        response, score = self._evidence.response, self._evidence.scores.mean
        if response is None or score is None:
            return _MOST_FIRST_PHOTONS
        boundaries = [each for each in (response.pass_below, response.fail_above) if each > 0]
        information = min((_information(max(score, 0.0), each) for each in boundaries), default=0.0)
        return (_COST_OF_LEARNING - math.log(self.options.risk)) / max(information, 1e-15)

    def _next_dwells_s(self) -> Floats:
        settings, used = self._settings, float(self._evidence.counts.sum())
        most = max(_MOST_GROWTH * used, _MOST_FIRST_PHOTONS - used)
        photons = min(max(self._photons_needed() - used, _LEAST_GROWTH * used), most)
        dwells_s = self._dwells_for(photons * settings.shares)
        longest_s = max(LONGEST_GATE_S, _MOST_MOVES_A_DWELL * self.budget.move_s)
        dwells_s *= min(longest_s / dwells_s.max(), 1.0)
        dwells_s = np.maximum(dwells_s, self._dwells_for(np.full(len(settings.shares), _FEWEST_PHOTONS)))
        moves_s = self.budget.moves_s(unplanned=len(settings)) if len(settings) > 1 else 0.0
        dwells_s *= min(self._counting_left_s(moves_s) / dwells_s.sum(), 1.0)
        return np.maximum(dwells_s, self._least_dwell_s)

    def _dwells_for(self, photons: Floats) -> Floats:
        """Return the time at each setting that gives each basis so many photons."""
        detected = math.prod(min(len(arm.channels), 2) / 2 for arm in self.setup.model.bench.arm)
        offered_hz = (self.budget.detected + 2) / (self.budget.counted_s + 1 / FIRST_GUESS_HZ) / detected
        each_s = photons / (offered_hz * self._yields.sum(axis=1))
        return np.asarray((each_s[:, None] * (self._yields > 0)).max(axis=0))


def _information(score: float, boundary: float) -> float:
    """Return roughly the relative entropy that each photon adds, between two mean scores."""
    return (score - boundary) ** 2 / (score + boundary)


def _planned_response(options: CertifyOptions, model: BenchModel) -> ScoreResponse:
    settings = StrategySettings(options, model)
    readings = [
        np.array([[each[role(arm, name)] for name in analyser.mounts] for each in settings.readings])
        for arm, analyser in enumerate(model.analysers)
    ]
    return ScoreResponse(options, model, settings, readings)


def _with_better_ports(options: CertifyOptions, model: BenchModel, response: ScoreResponse) -> CertifyOptions:
    """Leave out the reflected ports, which leak most, if a good source then passes with fewer photons."""
    arms = sum(arm.reflected is not None for arm in model.bench.arm)
    if not (model.uncertain and arms) or len(options.bases) * 2 ** len(model.analysers) > _MOST_SETTINGS:
        return options

    def merit(each: ScoreResponse, share_used: float) -> tuple[float, float]:
        good = each.of_target + each.slope * (1 - options.above) / 4
        information = _information(good, each.pass_below) if good < each.pass_below else 0.0
        return share_used * information, -good  # if neither can pass, the one that shows more

    other = options.model_copy(update={"transmitted_only": True})
    return other if merit(_planned_response(other, model), 0.5**arms) > merit(response, 1.0) else options

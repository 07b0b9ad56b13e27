"""Turn the plates in known light, and fit each arm's analyser."""

from contextlib import suppress
from typing import NamedTuple

from calibration.analyser import Analyser
from calibration.errors import CalibrationError
from calibration.file import ArmCalibration
from calibration.plan import EXTINCTIONS, extinctions, further_survey, survey
from labctl.analysis.optics.findings import Findings
from labctl.analysis.optics.inputs import is_dark
from labctl.analysis.optics.refitting import fit_arm, refit
from labctl.analysis.runs import measurement_of
from labctl.base.errors import InputError
from labctl.base.states import StateLike, storable_state
from labctl.bench.description import Bench
from labctl.bench.instruments import device_names, role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.experiments.calibration_sweep.budget import PhotonBudget
from labctl.experiments.calibration_sweep.checks import check_sweep
from labctl.experiments.calibration_sweep.gates import SWEPT_ARM, SweepRecord
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.experiments.calibration_sweep.output import own_file
from labctl.experiments.schedule import POINT, Schedule
from labctl.lab.experiment import Gate, Readout, Setup, Step
from labctl.records.header import Header
from labctl.records.journal import Trial
from labctl.records.reader import Columns, rows_of
from labctl.records.run import Run

_HALF_TURN_SETTINGS = 32
_HALF_TURN_SETTINGS_BY_HAND = 12
_PASSES_AGAINST_DRIFT = 4
_SURVEY, _FURTHER_SURVEY, _EXTINCTIONS = _LEGS = range(3)
_PHOTON_SHARES = 0.25, 0.64, 0.11  # by leg; the first saves photons for the many settings of a rough bench
_DARK_GATES = 10


class _Point(NamedTuple):
    turn: int
    setting: int
    """Counted from the start of its turn."""
    angles_deg: dict[str, float]


class CalibrationSweep(Schedule[SweepOptions]):
    """Each arm's plates go over a survey, and then to the extinctions that the survey reveals.

    The survey has two legs. The second is three times as long if the first shows that the bench is rough.
    The sweeps so far are saved as a calibration file after every setting, so that they can be fitted even
    if the run is never resumed.
    """

    name = "calibration"
    options_model = SweepOptions
    uses_calibration = False
    light_at_analysers = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        bench = setup.model.bench
        self._record = SweepRecord(setup.header, setup.model, self.options)
        self.waits_for_light = bool(self._record.inputs)
        self._file = own_file(setup.folder, setup.header, self.options)
        # A lone detector heralds the other arm only while its own plates stand still and pass the light.
        together = all(arm.reflected is not None for arm in bench.arm)
        arms = list(range(len(bench.arm)))
        self._turns = [arms] if together else [[arm] for arm in arms]
        self._passes = 1 if together or bench.wiring.pairs else _PASSES_AGAINST_DRIFT
        self._per_half_turn = _HALF_TURN_SETTINGS_BY_HAND if setup.by_hand else _HALF_TURN_SETTINGS
        self._budgets = [PhotonBudget(self.options.photons, setup.model.analogue) for _ in self._turns]
        self._analysers: list[Analyser] = [arm.analyser for arm in self._record.declared]
        self._path: list[_Point] = []
        self._legs_planned = 0
        self._replaying = False

    @classmethod
    def planned(cls, options: SweepOptions, model: BenchModel, dry_run: bool) -> SweepOptions:
        """Refuse light, or an earlier calibration, with which the sweep could not be fitted."""
        check_sweep(options, model, dry_run)
        if is_dark(options.input):
            return options
        return options.model_copy(update={"input": storable_state(options.input, len(model.analysers))})

    @classmethod
    def simulated_source(cls, options: SweepOptions, bench: Bench) -> tuple[StateLike, Bench]:
        """Send in the light that the user would."""
        if not is_dark(options.input):
            return options.input, bench
        blocked = bench.simulation.model_copy(update={"rate_hz": 0.0})
        return "mixed", bench.model_copy(update={"simulation": blocked})

    @classmethod
    def check_devices(cls, options: SweepOptions, header: Header) -> None:
        """Refuse to add to a calibration of other instruments."""
        earlier, devices = (
            options.earlier_calibration,
            {} if header.simulated else device_names(header.devices),
        )
        if earlier and (differences := earlier.mismatches(None, devices)):
            raise InputError(f"Cannot add to the earlier calibration. {differences[0]}")

    @property
    def points(self) -> int:
        """The settings of all turns. It grows if an arm turns out to be rough."""
        if not self._record.inputs:
            return _DARK_GATES
        legs = [self._per_half_turn, self._per_half_turn, EXTINCTIONS] * len(self._turns)
        return len(self._path) + sum(legs[self._legs_planned :])

    def point(self, index: int) -> Step:
        """Return a setting and its share of the photons. In the dark the plates stay where they are."""
        if not self._record.inputs:
            return Step(1.0)
        while len(self._path) <= index:
            self._extend_path()
        turn, setting, angles_deg = self._path[index]
        return Step(self._budgets[turn].seconds_at(setting), angles_deg=angles_deg)

    def fields(self) -> Trial:
        """Note whose plates turn."""
        swept_arm = self._path[self.index].turn + 1 if len(self._turns) > 1 and self._path else 0
        return super().fields() | {SWEPT_ARM: swept_arm}

    def learn(self, gate: Gate) -> None:
        """Add a gate to the sweep, and save it once its setting is done."""
        index = int(gate.trial[POINT])
        if self._record.inputs:
            self.point(index)  # in a replay, so that each leg comes from the ones before it alone
            turn, setting, _ = self._path[index]
            self._budgets[turn].spend(setting, self.setup.model.gate(self._turns[turn][0], gate.trial))
        self._record.add(gate.trial)
        super().learn(gate)
        if self._file and self.index > index and not self._replaying:
            self._record.calibration().save(self._file)

    def replay(self, trials: Columns) -> None:
        """Rebuild the sweep without saving each step of it again."""
        self._replaying = True
        super().replay(trials)
        self._replaying = False

    def readout(self) -> Readout:
        """Show the place in the sweep."""
        done = min(self.index, self.points)
        return Readout({"settings": done}, [("Settings", f"{done} of {self.points}")])

    @classmethod
    def analyse(cls, run: Run, options: SweepOptions) -> Findings:
        """Fit a finished sweep. One that was cut short is fitted only on request."""
        calibration = refit(_record_of(run, options).calibration()) if run.outcome.finished else None
        path = own_file(run.folder, run.header, options)
        notes = [] if calibration else ["The sweep is not finished, so it has not been fitted."]
        findings = Findings(calibration, notes=notes, seconds=run.summary.seconds, path=path, run=run.summary)
        measurement_of(run, findings)
        return findings

    @classmethod
    def conclude(cls, run: Run, options: SweepOptions) -> Findings:
        """Save the gates, and then their fit."""
        path = own_file(run.folder, run.header, options)
        if path and len(run.trials["trial"]):
            _record_of(run, options).calibration().save(path)
        findings = cls.analyse(run, options)
        if path and findings.calibration:
            findings.calibration.save(path)
        return findings

    def _extend_path(self) -> None:
        """Plan the next leg, which follows from the journal."""
        turn, leg = divmod(self._legs_planned, len(_LEGS))
        inputs, arms = self._record.inputs, self._turns[turn]
        standing = self._path[-1].angles_deg if self._path else {}
        parked = mount_angles(self._analysers, inputs, standing)
        rough = leg == _FURTHER_SURVEY and not self.setup.by_hand and any(map(self._seems_rough, arms))
        paths = []
        for arm in arms:
            roles = [role(arm, name) for name in self._analysers[arm].mounts]
            start = tuple(standing.get(name, 0.0) for name in roles)
            if leg == _SURVEY:
                path = survey(self._per_half_turn, start, self._passes)
            elif leg == _FURTHER_SURVEY:
                path = further_survey(self._per_half_turn, start, self._passes, rough=rough)
            else:
                self._analysers[arm] = self._fit(arm, smooth=True).analyser
                path = extinctions(self._analysers[arm], inputs[arm], start)
            paths.append([dict(zip(roles, angles, strict=True)) for angles in path])
        first = sum(point.turn == turn for point in self._path)
        for setting, parts in enumerate(zip(*paths, strict=True), first):
            angles_deg = parked | {name: angle for part in parts for name, angle in part.items()}
            self._path.append(_Point(turn, setting, angles_deg))
        self._budgets[turn].plan(len(paths[0]), _PHOTON_SHARES[leg])
        self._legs_planned += 1

    def _seems_rough(self, arm: int) -> bool:
        with suppress(CalibrationError):  # the whole survey may yet be enough for a fit
            return self._fit(arm).rough
        return False

    def _fit(self, arm: int, *, smooth: bool = False) -> ArmCalibration:
        return fit_arm(self._record.arm(arm), arm + 1 if len(self._analysers) > 1 else None, smooth=smooth)


def _record_of(run: Run, options: SweepOptions) -> SweepRecord:
    record = SweepRecord(run.header, run.model, options)
    for trial in rows_of(run.trials):
        record.add(trial)
    return record

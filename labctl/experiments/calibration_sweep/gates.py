"""Gather a calibration run's trials into the sweep of each arm."""

from dataclasses import replace

from calibration.analyser import Vector
from calibration.file import ArmCalibration, Calibration
from calibration.sweep import Sweep
from calibration.window import NO_WINDOW
from labctl.analysis.optics.inputs import arm_inputs, is_dark
from labctl.analysis.optics.refitting import has_flaws_to_find, unfitted_arms
from labctl.analysis.settings import POINT
from labctl.bench.instruments import device_names
from labctl.bench.model import BenchModel
from labctl.experiments.calibration_sweep.options import SweepOptions
from labctl.records.header import Header
from labctl.records.journal import Trial
from labctl.records.reader import to_columns

SWEPT_ARM = "swept_arm"
"""The journal field that numbers the turn, from 1; 0 if there is only one."""


def inputs_of(options: SweepOptions, model: BenchModel) -> list[Vector]:
    """Return the light that enters each arm, and refuse any that does not suit this sweep."""
    first = not options.earlier and any(each.mounts for each in model.analysers)
    return arm_inputs(options.input, len(model.analysers), first=first)


def arms_by_turn(model: BenchModel) -> list[list[int]]:
    """Return the arms of each turn. Those of one kind go together, unless a lone detector has to herald.

    It does so only while it gets the light. Behind unknown retarders, a first turn of no arm looks for that.
    """
    swept = [arm for arm, each in enumerate(model.analysers) if has_flaws_to_find(each)]
    lone = [arm for arm in swept if len(model.bench.arm[arm].channels) == 1]
    if model.heralds and lone and len(swept) > 1:
        turns = [[arm] for arm in swept]
        return [[], *turns] if any(model.analysers[arm].retarders for arm in lone) else turns
    kinds = {arm: (bool(model.analysers[arm].retarders), bool(model.analysers[arm].mounts)) for arm in swept}
    return [[arm for arm in swept if kinds[arm] == kind] for kind in dict.fromkeys(kinds.values())]


def pool_into(sums: list[Trial], trial: Trial, apart: bool) -> None:
    """Add a trial to the last one if that is at the same setting. A power meter's means are kept `apart`."""
    if apart or not sums or any(sums[-1][name] != trial[name] for name in ("setting", POINT)):
        sums.append(dict(trial))
        return
    last = sums[-1]
    last["time_s"] = trial["time_s"]
    for name in last.keys() & trial.keys():
        if name == "seconds" or name.startswith(("counts_", "accidentals_")):
            last[name] += trial[name]


class SweepRecord:
    """The sweeps so far. Trials at one setting are added up into one gate."""

    def __init__(self, header: Header, model: BenchModel, options: SweepOptions) -> None:
        self._header, self._model = header, model
        bench, earlier = model.bench, options.earlier_calibration
        self.declared = [
            ArmCalibration(arm.analyser, channels=arm.channels, input_extinction=options.input_extinction)
            for arm in bench.arm
        ]
        """Each arm as the bench file declares it, with any earlier sweeps."""
        if earlier:
            self.declared = unfitted_arms(earlier, bench)
        self._preparation = earlier.preparation if earlier else None
        self.inputs: list[Vector] = []
        """The light that enters each arm; empty with the beam blocked."""
        if not is_dark(options.input):
            self.inputs = inputs_of(options, model)
        self._sums: list[Trial] = []

    def add(self, trial: Trial) -> None:
        """Take in a trial."""
        pool_into(self._sums, trial, apart=self._model.analogue or not self.inputs)

    def arm(self, index: int) -> ArmCalibration:
        """Return an arm with this sweep added to its earlier ones, not yet fitted."""
        arm = self.declared[index]
        turns = [number for number, arms in enumerate(arms_by_turn(self._model), 1) if index in arms]
        own = (each for each in self._sums if turns and each[SWEPT_ARM] in (0, *turns))
        gates = tuple(self._model.gate(index, each) for each in own)
        if not gates:
            return arm
        window = self._model.window(to_columns(self._sums)) or NO_WINDOW
        sweep = Sweep(self.inputs[index] if self.inputs else None, gates, window)
        return replace(arm, sweeps=(*arm.sweeps, sweep))

    def brightest(self, index: int) -> dict[str, float]:
        """Return the controls with which an arm's detectors have had most light, if they have counted yet."""
        gates = [self._model.gate(index, each) for each in self._sums]
        return max(gates, key=lambda gate: sum(gate.singles) / gate.seconds).controls if gates else {}

    def calibration(self) -> Calibration:
        """Return all arms as a calibration that is not yet fitted."""
        header = self._header
        devices = {} if header.simulated else device_names(header.devices)
        arms = tuple(map(self.arm, range(len(self.declared))))
        return Calibration(
            arms,
            header.bench.wavelength_nm,
            devices,
            header.started,
            header.simulated,
            preparation=self._preparation,
        )

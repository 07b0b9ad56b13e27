"""Turn an experiment's steps into moves, and gates into numbered lines of the journal."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calibration.analyser import Vector
from drivers.errors import InstrumentError
from drivers.protocols import Reading
from labctl.bench.fields import VOID_FROM, reading_fields
from labctl.bench.instruments import analyser_roles, fields_by_role, role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import mount_angles
from labctl.lab.apparatus import Apparatus
from labctl.lab.counter_watch import CounterFault, CounterWatch
from labctl.lab.experiment import Gate, Step
from labctl.records.journal import Trial, TrialSink
from labctl.records.log import Log, bind_trial
from labctl.records.reader import Columns, latest


@dataclass(frozen=True)
class Record:
    """Where a run's trials and events go, and how to read all its trials back."""

    journal: TrialSink
    log: Log
    recall: Callable[[], Columns]


class Recorder:
    """Keeps a run's time and numbering, which go on from the `past` trials of a resumed run."""

    def __init__(self, apparatus: Apparatus, model: BenchModel, record: Record, past: Columns | None) -> None:
        self.apparatus, self.model, self.record = apparatus, model, record
        self._last_trial = int(latest(past, "trial"))
        self._last_setting = int(latest(past, "setting"))
        self._origin_s = apparatus.clock.now_s() - latest(past, "time_s")
        self._mount_fields = fields_by_role(model.bench)
        self._arms = [
            (analyser, [role(arm, name) for name in analyser.mounts], model.fields[arm])
            for arm, analyser in enumerate(model.analysers)
        ]
        self._analyser_roles = analyser_roles(model.bench)
        self._wanted: list[list[float]] = []
        self._read_back_values: dict[str, float] = {}
        self._setting: Trial = {}
        self._axes: list[Vector] = []
        self._reading: Reading | None = None
        self._watch = CounterWatch(model.bench.wiring.channels, apparatus.count)

    def elapsed_s(self) -> float:
        """Return the run's time on the bench."""
        return self.apparatus.clock.now_s() - self._origin_s

    def move(self, step: Step) -> float:
        """Go to a step's setting, and return how long that took."""
        began_s, readings = self.elapsed_s(), {}
        self._wanted = [] if step.axes is None else np.asarray(step.axes, float).reshape(-1, 3).tolist()
        if self._wanted:
            readings = mount_angles(self.model.analysers, self._wanted, self.apparatus.commanded)
        self.apparatus.move({**readings, **(step.readings or {})})
        self._last_setting += 1
        self._note_setting()
        return self.elapsed_s() - began_s

    def return_to(self, trial: Trial) -> None:
        """Put the mounts back where they were sent for an earlier trial."""
        set_here = self._mount_fields.keys() - self.apparatus.untouched
        self.apparatus.move({name: trial[self._mount_fields[name][0]] for name in set_here})
        self._note_setting()  # they may have come from the other side this time

    def count(self, seconds: float, with_tags: bool = False) -> Gate:
        """Count once, and return what would be the next trial.

        A counter that is at fault gets one more chance. Then its trials are voided, and `InstrumentError` is
        raised.
        """
        gate, fault = self._count(seconds, with_tags)
        if fault is None:
            return gate
        self.record.log.warning("fault", action="count", message=fault.message)
        if fault.first_trial >= self._last_trial:
            again, still = self._count(seconds, with_tags)
            if still is None:
                return again
        self.append(gate.trial | {VOID_FROM: fault.first_trial})
        raise InstrumentError(f"{fault.message} The trials from number {fault.first_trial} on are left out.")

    def _count(self, seconds: float, with_tags: bool) -> tuple[Gate, CounterFault | None]:
        began_s = self.elapsed_s()
        reading, tags = self.apparatus.tag(seconds) if with_tags else (self.apparatus.count(seconds), None)
        self._reading = reading
        time_s = self.elapsed_s()
        if self.apparatus.read_back != self._read_back_values:
            self._note_setting()
        self._last_setting = max(self._last_setting, 1)
        trial: Trial = {
            "trial": self._last_trial + 1,
            "setting": self._last_setting,
            "time_s": time_s,
            "unix_s": round(time.time(), 3),
            **self._setting,
            **reading_fields(reading),
            "count_s": round(time_s - began_s, 9),
        }
        fault = None if self.model.analogue else self._watch.fault_in(reading, seconds, self._last_trial + 1)
        return Gate(trial, self.model.observations_at(trial, self._axes), tags), fault

    def append(self, trial: Trial) -> None:
        """Put a trial in the journal."""
        self.record.journal.append(trial)
        self._last_trial += 1
        bind_trial(self.record.log, self._last_trial)

    def rates_hz(self) -> dict[str, float]:
        """Return the count rates of the latest gate, on the channels and pairs that the bench uses."""
        reading, wiring = self._reading, self.model.bench.wiring
        if reading is None or reading.std_w is not None:
            return {}
        counts = {str(channel): reading.singles[channel] for channel in wiring.channels}
        counts |= {"_".join(map(str, each)): reading.coincidences[each] for each in wiring.pairs}
        return {name: float(count / reading.seconds) for name, count in counts.items()}

    def _note_setting(self) -> None:
        commanded_values = self.apparatus.commanded
        self._read_back_values = read_back_values = dict(self.apparatus.read_back)
        self._setting = setting = Trial()
        self._axes = []
        for (_, _, fields), axis in zip(self._arms, self._wanted, strict=False):
            setting.update(zip(fields.wanted, axis, strict=False))
        for name, (commanded, read_back) in self._mount_fields.items():
            if name not in self.apparatus.unknown or name in self._analyser_roles:
                setting[commanded], setting[read_back] = commanded_values[name], read_back_values[name]
        if unknown := [name for name in self._analyser_roles if name in self.apparatus.unknown]:
            stand_ins = {self.apparatus.controls[name].text(read_back_values[name], "g") for name in unknown}
            self.record.log.warning(
                "angle_unknown",
                message=f"labctl does not know the setting of {' or '.join(unknown)}, and leaves it as it "
                f"is. The journal has {' or '.join(sorted(stand_ins))} in its place. To record true values, "
                "give a setting.",
            )
        for analyser, roles, fields in self._arms:
            readings = [read_back_values[name] for name in roles]
            travels = [round(self.apparatus.travel[name], 4) for name in roles]
            if analyser.has_backlash:
                readings = analyser.without_lag(readings, travels)
            setting.update(zip(fields.travel, travels, strict=True))
            self._axes.append(analyser.axis(*readings))
            if not analyser.without_curve:
                setting.update(zip(fields.measured, self._axes[-1], strict=False))

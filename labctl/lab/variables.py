"""Set a sweep's variables, wait for them to settle, and read them back."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from drivers.errors import InstrumentError
from drivers.own_calls import Caller, is_number
from drivers.own_code import short_name
from labctl.bench.instruments import Instruments
from labctl.bench.model import BenchModel
from labctl.bench.variables import PREPARE, Value, is_parameter, mount_values
from labctl.lab.apparatus import Apparatus
from labctl.lab.interrupts import StopRequest
from labctl.records.log import Log

OwnFunction = tuple[Callable[..., Any], Caller]
"""A function or a QCoDeS parameter, and the thread that calls it."""


class VariableSetter:
    """Sets only what has changed since the last point. A dry run has no `functions`, and only waits."""

    def __init__(
        self,
        instruments: Instruments,
        model: BenchModel,
        functions: Mapping[str, OwnFunction],
        log: Log,
        stop: StopRequest,
    ) -> None:
        self._instruments, self._model, self._functions, self._stop = instruments, model, functions, stop
        self._new_apparatus = partial(Apparatus, instruments, model.bench, log, stop)
        self._apparatus = self._new_apparatus()
        self._settled: dict[str, Value] = {}
        self._read_back: dict[str, float] = {}
        self.held: dict[str, float] = {}
        """Where the swept mounts were last sent, by role."""

    def set(self, values: Mapping[str, Value]) -> dict[str, float]:
        """Go to a point, and return the values that could be read back."""
        variables = self._model.bench.variables
        changed = [name for name in values if name in variables and self._settled.get(name) != values[name]]
        for name in changed:
            self._settled.pop(name, None)  # until all have settled, since any call may fail
            self._read_back.pop(name, None)
            if name in self._functions:
                self._write(name, values[name])
        with self._stop.at_once():
            self._instruments.clock.sleep(max((variables[name].settle_s for name in changed), default=0.0))
        for name in changed:
            if name in self._functions:
                self._read(name)
            self._settled[name] = values[name]
        return self._read_back | self._turn_mounts(values)

    def _write(self, name: str, value: Value) -> None:
        target: Any = self._functions[name][0]
        self._call(name, f"({value})", partial(target.set if is_parameter(target) else target, value))

    def _read(self, name: str) -> None:
        target: Any = self._functions[name][0]
        if is_parameter(target) and getattr(target, "gettable", hasattr(target, "get")):
            self._call(name, ".get()", target.get)

    def _call(self, name: str, arguments: str, function: Callable[[], Any]) -> None:
        variable, caller = self._model.bench.variables[name], self._functions[name][1]
        what = (name if is_parameter(self._functions[name][0]) else short_name(variable.driver)) + arguments
        call = partial(caller.call, what, function, variable.timeout_s)
        try:
            returned = self._apparatus.attempt(f"change of {name}", call)
        except InstrumentError as error:
            raise VariableError(str(error)) from error.__cause__
        if is_number(returned):
            if not math.isfinite(returned):  # like an error that the function raises, it fails this point
                raise VariableError(f"{what} returned {returned}, so {name} is not known.") from ValueError()
            self._read_back[name] = float(returned)

    def _turn_mounts(self, values: Mapping[str, Value]) -> dict[str, float]:
        if not (of_mounts := {n: each for n, each in values.items() if n not in self._model.bench.variables}):
            return {}
        apparatus = self._new_apparatus()  # the last job has moved the others
        wanted = {
            name: mount_values(name, each, self._model, apparatus.commanded)
            for name, each in of_mounts.items()
        }
        found = apparatus.move({role: value for each in wanted.values() for role, value in each.items()})
        self.held = {role: apparatus.commanded[role] for each in wanted.values() for role in each}
        return {
            name: apparatus.controls[role].unwrapped(found[role], value)
            for name in wanted.keys() - {PREPARE}
            for role, value in wanted[name].items()
        }


class VariableError(InstrumentError):
    """A variable could not be set or read. Its cause is what the lab's function raised, if anything."""

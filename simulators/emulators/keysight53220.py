"""A Keysight 53220A or 53230A as a timed totalizer."""

import re
from functools import partial

from drivers.counters.keysight53220 import KeysightSettings
from drivers.protocols import Wiring
from simulators.emulators.scpi import Handler, ScpiEmulator, number_within
from simulators.light import Light

_TIMED_OUT = 9.91e37


class KeysightEmulator(ScpiEmulator):
    """Counts nothing under auto-level, which cannot find the height of sparse pulses."""

    def __init__(self, light: Light, model: str = "53220A") -> None:
        self.timeout_s = 1.0
        self.overloaded: set[int] = set()
        """The inputs whose protection relay has tripped."""
        self._light = light
        self._shortest_gate_s = 1e-4 if model == "53220A" else 1e-6
        self._reset("")
        commands: dict[str, Handler] = {
            "*RST": self._reset,
            "SYSTem:TIMeout": self._set_timeout,
            "SYSTem:TIMeout?": lambda _: _formatted(self.timeout_s),
            "CONFigure:TOTalize:TIMed": self._configure,
            "[SENSe:]TOTalize:GATE:TIME": self._set_gate,
            "READ?": self._read,
        }
        for channel, node in ((1, "INPut[1]"), (2, "INPut2")):
            commands |= {f"{node}:{name}": lambda _: None for name in ("COUPling", "IMPedance", "SLOPe")}
            commands[f"{node}:LEVel"] = partial(self._set_level, channel)
            commands[f"{node}:LEVel?"] = partial(self._tell_level, channel)
            commands[f"{node}:PROTection?"] = partial(self._tell_protection, channel)
        super().__init__(light.clock, f"Agilent Technologies,{model},MY00000001,emulated", commands)

    def _reset(self, _: str) -> None:
        self._channel: int | None = None
        self._gate_s = 0.1
        self._fixed_levels: dict[int, float] = {}

    def _set_timeout(self, argument: str) -> None:
        self.timeout_s = number_within(argument, 0.01, 2000)

    def _configure(self, argument: str) -> None:
        found = re.fullmatch(r"(.+?) *, *\(@([12])\)", argument)
        if found is None:
            raise ValueError(argument)
        self._set_gate(found[1])
        self._channel = int(found[2])
        self._fixed_levels.clear()

    def _set_gate(self, argument: str) -> None:
        self._gate_s = number_within(argument, self._shortest_gate_s, 1000)

    def _set_level(self, channel: int, argument: str) -> None:
        self._fixed_levels[channel] = round(number_within(argument, -5.125, 5.125) * 400) / 400

    def _tell_level(self, channel: int, _: str) -> str:
        return _formatted(self._fixed_levels.get(channel, 0.0))

    def _tell_protection(self, channel: int, _: str) -> int:
        return int(channel in self.overloaded)

    def _read(self, _: str) -> None:
        if self._channel is None or self._gate_s > self.timeout_s:
            self.measure(self.timeout_s, lambda _: self.report(_formatted(_TIMED_OUT)))
        else:
            self.measure(self._gate_s, partial(self._finish, self._channel))

    def _finish(self, channel: int, start_s: float) -> None:
        count = self._light.count(start_s, self._gate_s).singles.get(channel, 0)
        self.report(_formatted(count if channel in self._fixed_levels else 0))


def _formatted(value: float) -> str:
    mantissa, exponent = f"{value:+.14E}".split("E")
    return f"{mantissa}E{int(exponent):+04d}"


def emulate(settings: KeysightSettings, wiring: Wiring, light: Light) -> KeysightEmulator:
    """Make a 53220A."""
    return KeysightEmulator(light)

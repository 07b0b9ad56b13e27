"""A Stanford Research SR400, for single periods timed by its own clock."""

from drivers.counters.sr400 import Sr400Settings
from drivers.protocols import Wiring
from simulators.emulators.base import LineEmulator
from simulators.light import Light

_DATA_READY, _SCAN_FINISHED, _OVERFLOWED, _COMMAND_ERROR = 2, 4, 8, 128
_LARGEST_COUNT = 10**9 - 1
_WAIT_STEP_S = 0.0033  # on RS-232, each character waits SW times this long
_PER_COUNTER = ("CI", "CP", "DL", "DS", "GM", "GD", "GW")


class Sr400Emulator(LineEmulator):
    """Wakes with counter A on the 10 MHz clock, so that a driver must choose the inputs.

    Without `one_period_is_a_scan`, the end of a period sets only "data ready".
    """

    def __init__(
        self, light: Light, *, gpib: bool = False, echo: bool = False, one_period_is_a_scan: bool = True
    ) -> None:
        super().__init__(light.clock)
        self.status = 0
        self._light = light
        self._echo = echo
        self._finished = _DATA_READY | _SCAN_FINISHED * one_period_is_a_scan
        self._line_free_s = self.now_s()
        self._end = "\r\n" if gpib else "\r"
        self._settings: dict[str, float] = {"CM": 0, "NP": 1, "NE": 0, "DT": 1}
        self._settings |= {f"{name}{counter}": 0 for name in _PER_COUNTER for counter in range(3)}
        self._settings |= {"CI1": 2, "CP2": 1e7} | ({} if gpib else {"SW": 6})
        self._counts = {"QA": -1, "QB": -1}
        self._period: object | None = None

    def handle_line(self, line: str) -> None:
        """Obey each command. After a bad one, set the error bit and drop the rest of the line."""
        if self._echo:
            self.send(f"{line}\r\nOK> ".encode("latin-1"))
        try:
            for command in filter(None, line.upper().replace(" ", "").split(";")):
                self._obey(command[:2], command[2:].split(",") if command[2:] else [])
        except (LookupError, ValueError, OverflowError):
            self.status |= _COMMAND_ERROR

    def _obey(self, name: str, arguments: list[str]) -> None:
        if name == "SS":
            self._say(self.status)
            self.status = 0
        elif name in self._counts:
            self._say(self._counts[name])
        elif name == "CR":
            self._reset()
        elif name == "CS":
            self._start()
        else:
            self._set_or_tell(name + arguments.pop(0) if name in _PER_COUNTER else name, arguments)

    def _set_or_tell(self, key: str, arguments: list[str]) -> None:
        value = self._settings[key]
        if not arguments:
            digits = str(int(value))
            self._say(f"{digits[0]}E{len(digits) - 1}" if key.startswith("CP") else f"{value:g}")
            return
        value = float(arguments[0])
        if key.startswith("CP"):
            digits = str(int(value))
            value = int(digits[0]) * 10 ** (len(digits) - 1)
        if (key.startswith("CP") and not 1 <= value <= 9e11) or (key.startswith("DL") and abs(value) > 0.3):
            raise ValueError(value)
        self._settings[key] = value
        if key == "CM":
            self._reset()

    def _reset(self) -> None:
        self._period = None
        self._counts = {"QA": -1, "QB": -1}

    def _start(self) -> None:
        if self._period is None:  # a finished scan needs a reset before it will start again
            self._period = period = object()
            start_s, seconds = self.now_s(), self._settings["CP2"] / 1e7
            self.after(seconds, lambda: self._finish(period, start_s, seconds))

    def _finish(self, period: object, start_s: float, seconds: float) -> None:
        if period is not self._period:
            return
        sources = {0: seconds * 1e7, **self._light.count(start_s, seconds).singles}
        for query, source in (("QA", "CI0"), ("QB", "CI1")):
            self._counts[query] = min(round(sources.get(int(self._settings[source]), 0)), _LARGEST_COUNT)
        self.status |= self._finished | _OVERFLOWED * (_LARGEST_COUNT in self._counts.values())

    def _say(self, reply: object) -> None:
        line = f"{reply}{self._end}".encode()
        sending_s = len(line) * self._settings.get("SW", 0) * _WAIT_STEP_S
        self._line_free_s = max(self._line_free_s, self.now_s()) + sending_s
        self.send(line, self._line_free_s - self.now_s())


def emulate(settings: Sr400Settings, wiring: Wiring, light: Light) -> Sr400Emulator:
    """Make an SR400 that ends its replies as on the declared kind of link."""
    return Sr400Emulator(light, gpib=settings.on_gpib())

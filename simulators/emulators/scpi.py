"""An SCPI instrument: headers in short or long form and any case, optional nodes, and an error queue."""

import re
from collections import deque
from collections.abc import Callable, Mapping

from drivers.protocols import Clock
from simulators.emulators.gated import GatedEmulator

Handler = Callable[[str], object]
"""Takes the text after the header, returns the reply or `None`, and raises `ValueError` to refuse."""


def header_pattern(manual_form: str) -> re.Pattern[str]:
    """Compile a header as manuals print it, such as `[SENSe:]POWer[:DC]:UNIT?`."""
    pattern = re.sub(r"([A-Z]+)([a-z]+)", r"\1(?:\2)?", re.sub(r"[*?]", r"\\\g<0>", manual_form))
    return re.compile(":?" + pattern.replace("[", "(?:").replace("]", ")?"), re.IGNORECASE)


def number_within(text: str, low: float, high: float) -> float:
    """Read a numeric argument, and refuse one that is out of range."""
    if not low <= (value := float(text)) <= high:
        raise ValueError(text)
    return value


class ScpiEmulator(GatedEmulator):
    """Each command of a chain must give its whole header."""

    def __init__(self, clock: Clock, identity: str, commands: Mapping[str, Handler]) -> None:
        super().__init__(clock)
        self._errors: deque[str] = deque(maxlen=20)
        self._last_reading: str | None = None
        common: dict[str, Handler] = {
            "*IDN?": lambda _: identity,
            "*CLS": lambda _: self._errors.clear(),
            "*OPC?": lambda _: 1,
            "SYSTem:ERRor[:NEXT]?": lambda _: self._errors.popleft() if self._errors else '+0,"No error"',
            "FETCh?": self._fetch,
        }
        self._commands = [(header_pattern(form), act) for form, act in (common | dict(commands)).items()]

    def obey(self, command: str) -> None:
        """Act on one command. A bad one gets no reply, only an entry in the error queue."""
        header, _, argument = command.partition(" ")
        act = next((act for pattern, act in self._commands if pattern.fullmatch(header)), None)
        if act is None:
            self._errors.append('-113,"Undefined header"')
            return
        try:
            reply = act(argument.strip().upper())
        except ValueError:
            self._errors.append('-222,"Data out of range"')
            return
        if reply is not None:
            self.send(f"{reply}\n".encode())

    def report(self, reading: str) -> None:
        """Send the result of a measurement, and keep it for `FETCh?`."""
        self._last_reading = reading
        self.send(f"{reading}\n".encode())

    def _fetch(self, _: str) -> str | None:
        if self._last_reading is None:
            self._errors.append('-230,"Data corrupt or stale"')
        return self._last_reading

"""Stanford Research SR400: counters A and B on inputs 1 and 2, gated by its 10 MHz clock.

The commands come from the SR400 manual. On GPIB it ignores them until Remote Enable is on, as the author of
Dave-J-W/sr400-sweepme-driver measured.
"""

import re

from pydantic import Field

from drivers.counters.base import PortCounter, added, require_wiring
from drivers.counters.dialogue import REPLY_TIMEOUT_S, Dialogue
from drivers.errors import InstrumentError, TransientError
from drivers.port import Port
from drivers.protocols import Identity, Reading, Wiring
from drivers.registry import Connections, CounterDriver
from drivers.visa import VisaLink, VisaSettings

_CYCLES_PER_S = 10_000_000
_MOST_CYCLES = 9 * 10**11
_OVERFLOW = 10**9 - 1
_POLL_S = 0.01
# "Data ready" or "scan finished": the manual does not say whether one period counts as a scan.
_FINISHED = 0b110
_THRESHOLD_TOLERANCE_V = 0.0004  # two steps of its converter
_TROUBLE = {
    0: "a setting was changed on its panel",
    3: "a counter overflowed",
    4: "it missed a gate",
    5: "it could not recall its settings",
    7: "it did not understand a command",
}
# A preset such as 1E7 is the only reply that cannot be a count or a status. Prompts mean echo.
_PRESET_OR_PROMPT = re.compile(r"^[\d.]+E\+?\d+$|OK>|\?\?>", re.IGNORECASE)


class Sr400Settings(VisaSettings):
    """The `[counter]` keys of an SR400."""

    threshold_v: float = Field(
        0.1, ge=-0.3, le=0.3, description="Threshold, negative for negative pulses. TTL needs an attenuator"
    )
    baud: int = Field(9600, ge=300, le=19200, description="On RS-232, as set on the front panel")


def split_gate(seconds: float) -> list[tuple[int, int]]:
    """Return periods of digit × 10^power clock cycles that add up to a gate, to two significant digits.

    The instrument keeps only the leading digit of a period.
    """
    cycles = max(round(min(seconds * _CYCLES_PER_S, _MOST_CYCLES)), 1)
    digits = str(round(cycles, 2 - len(str(cycles))))
    return [(int(digit), len(digits) - 1 - place) for place, digit in enumerate(digits) if digit != "0"]


def status_trouble(status: int) -> list[str]:
    """Name the error bits of a status byte."""
    return [meaning for bit, meaning in _TROUBLE.items() if status >> bit & 1]


class Sr400(PortCounter):
    """Counts both inputs at once, in one or two periods."""

    def __init__(self, port: Port, settings: Sr400Settings) -> None:
        # On GPIB a line feed follows the carriage return; it is stripped from the next reply.
        self._dialogue = Dialogue(port, command_end=b"\r", reply_end=b"\r")
        self._settings = settings
        self._preset: str | None = None
        super().__init__(port)

    def _prepare(self) -> Identity:
        dialogue = self._dialogue
        self._preset = None
        if not self._settings.on_gpib():
            # The empty lines end any stray bytes. Without SW 0, each character of a reply takes 20 ms.
            dialogue.tell("", "", "SW 0")
        if ">" in self._first_reply():
            raise InstrumentError(f"{self._port}: its RS-232 echo is on. Turn it off in the COM menu.")
        self._read_whole("SS", 255)  # clears old flags
        dialogue.tell("CM 0;CI 0,1;CI 1,2;CI 2,0;GM 0,0;GM 1,0;NP 1;NE 0")
        volts = self._settings.threshold_v
        dialogue.tell(
            ";".join(f"DS {counter},{int(volts < 0)};DL {counter},{volts:.4f}" for counter in (0, 1))
        )
        dialogue.expect("CM", 0)
        self._read_status()
        thresholds_v = {
            str(counter + 1): dialogue.expect(f"DL {counter}", volts, _THRESHOLD_TOLERANCE_V)
            for counter in (0, 1)
        }
        return Identity("SR400", settings={"threshold_v": thresholds_v})

    def _first_reply(self) -> str:
        try:
            return self._dialogue.synchronise("CP 2", _PRESET_OR_PROMPT, "a preset such as 1E7")
        except TransientError as error:
            advice = (
                "If its REM lamp is dark, turn on Remote Enable (REN) in the GPIB adapter's own software."
                if self._settings.on_gpib()
                else "It also needs a straight cable that carries CTS, and the baud rate set on its panel."
            )
            raise TransientError(f"{error} {advice}") from error

    def _count(self, seconds: float) -> Reading:
        return added([self._count_period(digit, power) for digit, power in split_gate(seconds)])

    def _count_period(self, digit: int, power: int) -> Reading:
        cycles = digit * 10**power
        if (preset := f"{digit}E{power}") != self._preset:
            self._dialogue.tell(f"CP 2,{preset}")
            self._dialogue.expect("CP 2", cycles)
            self._preset = preset
        # Without the reset, and the status read that clears its flags, QA would repeat the last period.
        self._dialogue.tell("CR")
        self._read_status()
        self._dialogue.tell("CS")
        period_s = cycles / _CYCLES_PER_S
        self._clock.sleep(period_s)
        deadline_s = self._clock.now_s() + REPLY_TIMEOUT_S
        while not self._read_status() & _FINISHED:
            if self._clock.now_s() > deadline_s:
                raise TransientError(
                    f"{self._port}: a count of {period_s:g} s did not finish. Check the cable."
                )
            self._clock.sleep(_POLL_S)
        return Reading(period_s, {1: self._read_count("QA"), 2: self._read_count("QB")})

    def _read_status(self) -> int:
        """Read the status byte. That clears it, so every read is checked for errors."""
        status = self._read_whole("SS", 255)
        if trouble := status_trouble(status):
            raise TransientError(f"{self._port}: {' and '.join(trouble)} (its status byte was {status}).")
        return status

    def _read_count(self, query: str) -> int:
        count = self._read_whole(query, _OVERFLOW - 1)
        self._dialogue.expect(query, count)
        return count

    def _read_whole(self, query: str, largest: int) -> int:
        reply = self._dialogue.ask(query)
        if not re.fullmatch(r"\d{1,10}", reply) or int(reply) > largest:
            raise self._dialogue.unexpected(query, reply, f"a number from 0 to {largest}")
        return int(reply)


def _check_wiring(_: Sr400Settings, wiring: Wiring) -> None:
    require_wiring("SR400", wiring, (1, 2), (), "It counts singles only, so use one arm and no herald.")


def _open(settings: Sr400Settings, wiring: Wiring, connections: Connections) -> Sr400:
    link = VisaLink(settings, reply_end="\n" if settings.on_gpib() else "\r", baud=settings.baud)
    return Sr400(connections.port(settings.resource, link, device="SR400"), settings)


DRIVER = CounterDriver(
    title="Stanford Research SR400", settings=Sr400Settings, open=_open, check_wiring=_check_wiring
)

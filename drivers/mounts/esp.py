"""Newport ESP300 and ESP301. Only queries are answered, with a bare value; errors queue in silence.

Speed, acceleration and backlash correction stay as the user set them. Home search mode 0 is refused, since
it only returns to the counter's zero, which moves at each restart. An ESP301 with firmware before 1.1.0 can
lose commands over USB.

Sources: Newport's ESP300 manual, PyMeasure, InstrumentKit, Odemis and EPICS motorNewport. Odemis uses the
handshake and EPICS does not, so it is an option.
"""

import re
from typing import Literal, NamedTuple

from pydantic import Field

from drivers.errors import InstrumentError, SettingsError, TransientError
from drivers.link import Line
from drivers.mounts.guarded import GuardedMount
from drivers.mounts.motor import HOME_TIMEOUT_S, LEAST_TRAVEL_DEG, REPLY_TIMEOUT_S
from drivers.port import NOISE_ADVICE, Port, take_line
from drivers.protocols import Identity
from drivers.registry import Connections, MountDriver, SerialSettings

_DEGREES = "7"
_HOME_TO_COUNTER_ZERO = 0
_CHECKS_LIMITS, _ACTS_ON_LIMITS = 0b001, 0b110  # bits of ZS
_MOST_QUEUED_ERRORS = 32
_MOST_STALE_LINES = 32
_EMERGENCY_STOP, _CABLE_INTERLOCK = 4, 8
_HOMING_ABORTED, _STILL_HOMING = 20, 30
# Amplifier fault, hardware and software limits, no stage, feedback fault, I/O interlock.
_LASTING_AXIS_ERRORS = (2, 4, 5, 6, 7, 8, 9, 29)


class QueuedError(NamedTuple):
    """An entry of the error queue. Code 0 means that it is empty; from 100 up, 100 × axis + code."""

    code: int
    text: str

    @property
    def needs_a_person(self) -> bool:
        """Whether trying again would be useless or unsafe."""
        if self.code < 100:
            return self.code in (_EMERGENCY_STOP, _CABLE_INTERLOCK)
        return self.code % 100 in _LASTING_AXIS_ERRORS


def decode_error(line: str) -> QueuedError | None:
    """Read the reply to `TB?`, or return `None` if it is malformed or its code and text disagree."""
    found = re.fullmatch(r"([0-9]+) *, *[0-9]+ *, *([ -~]*)", line)
    if not found or (int(found[1]) == 0) != found[2].upper().startswith("NO ERROR"):
        return None
    return QueuedError(int(found[1]), found[2])


def decode_version(line: str) -> tuple[str, str] | None:
    """Return the controller and its firmware from the reply to `VE?`, or `None` for any other line."""
    found = re.match(r"(ESP[0-9]+) +(?:Version +)?(\S+)", line)
    return (found[1], found[2]) if found else None


def decode_limits_enforced(line: str) -> bool | None:
    """Say from the reply to `ZS?` whether the software limits stop a move, or `None` if it is malformed."""
    if not (found := re.fullmatch("([0-9A-F]+)H?", line.upper())):
        return None
    bits = int(found[1], 16)
    return bool(bits & _CHECKS_LIMITS and bits & _ACTS_ON_LIMITS)


class EspSettings(SerialSettings):
    """The bench-file keys of one axis of an ESP controller."""

    axis: int = Field(ge=1, le=3, strict=True, description="Axis, 1 to 3", examples=[1, 2, 3])
    baud: Literal[19200, 921600] = Field(
        default=19200, description="19200 for RS-232, 921600 for the USB port of an ESP301"
    )
    rtscts: bool = Field(default=False, description="Use RTS/CTS handshaking, which some ESP300s need")


class Esp(GuardedMount):
    """One axis. A motor that is off shows a restart, but a stored program can switch it on again."""

    def __init__(self, settings: EspSettings, port: Port) -> None:
        super().__init__(port, str(settings.axis), f"ESP axis {settings.axis} on {port.name}")
        self._axis = settings.axis
        self._speed_deg_s = 1.0

    def _synchronise(self) -> None:
        self._port.write(b"\r")  # ends a half-sent request
        self._version()
        self._port.drain()
        if self.identity.model:
            self._settle_failed_move()
            self._halt_unless(self._is_done)
            if self._confirmed(lambda: self._ask("MO?")) != "1":  # after a stall or a restart
                self._lose_reference()
        for _ in range(_MOST_QUEUED_ERRORS):
            report = self._next_error()
            if not report.code:
                break
            if report.needs_a_person and self.identity.model:  # older ones are another program's
                raise self._error(report)

    def _identify(self) -> Identity:
        controller, firmware = self._confirmed(self._version)
        stage, _, serial = self._confirmed(lambda: self._ask("ID?")).partition(",")
        if stage == "Unknown":
            raise InstrumentError(
                f"{self._name}: no stage is connected. Check the axis number and the stage's cable."
            )
        if (unit := self._confirmed(lambda: self._ask("SN?"))) != _DEGREES:
            raise InstrumentError(
                f"{self._name}: the {stage} works in unit {unit}, not in degrees ({_DEGREES}). "
                "Check that this axis is a rotation stage, and set its unit on the controller."
            )
        if (mode := self._ask_if_known("OM?")) and self._decimal(mode) == _HOME_TO_COUNTER_ZERO:
            raise self._no_fixed_home(
                "the home search mode is 0, so the stage does not look for its home switch",
                "Choose a mode from 1 to 6 on the controller (command OM), save it",
            )
        self._speed_deg_s = max(self._number("VA?"), 0.01)
        low_deg, high_deg = self._number("SL?"), self._number("SR?")
        # Limits that leave enough room are respected even if they are not enforced: they may guard a cable.
        if high_deg - low_deg >= LEAST_TRAVEL_DEG or self._enforces_limits():
            self._limit_travel(low_deg, high_deg)
        return Identity(f"{controller} {stage}", serial.strip().removeprefix("SN"), firmware)

    def _enforces_limits(self) -> bool:
        return decode_limits_enforced(self._ask_if_known("ZS?") or "") is not False

    def _home(self) -> None:
        self._halt_unless(self._is_done)
        self._command("MO")
        self._command("OR")
        # The search runs at a speed of its own, commonly half the working one.
        self._wait_until(self._is_done, max(HOME_TIMEOUT_S, 720 / self._speed_deg_s), "homing")
        self._check_errors()

    def _begin_move(self, target_deg: float) -> None:
        self._depart(target_deg)
        self._command(f"PA{target_deg:.4f}")

    def _await_rest(self, target_deg: float) -> None:
        self._wait_until(self._is_done, self._move_timeout_s(target_deg, self._speed_deg_s), "the move")
        self._check_errors()

    def _read_deg(self) -> float:
        return self._decimal(self._ask("TP"))

    def _halt(self) -> None:
        self._send(f"{self._axis}ST")

    def _settle_failed_move(self) -> None:
        """Homing is slow, so spare an axis that is still on its way or has arrived. A restart reads 0."""
        if (target_deg := self._bound_for_deg) is None:
            return
        if self._is_done():
            angle_deg = self._confirmed_deg()
            if not self._is_at(angle_deg, target_deg) or self._is_at(angle_deg, 0.0):
                self._lose_reference()
        self._bound_for_deg = None

    def _is_done(self) -> bool:
        return self._decimal(self._ask("MD?")) == 1

    def _number(self, request: str) -> float:
        return self._confirmed(lambda: self._decimal(self._ask(request)))

    def _ask_if_known(self, request: str) -> str | None:
        """Return a setting, or `None` if this firmware takes the question for an error."""
        try:
            return self._confirmed(lambda: self._ask(request))
        except TransientError:
            if not self._next_error().code:  # the question was understood, and its answer was lost
                raise
            return None

    def _version(self) -> tuple[str, str]:
        """Ask the one question whose answer can be recognised, and skip whatever comes before it."""
        line = self._query("VE?")
        for _ in range(_MOST_STALE_LINES):
            if version := decode_version(line):
                return version
            if (following := self._port.poll(take_line, REPLY_TIMEOUT_S)) is None:
                break
            line = following
        raise self._fault(
            f'the answer to "VE?" was {line[:60]!r}, which is not that of an ESP300 or ESP301. '
            "Check port and baud in the bench file"
        )

    def _command(self, request: str) -> None:
        self._send(f"{self._axis}{request}")
        self._check_errors()

    def _check_errors(self) -> None:
        if (report := self._next_error()).code:
            raise self._error(report)

    def _error(self, report: QueuedError) -> InstrumentError:
        axis = f" on axis {report.code // 100}" if report.code >= 100 else ""
        problem = f"the controller reports error {report.code}{axis} ({report.text})"
        if report.needs_a_person:
            return InstrumentError(f"{self._name}: {problem}. Fix this at the controller.")
        return self._fault(f"{problem}. Check that the stage turns freely")

    def _next_error(self) -> QueuedError:
        line = self._query("TB?")
        if (report := decode_error(line)) is None:
            raise self._fault(f'the answer to "TB?" was {line[:60]!r}, which makes no sense. {NOISE_ADVICE}')
        if report.code - 100 * self._axis in (_HOMING_ABORTED, _STILL_HOMING):
            self._lose_reference()
        return report

    def _ask(self, request: str) -> str:
        return self._query(f"{self._axis}{request}")

    def _query(self, request: str) -> str:
        self._port.discard()
        self._send(request)
        what = f'the answer to "{request}"'
        line = self._port.read_frame(take_line, REPLY_TIMEOUT_S, what)
        for _ in range(_MOST_STALE_LINES):
            # An ESP301 can be set to echo, and the echo of a command may still be on its way.
            if not re.fullmatch(r"[1-3][A-Z]{2}[-0-9.?]*|VE\?|TB\?", line):
                break
            line = self._port.read_frame(take_line, REPLY_TIMEOUT_S, what)
        return line

    def _send(self, request: str) -> None:
        self._port.write(f"{request}\r".encode())


def _open(settings: EspSettings, connections: Connections) -> Esp:
    # Most controllers need no handshake: RTS stays raised, and one short request cannot overrun them.
    line = Line(settings.baud, rtscts=settings.rtscts)
    if connections.shared((Esp, settings.port), lambda: line).rtscts != line.rtscts:
        raise SettingsError(f"The ESP axes on {settings.port} share one port. Give them all the same rtscts.")
    port = connections.port(settings.port, line, device="ESP", address=str(settings.axis))
    return Esp(settings, port).connect(keep_angle=settings.keep_angle)


DRIVER = MountDriver(
    title="Newport ESP300 or ESP301",
    settings=EspSettings,
    open=_open,
    speed_deg_s=20.0,
    overhead_s=0.3,
    bus_key="axis",
)

"""A Newport ESP301 with rotation stages on some of its three axes."""

import re
from collections import deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from drivers.mounts.esp import EspSettings
from drivers.protocols import Clock
from simulators.emulators.axis import Axis, jam_first
from simulators.emulators.base import LineEmulator
from simulators.stage import RotationStage

_REQUEST = re.compile(r"([0-9]*)([A-Z]{2})(\??|[-+]?[0-9]*\.?[0-9]+(?:E[-+]?[0-9]{1,2})?|[-+]?[0-9]+\.)")
_ERRORS = {
    0: "NO ERROR DETECTED",
    4: "EMERGENCY STOP ACTIVATED",
    6: "COMMAND DOES NOT EXIST",
    9: "AXIS NUMBER OUT OF RANGE",
    37: "AXIS NUMBER MISSING",
    38: "COMMAND PARAMETER MISSING",
}
_AXIS_ERRORS = {
    3: "FOLLOWING ERROR THRESHOLD EXCEEDED",
    6: "POSITIVE SOFTWARE LIMIT DETECTED",
    7: "NEGATIVE SOFTWARE LIMIT DETECTED",
    8: "MOTOR / STAGE NOT CONNECTED",
    13: "MOTOR NOT ENABLED",
    30: "COMMAND NOT ALLOWED DURING HOMING",
}
_QUEUE_LENGTH = 10
_REPLY_S = 0.005


@dataclass
class _Motor:
    number: int
    axis: Axis
    values: dict[str, float]
    is_on: bool = False


class EspEmulator(LineEmulator):
    """Stages by axis number.

    With `echoes`, it repeats each request as firmware 1.1 can. With `restarts_with_motors_on`, it acts
    as if a stored program switched them on. `home_mode` 0 searches for no switch, and only returns to
    the counter's zero. Without `checks_limits`, the software limits are stored but not enforced.
    It takes the commands in `unknown` for errors, as other firmware might.
    """

    def __init__(
        self,
        stages: Mapping[int, RotationStage],
        clock: Clock,
        *,
        limits_deg: tuple[float, float] = (-360.0, 360.0),
        echoes: bool = False,
        restarts_with_motors_on: bool = False,
        home_mode: int = 1,
        checks_limits: bool = True,
        unknown: Collection[str] = (),
    ) -> None:
        super().__init__(clock)
        values = {
            "SN": 7,
            "AC": 80,
            "AG": 80,
            "BA": 0,
            "OM": home_mode,
            "SL": limits_deg[0],
            "SR": limits_deg[1],
        }
        self._motors = {
            number: _Motor(number, Axis(self, stage), values | {"VA": min(stage.speed_deg_s, 1e4)})
            for number, stage in stages.items()
        }
        self._echoes = echoes
        self._restarts_with_motors_on = restarts_with_motors_on
        self._checks_limits = checks_limits
        self._unknown = unknown
        self._errors: deque[int] = deque(maxlen=_QUEUE_LENGTH)

    def jam(self) -> bool:
        """Make a stage's next move end in a following error."""
        return jam_first(motor.axis for motor in self._motors.values())

    def power_cycle(self) -> None:
        """Restart, and forget every reference."""
        for motor in self._motors.values():
            motor.axis.power_cycle()
            motor.is_on = self._restarts_with_motors_on

    def press_emergency_stop(self) -> None:
        """Halt and switch off every motor."""
        self._errors.append(4)
        for motor in self._motors.values():
            motor.axis.stop()
            motor.is_on = False

    def handle_line(self, line: str) -> None:
        """Act on each command of a line."""
        if self._echoes:
            self._reply(line)
        for request in filter(None, line.upper().replace(" ", "").split(";")):
            if not (found := _REQUEST.fullmatch(request)) or found[2] in self._unknown:
                self._errors.append(6)
            elif found[2] in ("VE", "TE", "TB"):
                self._answer_general(found[2])
            elif not found[1] or not 1 <= int(found[1]) <= 3:
                self._errors.append(9 if found[1] else 37)
            elif motor := self._motors.get(int(found[1])):
                self._answer_axis(motor, found[2], found[3])
            elif found[2] == "ID":
                self._reply("Unknown")
            else:
                self._errors.append(100 * int(found[1]) + 8)

    def _answer_general(self, command: str) -> None:
        if command == "VE":
            self._reply("ESP301 Version 1.1.1 16/01/14")
            return
        code = self._errors.popleft() if self._errors else 0
        text = _ERRORS[code] if code < 100 else _AXIS_ERRORS[code % 100]
        self._reply(str(code) if command == "TE" else f"{code}, 451322, {text}")

    def _answer_axis(self, motor: _Motor, command: str, value: str) -> None:
        match command, value:
            case "ID", _:
                self._reply(f"URS50BCC, SN{1262 + motor.number}")
            case "TP", _:
                self._reply(f"{motor.axis.position_deg():.4f}")
            case "MD", _:
                self._reply(str(int(not motor.axis.busy)))
            case "MO" | "MF", "?":
                self._reply(str(int(motor.is_on)))
            case "MO" | "MF", _:
                motor.is_on = command == "MO"
            case "ST", _:
                motor.axis.stop()
            case "WS", _:
                pass  # clients poll afterwards anyway
            case "OR", _:
                self._home(motor, float(value) if value.isdigit() else motor.values["OM"])
            case "ZS", "?":
                self._reply("05H" if self._checks_limits else "04H")
            case _, "?" if command in motor.values:
                self._reply(f"{motor.values[command]:g}")
            case _, "" | "?" if command in ("PA", "PR", *motor.values):
                self._errors.append(38)
            case "PA" | "PR", _:
                self._move(motor, float(value) + (motor.axis.position_deg() if command == "PR" else 0.0))
            case _ if command in motor.values:
                motor.values[command] = float(value)
            case _:
                self._errors.append(6)

    def _home(self, motor: _Motor, mode: float) -> None:
        if mode == 0:
            self._move(motor, 0.0)
        elif self._may_move(motor):
            motor.axis.home(lambda: self._arrive(motor))

    def _move(self, motor: _Motor, target_deg: float) -> None:
        if self._checks_limits and not motor.values["SL"] <= target_deg <= motor.values["SR"]:
            self._fail(motor, 6 if target_deg > motor.values["SR"] else 7)
        elif self._may_move(motor):
            motor.axis.move([target_deg], lambda: self._arrive(motor))

    def _may_move(self, motor: _Motor) -> bool:
        if motor.is_on and not motor.axis.homing:
            return True
        self._fail(motor, 30 if motor.is_on else 13)
        return False

    def _arrive(self, motor: _Motor) -> None:
        if motor.axis.stalled:
            motor.is_on = False
            self._fail(motor, 3)

    def _fail(self, motor: _Motor, code: int) -> None:
        self._errors.append(100 * motor.number + code)

    def _reply(self, text: str) -> None:
        self.send(f"{text}\r\n".encode("latin-1"), _REPLY_S)


def emulate(mounts: Sequence[tuple[EspSettings, RotationStage]], clock: Clock) -> EspEmulator:
    """Return the controller that these settings expect."""
    return EspEmulator({settings.axis: stage for settings, stage in mounts}, clock)

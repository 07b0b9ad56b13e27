"""A Standa 8SMC5 controller with a rotation stage. It shares no code with the driver."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass

from drivers.mounts.standa import StandaSettings
from drivers.protocols import Clock
from simulators.emulators.axis import Axis, jam_first
from simulators.emulators.base import Emulator
from simulators.stage import RotationStage

_MOVE, _STOP, _HOME, _SOFT_STOP, _FAILED, _RUNNING = 0x01, 0x05, 0x06, 0x08, 0x40, 0x80
_HOMED, _ALARM = 0x20, 0x40
_RIGHT_EDGE, _LEFT_EDGE = 0x1, 0x2
_MOVE_SIZE = 18
# Homing does not zero the counter, so a host that omits `zero` sets wrong angles.
_ZERO_BEFORE_IT_IS_SET_DEG = -23.0
_REQUEST_EXPIRES_S = 0.4
_REPLY_S = 0.001


@dataclass(frozen=True)
class Profile:
    """What XILab loads into a controller. The defaults are those of Standa's virtual controller."""

    engine_type: int = 3
    feedback_type: int = 5
    engine_flags: int = 0xF0
    microstep_mode: int = 9
    home_flags: int = 0x72
    home_offset_steps: int = 500
    border_flags: int = 0x06
    borders_steps: tuple[int, int] = (-1000, 1000)

    @property
    def microsteps(self) -> int:
        """How many make a step. Only a stepper that runs without an encoder has them."""
        counts_steps = self.engine_type == 3 and self.feedback_type in (4, 5)
        return 1 << max(self.microstep_mode - 1, 0) if counts_steps else 1


_DEFAULT_PROFILE = Profile()


class StandaEmulator(Emulator):
    """One axis. `profile` is in force now, and a restart brings back the one given here.

    Without `has_sensor`, the search for home never ends. Without `has_motor`, nor does any move.
    """

    def __init__(
        self,
        stage: RotationStage,
        clock: Clock,
        *,
        steps_per_turn: float = 28800,
        profile: Profile = _DEFAULT_PROFILE,
        has_sensor: bool = True,
        has_motor: bool = True,
    ) -> None:
        super().__init__(clock)
        self.has_motor = has_motor
        self._stage = stage
        self._axis = Axis(self, stage)
        self._steps_per_deg = steps_per_turn / 360
        self._saved_profile = profile
        self._has_sensor = has_sensor
        self._input = bytearray()
        self._heard_s = clock.now_s()
        self.power_cycle()

    def power_cycle(self) -> None:
        """Restart, and forget the reference."""
        self._axis.power_cycle()
        self.profile = self._saved_profile
        self._command = self._alarm_flags = self._edges = 0
        self._zero_deg = 0.0

    def raise_alarm(self, cause: int) -> None:
        """Halt, and ignore every motion command until `stop`."""
        self._axis.stop()
        self._alarm_flags = _ALARM | cause
        self._command = self._command & ~_RUNNING | _FAILED

    def jam(self) -> bool:
        """Make the next move stop short."""
        return jam_first([self._axis])

    def handle(self, data: bytes) -> None:
        """Frame requests by their commands, and answer zeros with zeros."""
        if self.now_s() - self._heard_s > _REQUEST_EXPIRES_S:
            self._input.clear()
        self._heard_s = self.now_s()
        self._input += data
        while self._input:
            if zeros := len(self._input) - len(self._input.lstrip(b"\0")):
                del self._input[:zeros]
                self.send(bytes(zeros), _REPLY_S)
                continue
            size = _MOVE_SIZE if self._input.startswith(b"move") else 4
            if len(self._input) < size:
                return
            request = bytes(self._input[:size])
            del self._input[:size]
            self.send(self._reply_to(request[:4], request[4:]), _REPLY_S)

    def _reply_to(self, command: bytes, data: bytes) -> bytes:
        if data and _with_crc(data[:-2]) != data:
            return b"errd"
        if answer := self._answer(command):
            return command + _with_crc(answer)
        return command if self._obey(command, data) else b"errc"

    def _answer(self, command: bytes) -> bytes:
        profile = self.profile
        match command:
            case b"geti":
                return b"XIMCSMXISM-USB" + struct.pack("<BBH", 2, 3, 5) + bytes(12)
            case b"gser":
                return struct.pack("<I", 30412)
            case b"gfwv":
                return struct.pack("<BBH", 4, 7, 2)
            case b"gent":
                return bytes([profile.engine_type, 2]).ljust(8, b"\0")
            case b"geng":
                values = (1200, 500, 5000, 0, profile.engine_flags, 50, profile.microstep_mode, 200)
                return struct.pack("<HHIBHhBH", *values).ljust(28, b"\0")
            case b"gfbs":
                return struct.pack("<HBBI", 4000, profile.feedback_type, 0, 4000).ljust(12, b"\0")
            case b"ghom":
                homing = (1000, 0, 20, 0, profile.home_offset_steps, 0, profile.home_flags)
                return struct.pack("<IBIBihH", *homing).ljust(27, b"\0")
            case b"geds":
                left, right = profile.borders_steps
                return struct.pack("<BBihih", profile.border_flags, 6, left, 0, right, 0).ljust(20, b"\0")
            case b"gpos":
                return struct.pack("<ihq", *self._position(), 0).ljust(20, b"\0")
            case b"gets":
                states = bytes([self._axis.busy, self._command, 3, 0, 0x33])
                motion = struct.pack("<ihqih", *self._position(), 0, 0, 0)
                supplies = struct.pack("<5h", 5, 1205, 190, 500, 366)
                flags = struct.pack("<II", _HOMED * self._axis.homed | self._alarm_flags, self._edges)
                return (states + motion + supplies + flags).ljust(48, b"\0")
        return b""

    def _obey(self, command: bytes, data: bytes) -> bool:
        match command:
            case b"move" | b"home" if self._alarm_flags:
                pass
            case b"move":
                steps, microsteps = struct.unpack_from("<ih", data)
                self._move(
                    steps + (microsteps / self.profile.microsteps if self.profile.microsteps > 1 else 0)
                )
            case b"home":
                self._home()
            case b"zero":
                self._zero_deg = self._axis.position_deg()
            case b"stop" | b"sstp":
                self._axis.stop()
                self._command = _STOP if command == b"stop" else _SOFT_STOP
                self._alarm_flags *= command != b"stop"
            case _:
                return False
        return True

    def _move(self, steps: float) -> None:
        self._command, self._edges = _MOVE | _RUNNING, 0
        if self.profile.border_flags & 1:
            left, right = self.profile.borders_steps
            self._edges = _LEFT_EDGE * (steps < left) | _RIGHT_EDGE * (steps > right)
            steps = min(max(steps, left), right)
        if self.has_motor:
            self._axis.move([steps / self._steps_per_deg + self._zero_deg], self._arrive)

    def _home(self) -> None:
        self._command, self._edges = _HOME | _RUNNING, 0
        if not self._has_sensor:
            self._axis.move([self._axis.position_deg() - 1e5])
        elif self.has_motor:
            if not self._axis.homed:
                self._zero_deg = _ZERO_BEFORE_IT_IS_SET_DEG
            # The sensor ends the search, not the counter. As in every emulator, the sensor is perfect.
            landing_error_deg, self._stage.landing_error_deg = self._stage.landing_error_deg, 0.0
            self._axis.home(self._arrive)
            self._stage.landing_error_deg = landing_error_deg

    def _arrive(self) -> None:
        self._command = self._command & ~_RUNNING | _FAILED * (self._axis.stalled or bool(self._edges))

    def _position(self) -> tuple[int, int]:
        """Return steps and microsteps, which have the same sign."""
        per_step = self.profile.microsteps
        microsteps = round((self._axis.position_deg() - self._zero_deg) * self._steps_per_deg * per_step)
        steps = int(microsteps / per_step)
        return (steps + 2**31) % 2**32 - 2**31, microsteps - steps * per_step


def _with_crc(data: bytes) -> bytes:
    register = 0xFFFF
    for byte in data:
        for bit in range(8):
            register = register >> 1 ^ (0xA001 if (register ^ byte >> bit) & 1 else 0)
    return data + struct.pack("<H", register)


def emulate(mounts: Sequence[tuple[StandaSettings, RotationStage]], clock: Clock) -> StandaEmulator:
    """Return the controller that these settings expect. There is one to a port."""
    settings, stage = mounts[0]
    return StandaEmulator(stage, clock, steps_per_turn=settings.steps_per_turn)

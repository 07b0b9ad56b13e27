"""A rotation stage on a Standa 8SMC4 or 8SMC5 controller, which keeps the stage's profile itself.

The profile is never changed. The protocol comes from the source of Standa's libximc, and agrees with
pylablib's driver. The 8MPR16-1's steps per turn come from public drivers for that stage. On the library's
addresses its own timeouts apply, so Ctrl-C can take seconds.
"""

import math
import struct
from contextlib import suppress
from typing import Any, NamedTuple

from pydantic import Field

from drivers.errors import InstrumentError, TransientError
from drivers.link import Line
from drivers.mounts import standa_codec as codec
from drivers.mounts.motor import REPLY_TIMEOUT_S, MotorMount
from drivers.mounts.standa_codec import Motion, StandaStatus
from drivers.mounts.standa_library import ADDRESS_PREFIX, LibraryLink
from drivers.port import NOISE_ADVICE, Port
from drivers.protocols import Identity
from drivers.registry import Connections, MountDriver, SerialSettings

_NO_ENGINE, _STEPPER = 0, 3
_COUNTS_BY_ENCODER = (1, 6)  # feedback types
_REVERSED = 0x01  # engine flags
_STOPS_AT_A_SENSOR = 0x30  # home flags
_SOFTWARE_BORDERS, _STOPS_LEFT, _STOPS_RIGHT = 0x01, 0x02, 0x04
_FINEST_MICROSTEP_MODE = 9
# The unit of the profile's speeds depends on the motor, so a deadline rests on progress instead.
_SLOWEST_DEG_S = 0.5
_STANDSTILL_S = 5.0
_LONGEST_SEARCH_DEG = 800.0
_START_UP_S = 0.5


class StandaSettings(SerialSettings):
    """The bench-file keys of a stage on a Standa controller."""

    steps_per_turn: float = Field(
        ge=360,
        le=2e9,
        description="Full steps (or encoder counts) in one turn of the stage. 28800 is for an 8MPR16-1",
        examples=[28800],
    )


class _Frame(NamedTuple):
    """The parts of a profile that fix where zero is, which way is forwards, and what a step is."""

    counts_steps: bool
    is_reversed: bool
    home_flags: int
    home_offset_steps: int


class Standa(MotorMount):
    """One axis."""

    def __init__(self, settings: StandaSettings, port: Port) -> None:
        super().__init__(port, None, f"Standa 8SMC on {port.name}")
        self._steps_per_deg = settings.steps_per_turn / 360
        self._microsteps = 1
        self._frame: _Frame | None = None
        self._shows_homed = False
        """Whether the controller has a homed flag. The vendor's virtual one never sets it."""
        self._sent_s = self._turned_s = -math.inf
        self._seen_deg = math.inf

    def _synchronise(self) -> None:
        self._get_in_step()
        if self.identity.model:
            if self._has_lost_reference(self._status()):
                self._lose_reference()
            self._come_to_rest()

    def _identify(self) -> Identity:
        maker = self._ask("geti")[0]
        if maker != b"XIMC":
            raise InstrumentError(f"{self._name}: the device is made by {maker!r}, not XIMC. Check the port.")
        self._read_profile()
        self._ask("stop")  # clears an alarm that another program left. A later one ends the run.
        return Identity("8SMC", str(self._ask("gser")[0]), ".".join(map(str, self._ask("gfwv"))))

    def _read_profile(self) -> None:
        """Learn the scale and limits. A restart brings back the saved profile, which may be another."""
        engine_type, feedback_type = self._ask("gent")[0], self._ask("gfbs")[1]
        *_, engine_flags, _, microstep_mode, _ = self._ask("geng")
        *_, offset_steps, _, home_flags = self._ask("ghom")
        counts_steps = engine_type == _STEPPER and feedback_type not in _COUNTS_BY_ENCODER
        if engine_type == _NO_ENGINE or (counts_steps and not 1 <= microstep_mode <= _FINEST_MICROSTEP_MODE):
            raise InstrumentError(
                f"{self._name}: the controller is not set up for any motor. "
                "Load the profile of your stage in XILab, and save it to the controller's flash memory."
            )
        frame = _Frame(counts_steps, bool(engine_flags & _REVERSED), home_flags, offset_steps)
        if frame != (self._frame or frame):
            raise InstrumentError(
                f"{self._name}: the controller's profile has changed, so its angles no longer mean the same. "
                "This happens when it restarts with a profile that was never saved. "
                "Load the profile again in XILab, and save it to the controller's flash memory."
            )
        if not home_flags & _STOPS_AT_A_SENSOR:
            raise self._no_fixed_home(
                "the profile's search for home does not stop at any sensor",
                "Choose a sensor in XILab's home position settings, save them to flash memory",
            )
        self._frame = frame
        self._microsteps = 2 ** (microstep_mode - 1) if counts_steps else 1
        border_flags, _, left_steps, _, right_steps, _ = self._ask("geds")
        if border_flags & _SOFTWARE_BORDERS:
            self._limit_travel(
                left_steps / self._steps_per_deg if border_flags & _STOPS_LEFT else -math.inf,
                right_steps / self._steps_per_deg if border_flags & _STOPS_RIGHT else math.inf,
            )

    def _home(self) -> None:
        self._come_to_rest()
        self._read_profile()
        self._halt()  # so that the status of an earlier homing cannot pass for this one's
        start_deg = self._degrees(self._status())
        self._send_motion("home")
        self._wait_until(lambda: self._has_homed(start_deg), _LONGEST_SEARCH_DEG / _SLOWEST_DEG_S, "homing")
        self._shows_homed |= self._status().is_homed
        self._ask("zero")  # homing leaves the counter as it is

    def _has_homed(self, start_deg: float) -> bool:
        status = self._status()
        if status.is_running:
            self._watch(status, "homing")
            if abs(self._degrees(status) - start_deg) > _LONGEST_SEARCH_DEG:
                self._halt()
                raise InstrumentError(
                    f"{self._name}: the stage has made two turns without finding its home sensor. "
                    "Check the stage's cable, its profile, and steps_per_turn in the bench file."
                )
            return False
        if status.motion == Motion.HOME and not status.has_failed:
            return True
        if self._has_had_time_to_start():
            raise self._give_up("homing ended before the stage had found its home", status)
        return False

    def _begin_move(self, target_deg: float) -> None:
        self._referenced_status()  # the move would hide the sign of a restart
        microsteps = round(target_deg * self._steps_per_deg * self._microsteps)
        self._send_motion("move", struct.pack(codec.MOVE_LAYOUT, *divmod(microsteps, self._microsteps)))

    def _await_rest(self, target_deg: float) -> None:
        timeout_s = self._move_timeout_s(target_deg, _SLOWEST_DEG_S)
        self._wait_until(lambda: self._has_stopped(target_deg), timeout_s, "the move")

    def _has_stopped(self, target_deg: float) -> bool:
        status = self._referenced_status()
        if status.is_running:
            self._watch(status, "the move")
            return False
        if status.has_failed:
            raise self._give_up(
                f"the move to {target_deg:.3f}° failed at {self._degrees(status):.3f}°", status
            )
        half_step_deg = 0.51 / self._steps_per_deg / self._microsteps
        return abs(self._degrees(status) - target_deg) <= half_step_deg or self._has_had_time_to_start()

    def _send_motion(self, command: str, data: bytes = b"") -> None:
        self._ask(command, data)
        self._sent_s = self._turned_s = self._clock.now_s()

    def _has_had_time_to_start(self) -> bool:
        return self._clock.now_s() - self._sent_s > _START_UP_S

    def _watch(self, status: StandaStatus, what: str) -> None:
        """Give up on a stage that claims to be under way but stands still."""
        if (angle_deg := self._degrees(status)) != self._seen_deg:
            self._seen_deg, self._turned_s = angle_deg, self._clock.now_s()
        elif self._clock.now_s() - self._turned_s > _STANDSTILL_S:
            raise self._give_up(f"the stage has not turned for {_STANDSTILL_S:g} s during {what}", status)

    def _give_up(self, problem: str, status: StandaStatus) -> TransientError:
        self._lose_reference()  # a stepper may have lost steps
        self._halt()
        shown = f" The controller says that {status.causes}." if status.causes else ""
        return self._fault(
            f"{problem}.{shown} Check that the stage is plugged in and turns freely, and that the "
            "controller has its profile"
        )

    def _read_deg(self) -> float:
        return self._degrees(self._referenced_status())

    def _degrees(self, status: StandaStatus) -> float:
        fraction = status.microsteps / self._microsteps if self._microsteps > 1 else 0.0
        return (status.steps + fraction) / self._steps_per_deg

    def _halt(self) -> None:
        self._ask("sstp")

    def _come_to_rest(self) -> None:
        self._halt_unless(lambda: not self._status().is_running)

    def _has_lost_reference(self, status: StandaStatus) -> bool:
        return status.motion == Motion.NONE_SINCE_START or (self._shows_homed and not status.is_homed)

    def _referenced_status(self) -> StandaStatus:
        status = self._status()
        if self._has_lost_reference(status):
            self._lose_reference()
            raise self._fault(
                "the controller is no longer homed, so it has restarted or lost steps. "
                "Check its power, and that the stage turns freely"
            )
        return status

    def _status(self) -> StandaStatus:
        status = codec.decode_status(self._ask("gets"))
        if status.is_alarmed:
            raise InstrumentError(
                f"{self._name}: the controller has raised an alarm and stopped the motor"
                + (f", because {status.causes}" if status.causes else "")
                + ". Fix the cause before you go on. XILab shows the details."
            )
        return status

    def _ask(self, command: str, data: bytes = b"") -> tuple[Any, ...]:
        if not self._is_homed:  # setting up takes dozens of exchanges, too many to start over for one
            with suppress(TransientError):
                return self._exchange(command, data)
            self._get_in_step()
        return self._exchange(command, data)

    def _get_in_step(self) -> None:
        self._port.write(codec.RESYNCHRONISE)
        self._port.drain()
        self._exchange("gser")  # the line keeps its order, so no older reply can follow this one

    def _exchange(self, command: str, data: bytes = b"") -> tuple[Any, ...]:
        self._port.discard()
        self._port.write(codec.encode(command, data))
        what = f'the reply to "{command}"'
        reply = self._port.read_frame(lambda buffer: codec.take_reply(buffer, command), REPLY_TIMEOUT_S, what)
        if reply.command != command:
            raise self._fault(
                f'the controller refused "{command}", because {codec.REFUSALS[reply.command]}. {NOISE_ADVICE}'
            )
        if reply.values is None:
            raise self._fault(f"{what} has a wrong checksum. {NOISE_ADVICE}")
        return reply.values


def _open(settings: StandaSettings, connections: Connections) -> Standa:
    name = settings.port
    line = (
        LibraryLink(name, connections.clock) if name.startswith(ADDRESS_PREFIX) else Line(115200, stop_bits=2)
    )
    return Standa(settings, connections.port(name, line, device="Standa")).connect(
        keep_angle=settings.keep_angle
    )


DRIVER = MountDriver(
    title="Standa rotation stage on an 8SMC4 or 8SMC5",
    settings=StandaSettings,
    open=_open,
    # The controller's default profile (1000 steps/s, with ramps of 1 s and 0.5 s) at 80 steps a degree.
    speed_deg_s=12.5,
    overhead_s=0.8,
)

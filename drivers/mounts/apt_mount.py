"""Talking to any single-channel Thorlabs APT controller, and moving its stage.

Completion messages can be missing or stale, so moves are followed by polling the status and the position.
"""

import math
import struct
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from drivers.errors import InstrumentError, TransientError
from drivers.link import Line, MissingPortError
from drivers.mounts.apt_codec import (
    BUSY,
    CHANNEL,
    FAULTS,
    INFO_SIZE,
    LIMITS,
    AptStatus,
    Id,
    Info,
    Message,
    decode_info,
    describe_fault,
    describe_status,
    encode_long,
    encode_short,
    take_message,
)
from drivers.mounts.motor import HOME_TIMEOUT_S, REPLY_TIMEOUT_S, MotorMount
from drivers.port import NOISE_ADVICE, Port
from drivers.protocols import Identity
from drivers.registry import Connections

_ENABLE, _RAMPED = 1, 2
_START_UP_S = 0.5  # a controller may look idle this long before it moves, or as it turns round
_HOMING_START_S = 2.0
_HOME_REQUESTS = 2  # some units ignore the first
_SAME_PLACE_DEG = 0.002
_LASTING_FAULT_S = 1.0  # a current limit may show for a moment as a healthy motor accelerates
_LOOK_PERIOD_S = 1.0
_STANDSTILL_S, _STANDSTILL_DEG = 4.0, 0.01

_PAUSE_S = 0.02  # after a message that gets no answer: bursts upset some controllers
_KEEP_ALIVE_S = 0.5


def open_port(name: str, connections: Connections, device: str = "APT", address: str | None = None) -> Port:
    """Open the port of an APT controller."""
    try:
        return connections.port(name, Line(115200, rtscts=True), device=device, address=address)
    except MissingPortError as error:
        raise MissingPortError(
            f"{error} On Windows, a Thorlabs controller has no COM port until you open its properties in "
            'Device Manager, tick "Load VCP" under Advanced, and plug it in again.'
        ) from error


class AptDialogue:
    """Requests and replies with one controller, which may also speak unasked. `name` opens each error."""

    def __init__(self, port: Port, name: str) -> None:
        self.heard_homed = False
        """Set when the controller announces that it has homed."""
        self._port = port
        self._clock = port.clock
        self._name = name
        self._kept_alive_s = -math.inf

    def begin(self) -> None:
        """Silence the controller, and get past whatever it has already sent."""
        self._clock.sleep(0.05)  # the vendor's pause before purging
        self.tell(Id.STOP_UPDATEMSGS, channel=0)  # another program may have left them running
        self._port.drain()  # frames have no start marker, so only silence shows where one begins
        self.tell(Id.NO_FLASH_PROGRAMMING, channel=0)
        self.info()

    def info(self) -> Info:
        """Ask what the controller is."""
        return decode_info(self.ask(Id.REQ_INFO, INFO_SIZE, channel=0))

    def tell(self, message_id: Id, value: int = 0, *, channel: int = CHANNEL) -> None:
        """Send a short message that gets no answer."""
        self._send(encode_short(message_id, channel, value))

    def tell_values(self, message_id: Id, layout: str, *values: int) -> None:
        """Send a long message that gets no answer. `layout` is the `struct` format after the channel."""
        self._send(encode_long(message_id, struct.pack(f"<H{layout}", CHANNEL, *values)))

    def set(self, message_id: Id, layout: str, *values: int) -> None:
        """Send parameters and read them back, since nothing acknowledges them."""
        self.tell_values(message_id, layout, *values)
        kept = self.ask_values(message_id + 1, layout)
        # A controller may round a speed to its own grid.
        if not all(math.isclose(a, b, rel_tol=1e-3) for a, b in zip(kept, values, strict=True)):
            raise TransientError(
                f"{self._name}: the controller was sent {values} with {message_id.name}, but it holds "
                f"{kept}. Switch it off and on."
            )

    def ask_values(self, request_id: int, layout: str) -> tuple[int, ...]:
        """Return the numbers that follow the channel in the reply."""
        layout = f"<2x{layout}"
        return struct.unpack_from(layout, self.ask(request_id, struct.calcsize(layout)))

    def ask(self, request_id: int, size: int, *, channel: int = CHANNEL) -> bytes:
        """Return the payload of the reply, whose identifier follows the request's."""
        return self._exchange(request_id, size, channel)[-1].payload

    def ask_if_known(self, request_id: int) -> bytes:
        """Return the payload of the reply, or nothing if the controller answers the next request first."""
        self._port.write(encode_short(request_id, CHANNEL))
        heard = self._exchange(Id.REQ_INFO, INFO_SIZE, 0, excuses_faults=True)
        return next((message.payload for message in heard if message.id == request_id + 1), b"")

    def _exchange(
        self, request_id: int, size: int, channel: int, *, excuses_faults: bool = False
    ) -> list[Message]:
        """Send a request, and return every message up to its reply."""
        if self._clock.now_s() - self._kept_alive_s > _KEEP_ALIVE_S:
            self._kept_alive_s = self._clock.now_s()
            self.tell(Id.ACK_DCSTATUSUPDATE, channel=0)
        self._port.write(encode_short(request_id, channel))
        deadline_s = self._clock.now_s() + REPLY_TIMEOUT_S
        what = f"the reply to message {request_id:#06x}"
        heard = []
        while True:
            heard.append(message := self._port.read_frame(take_message, REPLY_TIMEOUT_S, what))
            if message.id in (Id.RESPONSE, Id.RICHRESPONSE) and not excuses_faults:
                raise TransientError(f"{self._name}: the controller reports {describe_fault(message)}.")
            if message.id == request_id + 1 and len(message.payload) >= size:
                return heard
            self.heard_homed |= message.id == Id.MOVE_HOMED
            if self._clock.now_s() > deadline_s:
                raise TransientError(
                    f"{self._name}: the controller sends other messages, but not {what}. {NOISE_ADVICE}."
                )

    def _send(self, frame: bytes) -> None:
        self._port.write(frame)
        self._clock.sleep(_PAUSE_S)


class AptStage(NamedTuple):
    """A stage's scale and working speed. Velocity and acceleration are in its controller's units."""

    name: str
    controllers: tuple[str, ...]
    counts_per_deg: float
    speed_deg_s: float
    velocity: int
    acceleration: int


@dataclass
class _MoveProgress:
    """When a move was sent, and when it last showed each sign of going well."""

    sent_s: float
    busy_s: float
    faultless_s: float
    turned_s: float
    looked_s: float
    seen_deg: float = math.inf

    @classmethod
    def starting(cls, now_s: float) -> "_MoveProgress":
        return cls(now_s, now_s, now_s, now_s, now_s)


class AptMount(MotorMount):
    """One controller. A family says which stage it expects, and how to set it up."""

    def __init__(self, stage: AptStage, port: Port) -> None:
        super().__init__(port, None, f"{stage.name} on {port.name}")
        self._stage = stage
        self._dialogue = AptDialogue(port, self._name)
        self._progress = _MoveProgress.starting(-math.inf)
        self._home_requests = 0
        self._homing_seen = False

    @abstractmethod
    def _check_stage(self, info: Info) -> None:
        """Refuse a controller that says that it carries another stage."""

    @abstractmethod
    def _configure(self) -> None:
        """Send the parameters, other than the speed, that homing and moving depend on."""

    def _synchronise(self) -> None:
        self._dialogue.begin()
        if self.identity.model:
            self._come_to_rest()

    def _identify(self) -> Identity:
        info = self._confirmed(self._dialogue.info)
        identity = info.identity
        if identity.model not in self._stage.controllers:
            raise InstrumentError(
                f"{self._name}: labctl found a {identity.model} (serial {identity.serial}), not a "
                f"{' or '.join(self._stage.controllers)}. Correct the port or the stage in the bench file."
            )
        self._check_stage(info)
        return identity

    def _home(self) -> None:
        self._come_to_rest()
        self._dialogue.tell(Id.SET_CHANENABLESTATE, _ENABLE)
        self._dialogue.set(Id.SET_VELPARAMS, "iii", 0, self._stage.acceleration, self._stage.velocity)
        self._configure()
        self._home_requests = 0
        self._homing_seen = self._dialogue.heard_homed = False
        self._request_home()
        self._wait_until(self._has_homed, HOME_TIMEOUT_S, "homing")

    def _request_home(self) -> None:
        self._dialogue.tell(Id.MOVE_HOME)
        self._home_requests += 1
        self._progress = _MoveProgress.starting(self._clock.now_s())

    def _has_homed(self) -> bool:
        bits = self._status()
        # The homed bit may be left from an earlier homing.
        self._homing_seen |= bool(bits & AptStatus.HOMING) or self._dialogue.heard_homed
        if bits & BUSY:
            self._watch(bits, "homing")
        elif self._homing_seen and bits & AptStatus.HOMED:
            return True
        elif self._clock.now_s() - self._progress.busy_s > _HOMING_START_S:
            if self._homing_seen:
                raise self._give_up("homing ended before the stage had found its home", bits)
            if self._home_requests == _HOME_REQUESTS:
                raise self._give_up("the controller does not start homing", bits, "Switch it off and on")
            self._request_home()
        return False

    def _begin_move(self, target_deg: float) -> None:
        self._dialogue.tell_values(Id.MOVE_ABSOLUTE, "i", self._counts(target_deg))
        self._progress = _MoveProgress.starting(self._clock.now_s())

    def _await_rest(self, target_deg: float) -> None:
        timeout_s = self._move_timeout_s(target_deg, self._stage.speed_deg_s)
        self._wait_until(lambda: self._has_stopped(self._status(), target_deg), timeout_s, "the move")

    def _has_stopped(self, bits: int, target_deg: float) -> bool:
        if self._lacks(AptStatus.HOMED, bits):
            self._lose_reference()
            raise self._fault("the controller is no longer homed, so it has restarted. Check its power")
        if bits & BUSY:
            self._watch(bits, "the move")
            return False
        now_s, angle_deg = self._clock.now_s(), self._read_deg()
        if now_s - self._progress.sent_s <= _START_UP_S:
            # Not modulo 360: a stage at 0 that is sent to 359.999 is about to make a whole turn.
            return abs(angle_deg - target_deg) <= _SAME_PLACE_DEG
        if self._is_at(angle_deg, target_deg):
            return True
        has_ended = now_s - self._progress.busy_s > _START_UP_S
        if bits & FAULTS or (has_ended and bits & LIMITS):
            raise self._give_up(f"the move to {target_deg:.3f}° ended at {angle_deg:.3f}°", bits)
        return has_ended

    def _watch(self, bits: int, what: str) -> None:
        """Give up on a stage that claims to be under way, if it shows a lasting fault or stands still."""
        progress, now_s = self._progress, self._clock.now_s()
        progress.busy_s = now_s
        if not bits & FAULTS:
            progress.faultless_s = now_s
        elif now_s - progress.faultless_s > _LASTING_FAULT_S:
            raise self._give_up(f"{what} was stopped because of a fault", bits)
        if now_s - progress.looked_s < _LOOK_PERIOD_S:
            return
        progress.looked_s, angle_deg = now_s, self._read_deg()
        if abs(angle_deg - progress.seen_deg) > _STANDSTILL_DEG:
            progress.turned_s, progress.seen_deg = now_s, angle_deg
        elif now_s - progress.turned_s > _STANDSTILL_S:
            raise self._give_up(f"the stage has not turned for {_STANDSTILL_S:g} s during {what}", bits)

    def _give_up(self, problem: str, bits: int, advice: str = "") -> TransientError:
        self._halt()
        self._lose_reference()  # homing also enables the motor and sets it up again
        shown = f" Its status shows: {names}." if (names := describe_status(bits)) else ""
        advice = advice or "Check that the stage is plugged into the controller, has power and turns freely"
        return self._fault(f"{problem}.{shown} {advice}")

    def _lacks(self, flag: AptStatus, bits: int) -> bool:
        """Say whether a bit is clear, and not only in one corrupted reply."""
        return not bits & flag and not self._confirmed(lambda: bool(self._status() & flag), [False])

    def _read_deg(self) -> float:
        return self._dialogue.ask_values(Id.REQ_POSCOUNTER, "i")[0] / self._stage.counts_per_deg

    def _halt(self) -> None:
        self._dialogue.tell(Id.MOVE_STOP, _RAMPED)

    def _come_to_rest(self) -> None:
        self._halt_unless(lambda: not self._status() & BUSY)

    def _status(self) -> int:
        return self._dialogue.ask_values(Id.REQ_STATUSBITS, "I")[0]

    def _counts(self, angle_deg: float) -> int:
        return round(angle_deg * self._stage.counts_per_deg)

    def _wrong_stage(self, found: str) -> InstrumentError:
        return InstrumentError(
            f"{self._name}: the controller reports that it carries a {found}, not a {self._stage.name}. "
            "Correct the port or the stage in the bench file. If you have just changed the stage, "
            "switch the controller off and on."
        )

"""Thorlabs K10CR1 and K10CR2, and the PRM1Z8 on a KDC101 or TDC001, over the APT protocol.

Completion messages can be missing or stale, so moves are followed by polling the status and the position.
"""

import math
import struct
from typing import Literal, NamedTuple

from pydantic import Field

from drivers.errors import InstrumentError
from drivers.link import Line
from drivers.mounts import apt_codec as codec
from drivers.mounts.apt_codec import BUSY, CHANNEL, Id, Status
from drivers.mounts.motor import HOME_TIMEOUT_S, REPLY_TIMEOUT_S, MotorMount
from drivers.port import Port
from drivers.protocols import Identity
from drivers.registry import Connections, MountDriver, SerialSettings

_SPEED_DEG_S = 10.0
_HOME_OFFSET_DEG = 4.0
_BACKLASH_DEG = 1.0
_HOME_IN_REVERSE, _REVERSE_SWITCH, _ENABLE, _RAMPED = 2, 1, 1, 2
_PAUSE_S = 0.02  # after a message that gets no answer: bursts upset some controllers
_KEEP_ALIVE_S = 0.5
_START_UP_S = 0.5  # a controller may look idle this long before it moves, or as it turns round
_STOP_TIMEOUT_S = 5.0
_SAME_PLACE_DEG = 0.002


class _Stage(NamedTuple):
    """A stage's scale, with 10°/s and 10°/s² in its controller's units."""

    controllers: tuple[str, ...]
    counts_per_deg: float
    velocity: int
    acceleration: int


_K10CR = _Stage(("K10CR1", "K10CR2"), 409600 / 3, 73300775, 15020)
_STAGES = {
    "K10CR1": _K10CR,
    "K10CR2": _K10CR,
    "PRM1Z8": _Stage(("KDC101", "TDC001"), 1919.6418578623391, 429417, 147),
}


class AptSettings(SerialSettings):
    """The bench-file keys of an APT mount."""

    stage: Literal["K10CR1", "K10CR2", "PRM1Z8"] = Field(
        description='"K10CR1", "K10CR2", or "PRM1Z8" on a KDC101 or TDC001', examples=["K10CR1"]
    )


class Apt(MotorMount):
    """One single-channel controller."""

    def __init__(self, settings: AptSettings, port: Port) -> None:
        super().__init__(port, None, f"{settings.stage} on {port.name}")
        self._stage = _STAGES[settings.stage]
        self._kept_alive_s = self._sent_s = self._busy_s = -math.inf
        self._homing_seen = False

    def _synchronise(self) -> None:
        self._clock.sleep(0.05)  # the vendor's pause before purging
        self._tell(codec.encode_short(Id.STOP_UPDATEMSGS))  # another program may have left them running
        self._port.drain()  # frames have no start marker, so only silence shows where one begins
        self._tell(codec.encode_short(Id.NO_FLASH_PROGRAMMING))
        self._ask(Id.REQ_INFO, 84, channel=0)
        if self.identity.model:
            self._come_to_rest()

    def _identify(self) -> Identity:
        identity = self._confirmed(lambda: codec.decode_identity(self._ask(Id.REQ_INFO, 84, channel=0)))
        if identity.model not in self._stage.controllers:
            raise InstrumentError(
                f"{self._name}: found a {identity.model} (serial {identity.serial}), not a "
                f"{' or '.join(self._stage.controllers)}. Correct the port or the stage."
            )
        return identity

    def _home(self) -> None:
        # A K10CR1 powers up with parameters at which it only crawls.
        stage = self._stage
        self._come_to_rest()
        self._tell(codec.encode_short(Id.SET_CHANENABLESTATE, CHANNEL, _ENABLE))
        self._set(Id.SET_VELPARAMS, "<Hiii", 0, stage.acceleration, stage.velocity)
        offset = self._counts(_HOME_OFFSET_DEG)
        self._set(Id.SET_HOMEPARAMS, "<HHHii", _HOME_IN_REVERSE, _REVERSE_SWITCH, stage.velocity, offset)
        self._set(Id.SET_GENMOVEPARAMS, "<Hi", self._counts(_BACKLASH_DEG))
        self._homing_seen = False
        self._tell(codec.encode_short(Id.MOVE_HOME, CHANNEL))
        self._wait_until(self._has_homed, HOME_TIMEOUT_S, "homing")

    def _has_homed(self) -> bool:
        bits = self._status()
        # The homed bit may be left from an earlier homing.
        self._homing_seen |= bool(bits & Status.HOMING)
        return self._homing_seen and bits & (BUSY | Status.HOMED) == Status.HOMED

    def _begin_move(self, target_deg: float) -> None:
        self._tell(codec.encode_long(Id.MOVE_ABSOLUTE, struct.pack("<Hi", CHANNEL, self._counts(target_deg))))
        self._sent_s = self._busy_s = self._clock.now_s()

    def _await_rest(self, target_deg: float) -> None:
        timeout_s = self._move_timeout_s(target_deg, _SPEED_DEG_S)
        self._wait_until(lambda: self._has_stopped(target_deg), timeout_s, "the move")

    def _has_stopped(self, target_deg: float) -> bool:
        bits = self._status()
        if not bits & Status.HOMED and not self._confirmed(self._status, [bits]) & Status.HOMED:
            self._lose_reference()
            raise self._fault("it is no longer homed, so it has restarted. Check its power")
        now_s = self._clock.now_s()
        if bits & BUSY:
            self._busy_s = now_s
            return False
        has_started = now_s - self._sent_s > _START_UP_S
        if abs(self._read_deg() - target_deg) <= (self.tolerance_deg if has_started else _SAME_PLACE_DEG):
            return True
        if faults := codec.describe_status(bits):
            self._lose_reference()  # homing also enables the motor again
            raise self._fault(f"the move ended with: {', '.join(faults)}. Check that it turns freely")
        return now_s - self._busy_s > _START_UP_S

    def _read_deg(self) -> float:
        counts = int.from_bytes(self._ask(Id.REQ_POSCOUNTER, 6)[2:6], "little", signed=True)
        return counts / self._stage.counts_per_deg

    def _halt(self) -> None:
        self._tell(codec.encode_short(Id.MOVE_STOP, CHANNEL, _RAMPED))

    def _come_to_rest(self) -> None:
        if self._status() & BUSY:
            self._halt()
            self._wait_until(lambda: not self._status() & BUSY, _STOP_TIMEOUT_S, "stopping")

    def _status(self) -> int:
        return int.from_bytes(self._ask(Id.REQ_STATUSBITS, 6)[2:6], "little")

    def _counts(self, angle_deg: float) -> int:
        return round(angle_deg * self._stage.counts_per_deg)

    def _set(self, message_id: Id, layout: str, *values: int) -> None:
        """Send parameters and read them back, since nothing acknowledges them."""
        payload = struct.pack(layout, CHANNEL, *values)
        self._tell(codec.encode_long(message_id, payload))
        kept = struct.unpack_from(layout, self._ask(message_id + 1, len(payload)))[1:]
        # A controller may round a speed to its own grid.
        if not all(math.isclose(a, b, rel_tol=1e-3) for a, b in zip(kept, values, strict=True)):
            raise self._fault(f"sent {message_id.name} {values} but it holds {kept}. Switch it off and on")

    def _tell(self, frame: bytes) -> None:
        self._port.write(frame)
        self._clock.sleep(_PAUSE_S)

    def _ask(self, request_id: int, size: int, channel: int = CHANNEL) -> bytes:
        """Return the payload of the reply, whose identifier follows the request's."""
        if self._clock.now_s() - self._kept_alive_s > _KEEP_ALIVE_S:
            self._kept_alive_s = self._clock.now_s()
            self._tell(codec.encode_short(Id.ACK_DCSTATUSUPDATE))
        self._port.write(codec.encode_short(request_id, channel))
        deadline_s = self._clock.now_s() + REPLY_TIMEOUT_S
        what = f"the reply to message {request_id:#06x}"
        while True:
            message = self._port.read_frame(codec.take_message, REPLY_TIMEOUT_S, what)
            if message.id in (Id.RESPONSE, Id.RICHRESPONSE):
                raise self._fault(f"it reports {codec.describe_fault(message)}")
            if message.id == request_id + 1 and len(message.payload) >= size:
                return message.payload
            self._homing_seen |= message.id == Id.MOVE_HOMED
            if self._clock.now_s() > deadline_s:
                raise self._fault(f"it sends other messages, but not {what}. Check the port")


def _open(settings: AptSettings, connections: Connections) -> Apt:
    return Apt(settings, connections.port(settings.port, Line(115200, rtscts=True), device="APT")).connect()


DRIVER = MountDriver(
    title="Thorlabs K10CR1, K10CR2, or PRM1Z8 on a KDC101 or TDC001",
    settings=AptSettings,
    open=_open,
    speed_deg_s=_SPEED_DEG_S,
    overhead_s=1.0,
)

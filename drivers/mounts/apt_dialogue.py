"""Requests and replies on the port of a Thorlabs APT controller, which may also speak unasked."""

import math
import struct

from drivers.errors import TransientError
from drivers.link import Line, MissingPortError
from drivers.mounts import apt_codec as codec
from drivers.mounts.apt_codec import CHANNEL, Id
from drivers.mounts.motor import REPLY_TIMEOUT_S
from drivers.port import NOISE_ADVICE, Port
from drivers.registry import Connections

_PAUSE_S = 0.02  # after a message that gets no answer: bursts upset some controllers
_KEEP_ALIVE_S = 0.5


def open_port(name: str, connections: Connections) -> Port:
    """Open the port of an APT controller."""
    try:
        return connections.port(name, Line(115200, rtscts=True), device="APT")
    except MissingPortError as error:
        raise MissingPortError(
            f"{error} On Windows, a Thorlabs controller has no COM port until you open its properties in "
            'Device Manager, tick "Load VCP" under Advanced, and plug it in again.'
        ) from error


class Dialogue:
    """Talks to one controller, whose `name` opens each error message."""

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

    def info(self) -> codec.Info:
        """Ask what the controller is."""
        return codec.decode_info(self.ask(Id.REQ_INFO, codec.INFO_SIZE, channel=0))

    def tell(self, message_id: Id, value: int = 0, *, channel: int = CHANNEL) -> None:
        """Send a short message that gets no answer."""
        self._send(codec.encode_short(message_id, channel, value))

    def tell_values(self, message_id: Id, layout: str, *values: int) -> None:
        """Send a long message that gets no answer. `layout` is the `struct` format after the channel."""
        self._send(codec.encode_long(message_id, struct.pack(f"<H{layout}", CHANNEL, *values)))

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
        self._port.write(codec.encode_short(request_id, CHANNEL))
        heard = self._exchange(Id.REQ_INFO, codec.INFO_SIZE, 0, excuses_faults=True)
        return next((message.payload for message in heard if message.id == request_id + 1), b"")

    def _exchange(
        self, request_id: int, size: int, channel: int, *, excuses_faults: bool = False
    ) -> list[codec.Message]:
        """Send a request, and return every message up to its reply."""
        if self._clock.now_s() - self._kept_alive_s > _KEEP_ALIVE_S:
            self._kept_alive_s = self._clock.now_s()
            self.tell(Id.ACK_DCSTATUSUPDATE, channel=0)
        self._port.write(codec.encode_short(request_id, channel))
        deadline_s = self._clock.now_s() + REPLY_TIMEOUT_S
        what = f"the reply to message {request_id:#06x}"
        heard = []
        while True:
            heard.append(message := self._port.read_frame(codec.take_message, REPLY_TIMEOUT_S, what))
            if message.id in (Id.RESPONSE, Id.RICHRESPONSE) and not excuses_faults:
                raise TransientError(f"{self._name}: the controller reports {codec.describe_fault(message)}.")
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

"""Newport SMC100, CONEX-CC and CONEX-AGP. A reply repeats its request; the state decides what is allowed.

No setting is changed, and nothing is written to the controller's memory.

Sources: Newport's SMC100 manual. The pause and the behaviour of the CONEX models come from yaqd-newport,
QMI, oxart-devices and pySMC100.
"""

from typing import Literal

from pydantic import Field

from drivers.errors import InstrumentError, TransientError
from drivers.link import Line
from drivers.mounts import smc100_codec as codec
from drivers.mounts.motor import HOME_TIMEOUT_S, REPLY_TIMEOUT_S, MotorMount
from drivers.mounts.smc100_codec import Smc100Status, State, decode_status
from drivers.port import NOISE_ADVICE, SILENCE_ADVICE, Port, take_line
from drivers.protocols import Identity
from drivers.registry import Connections, MountDriver, SerialSettings

_LINES = {"SMC100": Line(57600, xonxoff=True), "CONEX": Line(921600)}
_UNKNOWN_SPEED_DEG_S = 0.5  # a CONEX-AGP cannot be asked; a low guess only lengthens the deadlines
_HOME_IS_HERE = 1
_HOME_REMEDY = "Use Newport's software to choose a home type (command HT) that searches for a switch"
_PAUSE_S = 0.06  # after a request that gets no answer; drivers used on real controllers need as long


class Smc100Settings(SerialSettings):
    """The bench-file keys of an SMC100 or CONEX controller."""

    controller: Literal["SMC100", "CONEX"] = Field(default="SMC100", description='"SMC100" or "CONEX"')
    address: int = Field(
        default=1, ge=1, le=31, description="Address in a chain of SMC100s, 1 to 31", examples=[1, 2, 3, 4]
    )


class Smc100(MotorMount):
    """One controller."""

    def __init__(self, settings: Smc100Settings, port: Port) -> None:
        super().__init__(port, str(settings.address), f"{port.device} {settings.address} on {port.name}")
        self._speed_deg_s = _UNKNOWN_SPEED_DEG_S
        self._is_agp = False
        self._parameters: dict[str, float | None] = {}
        """By command; `None` while the controller has declined to tell."""

    def _synchronise(self) -> None:
        self._port.write(b"\r\n")  # ends a half-sent request
        self._clock.sleep(_PAUSE_S)
        self._ask("VE")
        self._port.drain()
        if self.identity.model and self._come_to_rest() != "ready":
            self._lose_reference()
        self._ask("TE")  # clears the last error

    def _identify(self) -> Identity:
        version = self._confirmed(lambda: self._ask("VE"))
        if not (found := codec.decode_version(version)):
            raise InstrumentError(
                f"{self._name}: the device calls itself {version!r}, so it is not an SMC100 or a CONEX. "
                "Check the port."
            )
        controller, firmware = found
        self._is_agp = controller == "CONEX-AGP"
        self._parameters = dict.fromkeys(("HT", "SL", "SR") if self._is_agp else ("HT", "VA", "SL", "SR"))
        self._learn_parameters()
        return Identity(f"{controller} {self._confirmed(lambda: self._ask('ID?'))}", firmware=firmware)

    def _learn_parameters(self) -> None:
        """Ask for those that are still unknown. Some controllers tell them only once they are homed."""
        known = self._parameters
        for command in known:
            if known[command] is None:
                known[command] = self._number_if_allowed(f"{command}?")
        if known["HT"] == _HOME_IS_HERE:
            raise self._no_fixed_home(
                "the home type is 1, so home is wherever the stage stands", _HOME_REMEDY
            )
        if speed_deg_s := known.get("VA"):
            self._speed_deg_s = max(speed_deg_s, 0.01)
        if (low_deg := known["SL"]) is not None and (high_deg := known["SR"]) is not None:
            self._limit_travel(low_deg, high_deg)

    def _home(self) -> None:
        # A controller that has its reference keeps it, and refuses to search again.
        state = self._come_to_rest()
        if state == "configuration":
            raise InstrumentError(
                f"{self._name}: the controller is in its configuration state. "
                "Finish configuring it, or switch it off and on."
            )
        skipped_search = False
        if state != "ready":
            self._command("MM1" if state == "disabled" else "OR")
            if state != "disabled" and self._parameters["HT"] is None:
                skipped_search = self._is_ready() and self._is_ready()
            self._wait_until(self._is_ready, max(HOME_TIMEOUT_S, 720 / self._speed_deg_s), "homing")
        self._learn_parameters()
        if skipped_search and self._parameters["HT"] is None:
            raise self._no_fixed_home("the stage took its place as home without any search", _HOME_REMEDY)

    def _begin_move(self, target_deg: float) -> None:
        self._command(f"PA{target_deg:.4f}")

    def _await_rest(self, target_deg: float) -> None:
        timeout_s = self._move_timeout_s(target_deg, self._speed_deg_s)
        self._wait_until(lambda: self._has_arrived(target_deg), timeout_s, "the move")

    def _read_deg(self) -> float:
        return self._decimal(self._ask("TP"))

    def _halt(self) -> None:
        self._tell("ST")

    def _come_to_rest(self) -> State:
        self._halt_unless(lambda: self._status().state not in ("moving", "homing"))
        return self._confirmed(lambda: self._status().state)

    def _has_arrived(self, target_deg: float) -> bool:
        status = self._status()
        # A CONEX-AGP can hunt round its target until it times out, although it is close enough for us.
        timed_out = self._is_agp and status == (codec.AGP_MOTION_TIMEOUT, "disabled")
        if timed_out and self._is_at(self._confirmed_deg(), target_deg):
            self._command("MM1")
            return False
        return self._shows_ready(status)

    def _is_ready(self) -> bool:
        return self._shows_ready(self._status())

    def _shows_ready(self, status: Smc100Status) -> bool:
        if status.state == "homing" or (not status.faults and status.state in ("moving", "ready")):
            return status.state == "ready"
        raise self._fault(
            f"the controller's state is {codec.describe_status(status, is_agp=self._is_agp)}. "
            "Check that the stage is connected and turns freely"
        )

    def _status(self) -> Smc100Status:
        value = self._ask("TS")
        if (status := decode_status(value)) is None:
            raise self._fault(f'the answer to "TS" was {value!r}, which is not a known state. {NOISE_ADVICE}')
        return status

    def _number_if_allowed(self, request: str) -> float | None:
        """Return a parameter, or `None` if the controller declines to tell it in its present state."""
        try:
            return self._confirmed(lambda: self._decimal(self._ask(request)))
        except TransientError:
            if self._ask("TE") == "@":  # the question was accepted, and its answer was lost
                raise
            return None

    def _command(self, request: str) -> None:
        self._tell(request)
        if (letter := self._ask("TE")) != "@":
            raise self._fault(f'the controller refused "{request}" ({codec.describe_refusal(letter)})')

    def _ask(self, request: str) -> str:
        """Return the value in the reply, skipping late replies to other requests."""
        self._port.discard()
        self._send(request)
        prefix = f"{self._address}{request[:2]}"
        deadline_s = self._clock.now_s() + REPLY_TIMEOUT_S
        heard = "nothing"
        while (line := self._port.poll(take_line, deadline_s - self._clock.now_s())) is not None:
            if line.lstrip("0").startswith(prefix):
                return line.lstrip("0").removeprefix(prefix).strip()
            heard = repr(line[:60])
        raise self._fault(
            f'the request "{self._address}{request}" brought {heard}. {SILENCE_ADVICE}. '
            "Also check controller and address in the bench file"
        )

    def _tell(self, request: str) -> None:
        self._send(request)
        self._clock.sleep(_PAUSE_S)

    def _send(self, request: str) -> None:
        self._port.write(f"{self._address}{request}\r\n".encode())


def _open(settings: Smc100Settings, connections: Connections) -> Smc100:
    line = _LINES[settings.controller]
    port = connections.port(settings.port, line, device=settings.controller, address=str(settings.address))
    return Smc100(settings, port).connect(keep_angle=settings.keep_angle)


DRIVER = MountDriver(
    title="Newport SMC100, CONEX-CC or CONEX-AGP",
    settings=Smc100Settings,
    open=_open,
    speed_deg_s=20.0,
    overhead_s=0.3,
    bus_key="address",
)

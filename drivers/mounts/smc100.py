"""Newport SMC100, CONEX-CC and CONEX-AGP. A reply repeats its request; the state decides what is allowed."""

import re
from typing import Literal, NamedTuple

from pydantic import Field

from drivers.errors import InstrumentError
from drivers.link import Line
from drivers.mounts.motor import HOME_TIMEOUT_S, REPLY_TIMEOUT_S, MotorMount
from drivers.port import Port, take_line
from drivers.protocols import Identity
from drivers.registry import Connections, MountDriver, SerialSettings

_LINES = {"SMC100": Line(57600, xonxoff=True), "CONEX": Line(921600)}
_AGP_SPEED_DEG_S = 0.5  # it cannot be asked; a low guess only lengthens the deadlines
_STOP_TIMEOUT_S = 10.0
_PAUSE_S = 0.06  # after a request that gets no answer; drivers used on real controllers need as long

State = Literal["not referenced", "configuration", "homing", "moving", "ready", "disabled"]
_STATES: dict[State, tuple[int, ...]] = {
    "not referenced": tuple(range(0x0A, 0x12)),
    "configuration": (0x14,),
    "homing": (0x1E, 0x1F),
    "moving": (0x28, 0x46, 0x47),
    "ready": tuple(range(0x32, 0x39)),
    "disabled": tuple(range(0x3C, 0x40)),
}
_FAULT_BITS = (
    "negative end of run",
    "positive end of run",
    "peak current",
    "RMS current",
    "short circuit",
    "following error",
    "homing timeout",
    "wrong stage",
    "low supply voltage",
    "over 80 W",
)
_REFUSALS = {
    "A": "unknown command",
    "B": "bad address",
    "C": "bad parameter",
    "D": "not allowed",
    "E": "already homing",
    "F": "unknown stage",
    "G": "target beyond the limits",
    "H": "not referenced",
    "I": "in configuration",
    "J": "disabled",
    "K": "already referenced",
    "L": "homing",
    "M": "moving",
    "N": "outside the software limits",
    "S": "communication timeout",
    "U": "EEPROM error",
    "V": "execution error",
}


class Status(NamedTuple):
    """The reply to `TS`. Reading it clears the fault bits."""

    faults: int
    state: State


def decode_status(value: str) -> Status | None:
    """Read the six hex digits of `TS`, or return `None` if they are malformed or name no state."""
    if re.fullmatch("[0-9A-F]{6}", value):
        for state, codes in _STATES.items():
            if int(value[4:], 16) in codes:
                return Status(int(value[:4], 16), state)
    return None


def describe_faults(faults: int) -> str:
    """Name the fault bits of an SMC100 or CONEX-CC."""
    return ", ".join(name for bit, name in enumerate(_FAULT_BITS) if faults >> bit & 1)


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
        self._speed_deg_s = _AGP_SPEED_DEG_S
        self._is_agp = False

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
        found = re.match(r"(CONEX-[A-Z]+|SMC)\D*(\S*)", version)
        if not found:
            raise InstrumentError(f"{self._name}: it is {version!r}, no SMC100 or CONEX. Check the port.")
        self._is_agp = found[1] == "CONEX-AGP"
        if not self._is_agp:
            self._speed_deg_s = max(self._number("VA?"), 0.01)
        self._limit_travel(self._number("SL?"), self._number("SR?"))
        controller = "SMC100" if found[1] == "SMC" else found[1]
        return Identity(f"{controller} {self._confirmed(lambda: self._ask('ID?'))}", firmware=found[2])

    def _home(self) -> None:
        # A controller that has its reference keeps it, and refuses to search again.
        state = self._come_to_rest()
        if state == "configuration":
            raise InstrumentError(
                f"{self._name}: it is being configured. Finish that, or switch it off and on."
            )
        if state != "ready":
            self._command("MM1" if state == "disabled" else "OR")
            self._wait_until(self._is_ready, max(HOME_TIMEOUT_S, 720 / self._speed_deg_s), "homing")

    def _begin_move(self, target_deg: float) -> None:
        self._command(f"PA{target_deg:.4f}")

    def _await_rest(self, target_deg: float) -> None:
        self._wait_until(self._is_ready, self._move_timeout_s(target_deg, self._speed_deg_s), "the move")

    def _read_deg(self) -> float:
        return self._decimal(self._ask("TP"))

    def _halt(self) -> None:
        self._tell("ST")

    def _come_to_rest(self) -> State:
        def is_at_rest() -> bool:
            return self._status().state not in ("moving", "homing")

        if not is_at_rest():
            self._halt()
            self._wait_until(is_at_rest, _STOP_TIMEOUT_S, "stopping")
        return self._confirmed(lambda: self._status().state)

    def _is_ready(self) -> bool:
        faults, state = self._status()
        if state == "homing" or (not faults and state in ("moving", "ready")):
            return state == "ready"
        names = "" if self._is_agp else describe_faults(faults)  # the AGP's bits mean other things
        raise self._fault(
            f"it is {state} with fault bits {faults:04X} {names}".rstrip() + ". Check the stage"
        )

    def _status(self) -> Status:
        value = self._ask("TS")
        if (status := decode_status(value)) is None:
            raise self._fault(f'"TS" gave {value!r}, which is no known state. Check the cable')
        return status

    def _number(self, request: str) -> float:
        return self._confirmed(lambda: self._decimal(self._ask(request)))

    def _command(self, request: str) -> None:
        self._tell(request)
        if (letter := self._ask("TE")) != "@":
            raise self._fault(f'it refused "{request}": {_REFUSALS.get(letter, f"error {letter!r}")}')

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
            f'"{self._address}{request}" gave {heard}. Check the power, port, controller and address'
        )

    def _tell(self, request: str) -> None:
        self._send(request)
        self._clock.sleep(_PAUSE_S)

    def _send(self, request: str) -> None:
        self._port.write(f"{self._address}{request}\r\n".encode())


def _open(settings: Smc100Settings, connections: Connections) -> Smc100:
    line = _LINES[settings.controller]
    port = connections.port(settings.port, line, device=settings.controller, address=str(settings.address))
    return Smc100(settings, port).connect()


DRIVER = MountDriver(
    title="Newport SMC100, CONEX-CC or CONEX-AGP",
    settings=Smc100Settings,
    open=_open,
    speed_deg_s=20.0,
    overhead_s=0.3,
    bus_key="address",
)

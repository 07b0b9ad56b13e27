"""A chain of Newport SMC100 controllers, or one CONEX, with rotation stages."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from drivers.mounts.smc100 import Smc100Settings
from drivers.protocols import Clock
from simulators.emulators.axis import Axis, jam_first
from simulators.emulators.base import LineEmulator
from simulators.stage import RotationStage

_VERSIONS = {
    "SMC100": " SMC - Controller-driver version 1.00r",
    "CONEX-CC": " CONEX-CC 2.0.1",
    "CONEX-AGP": " CONEX-AGP V1.1.0",
}
_AFTER_RESET, _HOMING_FAILED, _HOMING, _MOVING = 0x0A, 0x0B, 0x1E, 0x28
_HOMED, _ARRIVED, _ENABLED, _DISABLED, _STALLED = 0x32, 0x33, 0x34, 0x3C, 0x3D
# The letter with which each state refuses a command.
_REFUSAL = {_AFTER_RESET: "H", _HOMING_FAILED: "H", _HOMING: "L", _MOVING: "M", _DISABLED: "J", _STALLED: "J"}
_READY = "K"
_FOLLOWING_ERROR, _HOMING_TIMEOUT = 0x20, 0x40  # to a CONEX-AGP, the first is its motion time-out
_HOME_IS_HERE = 1
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(E[-+]?[0-9]{1,2})?")
_REPLY_S = 0.01


@dataclass
class _Controller:
    axis: Axis
    values: dict[str, float]
    times_out: bool
    state: int = _AFTER_RESET
    faults: int = 0
    error: str = "@"
    target_deg: float = 0.0

    def allows(self, wanted: str) -> bool:
        """Say whether the state is of the wanted kind, and note the error if it is not."""
        letter = _REFUSAL.get(self.state, _READY)
        if letter != wanted:
            self.error = letter
        return letter == wanted

    def arrive(self) -> None:
        """End a move or a search for home."""
        was_homing = self.state == _HOMING
        if self.axis.stalled or (self.times_out and not was_homing):
            self.state, self.faults = (
                (_HOMING_FAILED, _HOMING_TIMEOUT) if was_homing else (_STALLED, _FOLLOWING_ERROR)
            )
        else:
            self.state = _HOMED if was_homing else _ARRIVED

    def reset(self) -> None:
        """Restart."""
        self.axis.power_cycle()
        self.state = _AFTER_RESET


class Smc100Emulator(LineEmulator):
    """Stages by address. `model` is "SMC100", "CONEX-CC" or "CONEX-AGP"; some CONEX end replies with CR.

    With `home_type` 1, home is wherever the stage stands. With `times_out`, a move reaches its target
    and then disables the controller, as that of a CONEX-AGP can. The parameters in `secret_until_homed`
    can be read only once the stage has its reference, and those in `secret` never. `version` replaces
    the model's reply to `VE`.
    """

    def __init__(
        self,
        stages: Mapping[int, RotationStage],
        clock: Clock,
        *,
        model: str = "SMC100",
        limits_deg: tuple[float, float] = (-360.0, 360.0),
        ending: str = "\r\n",
        home_type: int = 0,
        times_out: bool = False,
        secret_until_homed: Collection[str] = (),
        secret: Collection[str] = (),
        version: str = "",
    ) -> None:
        super().__init__(clock)
        self._controllers = {}
        for address, stage in stages.items():
            values = {"SL": limits_deg[0], "SR": limits_deg[1], "HT": home_type}
            if model != "CONEX-AGP":
                values |= {"VA": min(stage.speed_deg_s, 1e4), "AC": 80}
            self._controllers[address] = _Controller(Axis(self, stage), values, times_out)
        self._version = version or _VERSIONS[model]
        self._secret_until_homed = secret_until_homed
        self._secret = secret
        self._ending = ending

    def jam(self) -> bool:
        """Make a stage's next move end in a following error."""
        return jam_first(controller.axis for controller in self._controllers.values())

    def power_cycle(self) -> None:
        """Restart every controller."""
        for controller in self._controllers.values():
            controller.reset()

    def handle_line(self, line: str) -> None:
        """Pass a request to the controller that it names, if there is one."""
        found = re.fullmatch(r"([0-9]{1,2})([A-Z]{2})(.*)", line.upper().replace(" ", ""))
        if not found or not (controller := self._controllers.get(int(found[1]))):
            return
        if found[2] in self._secret or (found[2] in self._secret_until_homed and not controller.axis.homed):
            controller.error = _REFUSAL.get(controller.state, _READY)
        elif (answer := self._answer(controller, found[2], found[3])) is None:
            _obey(controller, found[2], found[3])
        else:
            self.send(f"{int(found[1])}{found[2]}{answer}{self._ending}".encode(), _REPLY_S)

    def _answer(self, controller: _Controller, command: str, value: str) -> str | None:
        match command, value:
            case "VE", _:
                return self._version
            case "ID", "?":
                return "URS50BCC"
            case "TP" | "TH", _:
                return f"{controller.axis.position_deg():.4f}".rstrip("0").rstrip(".")
            case "PA", "?":
                return f"{controller.target_deg:g}"
            case "TS", _:
                faults, controller.faults = controller.faults, 0
                return f"{faults:04X}{controller.state:02X}"
            case "TE", _:
                error, controller.error = controller.error, "@"
                return error
            case _, "?" if command in controller.values:
                return f"{controller.values[command]:g}"
        return None


def _obey(controller: _Controller, command: str, value: str) -> None:
    match command + value:
        case "OR" if controller.values["HT"] == _HOME_IS_HERE:
            if controller.allows("H"):
                controller.axis.zero_here()
                controller.state = _HOMED
        case "OR":
            if controller.allows("H"):
                controller.state = _HOMING
                controller.axis.home(controller.arrive)
        case "RS":
            controller.reset()
        case "ST":
            controller.axis.stop()
            controller.state = {_HOMING: _HOMING_FAILED, _MOVING: _ARRIVED}.get(
                controller.state, controller.state
            )
        case "MM0":
            controller.state = _DISABLED if controller.allows(_READY) else controller.state
        case "MM1":
            controller.state = _ENABLED if controller.allows("J") else controller.state
        case _ if command not in ("PA", "PR", *controller.values):
            controller.error = "A"
        case _ if not _NUMBER.fullmatch(value):
            controller.error = "C"
        case _ if command in controller.values:
            controller.values[command] = float(value)
        case _:
            _move(controller, float(value) + (controller.axis.position_deg() if command == "PR" else 0.0))


def _move(controller: _Controller, target_deg: float) -> None:
    if not controller.allows(_READY):
        return
    if not controller.values["SL"] <= target_deg <= controller.values["SR"]:
        controller.error = "G"
        return
    controller.target_deg = target_deg
    if target_deg != controller.axis.position_deg():  # a move of no length never shows as one
        controller.state = _MOVING
        controller.axis.move([target_deg], controller.arrive)


def emulate(mounts: Sequence[tuple[Smc100Settings, RotationStage]], clock: Clock) -> Smc100Emulator:
    """Return the chain that these settings expect."""
    model = "CONEX-CC" if mounts[0][0].controller == "CONEX" else "SMC100"
    return Smc100Emulator({settings.address: stage for settings, stage in mounts}, clock, model=model)

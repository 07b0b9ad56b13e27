"""A bus of Thorlabs Elliptec rotation mounts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from drivers.mounts.elliptec import ElliptecSettings
from drivers.protocols import Clock
from simulators.emulators.axis import Axis, jam_first
from simulators.emulators.base import Emulator
from simulators.stage import RotationStage

_DATA_CHARACTERS = {"ho": 1, "ca": 1, "ga": 1, "sv": 2, "ma": 8, "mr": 8, "sj": 8, "so": 8}
_ADDRESSES = "0123456789ABCDEF"
_REQUEST_EXPIRES_S = 2.0
_TOO_SOON_S = 0.05
_REPLY_S = 0.014  # a position at 9600 baud
_OK, _MECHANICAL_TIMEOUT, _BAD_COMMAND, _OUT_OF_RANGE = 0, 2, 3, 4
_BUSY, _SENSOR_ERROR, _BEYOND_TRAVEL = 9, 10, 12


@dataclass
class _Module:
    address: str
    axis: Axis
    error: int = _OK
    jog_counts: int = 0
    speed_percent: int = 100
    rested_s: float = -math.inf


class ElliptecEmulator(Emulator):
    """ELL14s by address. The options choose between behaviours on which the sources differ.

    `announces_busy` sends GS09 as a move begins. `mute_while_moving` ignores requests to a moving
    mount, which otherwise get GS09. `flickers` makes every third reading one count high.
    `hasty_moves_go_to_zero` punishes a move that follows another at once. `stays_within_a_turn` refuses
    a target of a whole turn or more. `wraps` keeps readings within one turn, and `short_counts` ends
    every move that many counts below its target.
    """

    def __init__(
        self,
        stages: Mapping[str, RotationStage],
        clock: Clock,
        *,
        counts_per_turn: int = 143360,
        announces_busy: bool = False,
        mute_while_moving: bool = False,
        flickers: bool = False,
        hasty_moves_go_to_zero: bool = False,
        stays_within_a_turn: bool = False,
        wraps: bool = False,
        short_counts: int = 0,
    ) -> None:
        super().__init__(clock)
        self._modules = {address: _Module(address, Axis(self, stage)) for address, stage in stages.items()}
        self._counts_per_turn = counts_per_turn
        self._announces_busy = announces_busy
        self._mute_while_moving = mute_while_moving
        self._flickers = flickers
        self._hasty_moves_go_to_zero = hasty_moves_go_to_zero
        self._stays_within_a_turn = stays_within_a_turn
        self._wraps = wraps
        self._short_counts = short_counts
        self._sensor_works = True
        self._readings = count()
        self._request = ""
        self._heard_s = -math.inf

    def handle(self, data: bytes) -> None:
        """Frame requests by their length: they have no terminator."""
        if self.now_s() - self._heard_s > _REQUEST_EXPIRES_S:
            self._request = ""
        self._heard_s = self.now_s()
        for character in data.decode("latin-1"):
            if character == "\r" or not (self._request or character in _ADDRESSES):
                self._request = ""
                continue
            self._request = request = self._request + character
            if len(request) >= 3 and len(request) == 3 + _DATA_CHARACTERS.get(request[1:3], 0):
                self._request = ""
                if module := self._modules.get(request[0]):
                    self._answer(module, request[1:3], request[3:])

    def jam(self) -> bool:
        """Make a mount's next move end in a mechanical timeout."""
        return jam_first(module.axis for module in self._modules.values())

    def power_cycle(self) -> None:
        """Restart every mount."""
        for module in self._modules.values():
            module.axis.power_cycle()

    def blind_sensors(self) -> None:
        """Make every mount answer a request for its position with a sensor error."""
        self._sensor_works = False

    def _answer(self, module: _Module, command: str, data: str) -> None:
        if module.axis.busy:
            if not self._mute_while_moving:
                self._status(module, _BUSY)
            return
        if any(character not in _ADDRESSES for character in data):
            self._fail(module, _OUT_OF_RANGE)
            return
        value = int.from_bytes(bytes.fromhex(data.zfill(8)), "big", signed=True)
        match command:
            case "in":
                serial = 11400509 + int(module.address, 16)
                self._reply(module, f"IN0E{serial}202015010168{self._counts_per_turn:08X}")
            case "gs":
                self._status(module, module.error)
                module.error = _OK
            case "gp" if not self._sensor_works:
                self._fail(module, _SENSOR_ERROR)
            case "gp":
                self._position(module)
            case "ho":
                module.axis.home(lambda: self._arrive(module))
                self._depart(module)
            case "ma" if self._stays_within_a_turn and value >= self._counts_per_turn:
                self._fail(module, _BEYOND_TRAVEL)
            case "ma":
                self._move(module, value)
            case "mr" | "fw" | "bw":
                step = {"mr": value, "fw": module.jog_counts, "bw": -module.jog_counts}[command]
                self._move(module, self._counts(module) + step)
            case _:
                self._answer_setting(module, command, value)

    def _answer_setting(self, module: _Module, command: str, value: int) -> None:
        match command:
            case "gj":
                self._reply(module, f"GJ{module.jog_counts & 0xFFFFFFFF:08X}")
            case "go":
                self._reply(module, "HO00000000")
            case "gv":
                self._reply(module, f"GV{module.speed_percent:02X}")
            case "i1" | "i2":
                self._reply(module, f"I{command[1]}100005FFFFFFFF00B60093")
            case "sj":
                module.jog_counts = value
                self._status(module, _OK)
            case "sv":
                module.speed_percent = value
                self._status(module, _OK)
            case "st":
                self._status(module, _OK)
            case _:
                self._fail(module, _BAD_COMMAND)

    def _move(self, module: _Module, counts: int) -> None:
        if self._hasty_moves_go_to_zero and self.now_s() - module.rested_s < _TOO_SOON_S:
            counts = 0
        counts -= self._short_counts
        module.axis.move([counts * 360 / self._counts_per_turn], lambda: self._arrive(module))
        self._depart(module)

    def _depart(self, module: _Module) -> None:
        if self._announces_busy:
            self._status(module, _BUSY)

    def _arrive(self, module: _Module) -> None:
        module.rested_s = self.now_s()
        if module.axis.stalled:
            self._fail(module, _MECHANICAL_TIMEOUT)
        else:
            self._position(module)

    def _counts(self, module: _Module) -> int:
        return round(module.axis.position_deg() * self._counts_per_turn / 360)

    def _position(self, module: _Module) -> None:
        counts = self._counts(module) + (self._flickers and next(self._readings) % 3 == 0)
        if self._wraps:
            counts %= self._counts_per_turn
        self._reply(module, f"PO{counts & 0xFFFFFFFF:08X}")

    def _fail(self, module: _Module, code: int) -> None:
        module.error = code
        self._status(module, code)

    def _status(self, module: _Module, code: int) -> None:
        self._reply(module, f"GS{code:02X}")

    def _reply(self, module: _Module, text: str) -> None:
        self.send(f"{module.address}{text}\r\n".encode(), _REPLY_S)


def emulate(mounts: Sequence[tuple[ElliptecSettings, RotationStage]], clock: Clock) -> ElliptecEmulator:
    """Return the bus that these settings expect."""
    return ElliptecEmulator({settings.address: stage for settings, stage in mounts}, clock)

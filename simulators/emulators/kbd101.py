"""A Thorlabs KBD101 with a direct-drive rotation stage."""

import struct
from collections.abc import Sequence

from drivers.mounts.kbd101 import Kbd101Settings
from drivers.protocols import Clock
from simulators.emulators.apt import AptEmulator
from simulators.stage import RotationStage

_COUNTS_PER_DEG = {"DDR25": 4000.0, "DDR05": 50000 / 9, "DDR100": 81920 / 9}
_INITIALISING = 0x800
_ALWAYS_SHOWN = 0x10012100  # by a healthy BBD302 in pyLabLib's issue 80. 0x10000 is named "interlock".
_INITIALISATION_S = 0.3


class Kbd101Emulator(AptEmulator):
    """It powers up disabled, needs a moment once enabled, and is disabled again by a following error.

    `part_number` is what it calls its stage. With `None` it leaves that question unanswered.
    """

    def __init__(
        self, stage_name: str, stage: RotationStage, clock: Clock, *, part_number: str | None = ""
    ) -> None:
        super().__init__("KBD101", stage, clock)
        self._counts_per_deg = _COUNTS_PER_DEG[stage_name]
        self._part_number = f"{stage_name}/M" if part_number == "" else part_number

    def power_cycle(self) -> None:
        """Restart, with the motor disabled."""
        super().power_cycle()
        self._enabled = False
        self._ready_s = self.now_s()

    def _obey(self, message_id: int, payload: bytes) -> None:
        if message_id == 0x0210 and not self._enabled:
            self._ready_s = self.now_s() + _INITIALISATION_S
        super()._obey(message_id, payload)

    def _answer(self, message_id: int) -> None:
        if message_id == 0x04F1 and self._part_number is not None:
            fields = (1, 0, 1, self._part_number.encode(), 412, round(self._counts_per_deg))
            self._send_long(0x04F2, struct.pack("<HHH16sII", *fields).ljust(74, b"\0"))
        super()._answer(message_id)

    def _can_move(self, parameters: int) -> bool:
        return self.now_s() >= self._ready_s and super()._can_move(parameters)

    def _announce_arrival(self) -> None:
        self._enabled &= not self._axis.stalled
        super()._announce_arrival()

    def _status_bits(self) -> int:
        return super()._status_bits() | _ALWAYS_SHOWN | _INITIALISING * (self.now_s() < self._ready_s)


def emulate(mounts: Sequence[tuple[Kbd101Settings, RotationStage]], clock: Clock) -> Kbd101Emulator:
    """Return the controller that these settings expect. There is one to a port."""
    settings, stage = mounts[0]
    return Kbd101Emulator(settings.stage, stage, clock)

"""What all motorised mounts share: homing, deadlines, confirmed readings and the check of each landing."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Self, TypeVar

from drivers.errors import InstrumentError, TransientError
from drivers.port import NOISE_ADVICE, Port, confirmed
from drivers.protocols import Identity, turn_between_deg

Value = TypeVar("Value")

REPLY_TIMEOUT_S = 2.0
HOME_TIMEOUT_S = 120.0
LEAST_TRAVEL_DEG = 180.0
_DITHER_DEG = 0.001  # a servo at rest hunts by a few counts, so its readings need not repeat exactly
_POLL_S = 0.04
_STOP_TIMEOUT_S = 10.0
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")


class MotorMount(ABC):
    """A `Rotator` on a serial port. A family fills in the abstract steps.

    Angles are compared modulo 360, since some counters wrap round. A landing is reported next to its
    target, so one just short of 0 reads as -0.01, not 359.99.
    """

    step_deg = 0.0
    tolerance_deg = 0.1

    def __init__(self, port: Port, address: str | None, name: str) -> None:
        self.identity = Identity("")
        self._port = port
        self._clock = port.clock
        self._address = address
        self._name = name
        self._travel_deg = (-math.inf, math.inf)
        self._homed_after: int | None = None
        """The port's count of reopenings when the mount was last homed; `None` if it must be again."""
        self._last_deg: float | None = None
        """Where the mount stands, if that is known."""
        self._target_deg: float | None = None
        self._shift_deg = 0.0

    @abstractmethod
    def _synchronise(self) -> None:
        """Get past any late replies, bring the mount to rest and clear its errors. Start no move."""

    @abstractmethod
    def _identify(self) -> Identity:
        """Check that this is the right device, and learn its scale and limits."""

    @abstractmethod
    def _home(self) -> None:
        """Do what the mount needs after power-up, and wait until it has its reference."""

    @abstractmethod
    def _begin_move(self, target_deg: float) -> None:
        """Send the mount on its way."""

    @abstractmethod
    def _await_rest(self, target_deg: float) -> float | None:
        """Wait for the move to end, and return the position if the mount announced one."""

    @abstractmethod
    def _read_deg(self) -> float:
        """Ask for the position once."""

    @abstractmethod
    def _halt(self) -> None:
        """Tell the mount to stop."""

    def connect(self, *, keep_angle: bool = False) -> Self:
        """Identify and home the mount, and if asked go back to where it stood. On failure, free the port."""
        found_deg: float | None = None

        def prepare() -> None:
            nonlocal found_deg
            self._synchronise()
            self.identity = self._identify()
            if keep_angle and found_deg is None:
                found_deg = self._confirmed_deg()
            self._ensure_homed()
            if found_deg is not None and not self._is_at(found_deg, 0.0):
                self.start_move(found_deg % 360.0)
                self.finish_move()

        try:
            self._port.persist(prepare)
        except BaseException:
            if self.identity.model:  # it may be homing; an unknown device is left alone
                with suppress(InstrumentError):
                    self._halt()
            self.close()
            raise
        return self

    def position_deg(self) -> float:
        """Read the angle of a mount at rest, homing first if it has lost its reference."""
        self._ensure_homed()
        self._last_deg = self._unwrapped(self._confirmed_deg(), self._last_deg or 0.0)
        return self._last_deg + self._shift_deg

    def start_move(self, angle_deg: float) -> None:
        """Begin a move to an angle in [0, 360)."""
        self._ensure_homed()
        self._target_deg = self._within_travel(angle_deg)
        self._shift_deg = angle_deg - self._target_deg
        self._begin_move(self._target_deg)

    def finish_move(self) -> float:
        """Wait until the mount is at rest on its target, and return the angle read back."""
        target_deg, self._target_deg = self._target_deg, None
        if target_deg is None:
            return self.position_deg()
        self._last_deg = self._unwrapped(self._confirmed_deg(self._await_rest(target_deg)), target_deg)
        if not self._is_at(self._last_deg, target_deg):
            raise self._fault(
                f"the mount was sent to {target_deg:.3f}° but stopped at {self._last_deg:.3f}°. "
                "Check that it turns freely"
            )
        return self._last_deg + self._shift_deg

    def stop(self) -> None:
        """Halt any motion, as far as the hardware can."""
        self._target_deg = self._last_deg = None
        if self._address in self._port.addresses:
            self._halt()

    def recover(self) -> None:
        """Get back in step. If the mount may have restarted, it homes when it is next used."""
        self._target_deg = self._last_deg = None
        self._port.restore()
        self._port.persist(self._synchronise)

    def close(self) -> None:
        """Let go of the port."""
        self._port.close(self._address)

    @property
    def _is_homed(self) -> bool:
        return self._homed_after == self._port.reopenings

    def _ensure_homed(self) -> None:
        if not self._is_homed:
            self._home()
            self._homed_after = self._port.reopenings
            self._last_deg, self._shift_deg = None, 0.0

    def _lose_reference(self) -> None:
        self._homed_after = None

    def _is_at(self, angle_deg: float, expected_deg: float) -> bool:
        return abs(turn_between_deg(expected_deg, angle_deg)) <= self.tolerance_deg

    def _unwrapped(self, angle_deg: float, expected_deg: float) -> float:
        """Take whole turns off a reading that is where it should be. Leave any other as it was read."""
        if not self._is_at(angle_deg, expected_deg):
            return angle_deg
        return angle_deg - 360 * round((angle_deg - expected_deg) / 360)

    def _no_fixed_home(self, finding: str, remedy: str) -> InstrumentError:
        return InstrumentError(
            f"{self._name}: {finding}. Its zero would move whenever it lost power, and the plate would "
            f"stand at wrong angles with nothing to show it. {remedy}, and then find zero_deg again."
        )

    def _limit_travel(self, low_deg: float, high_deg: float) -> None:
        if high_deg - low_deg < LEAST_TRAVEL_DEG:
            raise InstrumentError(
                f"{self._name}: the stage travels only from {low_deg:g} to {high_deg:g}, but a waveplate "
                "needs 180°. Check that it is a rotation stage, and widen the controller's software limits."
            )
        self._travel_deg = (low_deg, high_deg)

    def _within_travel(self, angle_deg: float) -> float:
        """Return the angle, or else one a turn away, or else half a turn, where a plate acts the same."""
        low_deg, high_deg = self._travel_deg
        for shift_deg in (0, -360, -180, 180):
            if low_deg <= angle_deg + shift_deg <= high_deg:
                return angle_deg + shift_deg
        raise InstrumentError(
            f"{self._name}: {angle_deg}° is beyond the limits of the stage, {low_deg} to {high_deg}."
        )

    def _confirmed_deg(self, seen_deg: float | None = None) -> float:
        seen = [] if seen_deg is None else [seen_deg]
        return confirmed(
            self._name, self._read_deg, seen, lambda a, b: abs(turn_between_deg(a, b)) <= _DITHER_DEG
        )

    def _confirmed(self, read: Callable[[], Value], seen: Iterable[Value] = ()) -> Value:
        return confirmed(self._name, read, seen)

    def _wait_until(self, done: Callable[[], bool], timeout_s: float, what: str) -> None:
        """Poll until `done` holds twice running, since one corrupted reply could claim it."""
        deadline_s = self._clock.now_s() + timeout_s
        while not (done() and done()):
            if self._clock.now_s() > deadline_s:
                raise self._fault(
                    f"{what} did not end within {timeout_s:.3g} s. Check that the mount turns freely"
                )
            self._clock.sleep(_POLL_S)

    def _halt_unless(self, is_at_rest: Callable[[], bool]) -> None:
        """Stop a mount that is under way, and wait until it stands."""
        if not is_at_rest():
            self._halt()
            self._wait_until(is_at_rest, _STOP_TIMEOUT_S, "stopping")

    def _distance_deg(self, target_deg: float) -> float:
        return 360.0 if self._last_deg is None else abs(target_deg - self._last_deg)

    def _move_timeout_s(self, target_deg: float, speed_deg_s: float) -> float:
        return 5.0 + 2 * self._distance_deg(target_deg) / speed_deg_s

    def _decimal(self, text: str) -> float:
        # Stricter than float(), which also takes "nan" and "1_0".
        if not _DECIMAL.fullmatch(text):
            raise self._fault(f"the controller sent {text!r} in place of a number. {NOISE_ADVICE}")
        return float(text)

    def _fault(self, problem: str) -> TransientError:
        return TransientError(f"{self._name}: {problem}.")

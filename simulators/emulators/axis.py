"""What the mount emulators share: a motor whose counter means nothing until it has been homed."""

from collections.abc import Callable, Iterable, Sequence

from simulators.emulators.base import Emulator
from simulators.stage import RotationStage

# Not zero, so that a driver which skips homing sets wrong angles and fails its tests.
_COUNTER_AT_POWER_UP_DEG = 17.0


class Axis:
    """A stage as a controller sees it. `then` is called when a move ends, but not if it is stopped."""

    def __init__(self, emulator: Emulator, stage: RotationStage) -> None:
        self.busy = False
        self.homing = False
        self.homed = False
        self.forwards = True
        self.stalled = False
        """Whether the latest move stopped short."""
        self.jammed = False
        """Whether the next one will."""
        self._emulator = emulator
        self._stage = stage
        self._origin_deg = stage.reading_deg() - _COUNTER_AT_POWER_UP_DEG
        self._moves = 0

    def position_deg(self) -> float:
        """Return what the controller's counter shows."""
        reading_deg = self._stage.reading_deg() if self.busy else self._stage.rest_reading_deg
        return reading_deg - self._origin_deg

    def move(self, waypoints_deg: Sequence[float], then: Callable[[], object] = lambda: None) -> None:
        """Travel through positions of the counter."""
        self.stop()
        self.stalled, self.jammed = self.jammed, False
        if self.stalled:
            waypoints_deg = [(self.position_deg() + waypoints_deg[-1]) / 2]
        self.busy = True
        self._travel(self._moves, waypoints_deg, then)

    def home(self, then: Callable[[], object] = lambda: None) -> None:
        """Travel to the reference mark and zero the counter there."""

        def arrive() -> None:
            self.homed = not self.stalled
            if self.homed:
                self._origin_deg = 0.0
            then()

        self.move([-self._origin_deg], arrive)
        self.homing = True

    def zero_here(self) -> None:
        """Take the present place as home, without looking for the reference mark."""
        self._origin_deg += self.position_deg()
        self.homed, self.stalled = True, False

    def stop(self) -> None:
        """Halt, and cancel the end of the move."""
        self._stage.stop()
        self._moves += 1
        self.busy = self.homing = False

    def power_cycle(self) -> None:
        """Halt and forget the reference."""
        self.stop()
        self.homed = False
        self._origin_deg = self._stage.reading_deg() - _COUNTER_AT_POWER_UP_DEG

    def _travel(self, move: int, waypoints_deg: Sequence[float], then: Callable[[], object]) -> None:
        if move != self._moves:
            return
        if not waypoints_deg:
            self.busy = self.homing = False
            then()
            return
        self.forwards = waypoints_deg[0] >= self.position_deg()
        end_s = self._stage.move_to(waypoints_deg[0] + self._origin_deg)
        self._emulator.at(end_s, lambda: self._travel(move, waypoints_deg[1:], then))


def jam_first(axes: Iterable[Axis]) -> bool:
    """Make the next move of the first axis that is not yet jammed stop short, if there is one."""
    for axis in axes:
        if not axis.jammed:
            axis.jammed = True
            return True
    return False

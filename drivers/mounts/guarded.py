"""Mounts whose controller gives no sure sign that it has restarted and lost its reference."""

from drivers.mounts.motor import MotorMount
from drivers.port import Port


class GuardedMount(MotorMount):
    """A mount that is trusted only while it stands where it was left, and otherwise is homed again.

    A family calls `_depart` just before it sends a move. When it gets back in step and finds
    `_bound_for_deg` set, that move failed and may hide a restart.
    """

    def __init__(self, port: Port, address: str | None, name: str) -> None:
        super().__init__(port, address, name)
        self._left_at_deg: float | None = None
        self._bound_for_deg: float | None = None
        """The target of a move that has been sent, until its landing is confirmed."""

    def position_deg(self) -> float:
        """Read the angle. If it has changed by itself, the next move begins by homing."""
        angle_deg = super().position_deg()
        if self._has_slipped(angle_deg - self._shift_deg):
            self._lose_reference()
        self._left_at_deg = self._last_deg
        return angle_deg

    def finish_move(self) -> float:
        """Wait until the mount is at rest on its target, and return the angle read back."""
        angle_deg = super().finish_move()
        self._left_at_deg, self._bound_for_deg = self._last_deg, None
        return angle_deg

    def _ensure_homed(self) -> None:
        if not self._is_homed:
            self._left_at_deg = self._bound_for_deg = None
        super()._ensure_homed()

    def _depart(self, target_deg: float) -> None:
        """Check that the mount is still where it was left, and note that it is about to move."""
        if self._left_at_deg is not None:
            angle_deg = self._glance_deg()
            if self._has_slipped(angle_deg) and self._has_slipped(self._confirmed_deg(angle_deg)):
                self._lose_reference()
                raise self._fault(
                    f"the mount has moved from {self._left_at_deg:.3f}° without being told to, "
                    "so it may have restarted. Check its power"
                )
        self._left_at_deg, self._bound_for_deg = None, target_deg

    def _glance_deg(self) -> float:
        """Ask for the position once, while a neighbour may be moving."""
        return self._read_deg()

    def _has_slipped(self, angle_deg: float) -> bool:
        return self._left_at_deg is not None and not self._is_at(angle_deg, self._left_at_deg)

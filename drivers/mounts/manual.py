"""A mount that a person turns, when asked at the terminal."""

import math
from collections.abc import Callable
from typing import Self

from pydantic import Field

from drivers.errors import SettingsError
from drivers.protocols import Identity
from drivers.registry import Connections, DriverSettings, MountDriver


def decode_angle(answer: str) -> float | None:
    """Read an angle as people type it ("22.5", "22,5", "22.5°"), or return `None`."""
    try:
        angle_deg = float(answer.strip().removesuffix("°").replace(",", ".").replace("−", "-"))
    except ValueError:
        return None
    return angle_deg if abs(angle_deg) <= 360 else None


class ManualSettings(DriverSettings):
    """The bench-file keys of a manual mount."""

    step_deg: float = Field(
        default=1.0, gt=0, le=10, description="The finest step that you can set on the dial"
    )
    label: str = Field(default="", description="What to call the plate when asking; by default, its role")

    def labelled(self, plate: str) -> Self:
        """Return these settings with the plate's role as the label, unless they have one."""
        return self.model_copy(update={"label": self.label or plate})


class ManualMount:
    """Asks for each angle, rounded to the dial. The person may answer with the angle really set."""

    identity = Identity("manual mount")
    reads_angle = False

    def __init__(self, settings: ManualSettings, ask: Callable[[str], str]) -> None:
        self.step_deg = settings.step_deg
        self.tolerance_deg = settings.step_deg
        self._label = settings.label
        self._ask = ask
        self._target_deg: float | None = None
        self._angle_deg = math.nan

    def position_deg(self) -> float:
        """Return the angle last set, or NaN before the first."""
        return self._angle_deg

    def start_move(self, angle_deg: float) -> None:
        """Note the nearest mark of the dial. A person turns one plate at a time."""
        self._target_deg = round(round(angle_deg / self.step_deg) * self.step_deg, 6) % 360

    def finish_move(self) -> float:
        """Ask for the move, unless the plate is there already, and wait for as long as it takes."""
        target_deg, self._target_deg = self._target_deg, None
        if target_deg is not None and target_deg != self._angle_deg:
            self._angle_deg = self._request(target_deg)
        return self._angle_deg

    def stop(self) -> None:
        """Forget a move that has not been asked for yet."""
        self._target_deg = None

    def recover(self) -> None:
        """Do nothing: there is no link."""

    def close(self) -> None:
        """Do nothing: there is no port."""

    def _request(self, target_deg: float) -> float:
        question = f"Turn {self._label} to {target_deg:g}° and press Enter (or type the angle it is at):"
        answer = self._ask(question)
        while answer.strip():
            if (angle_deg := decode_angle(answer)) is not None:
                return angle_deg
            answer = self._ask(f"{answer.strip()!r} is not an angle. {question}")
        return target_deg


def _open(settings: ManualSettings, connections: Connections) -> ManualMount:
    if not settings.label:
        raise SettingsError('A manual mount needs a name for its prompts. Add one, such as label = "QWP".')
    return ManualMount(settings, connections.ask)


DRIVER = MountDriver(
    title="Any mount that you turn by hand",
    settings=ManualSettings,
    open=_open,
    speed_deg_s=30.0,
    overhead_s=8.0,
)

"""A whole simulated bench behind the drivers' protocols."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import SettingsError
from drivers.protocols import Clock, Counter, Identity, Reading, Rotator, Wiring
from simulators.clock import VirtualClock
from simulators.light import Light
from simulators.optics import ELEMENTS, Analyser, ArmLayout
from simulators.settings import ArmFlaws, SimulationSettings
from simulators.stage import Stage

__all__ = ["ArmLayout", "SimulatedBench"]

_SHORTEST_GATE_S = 1e-9


class _Faultless:
    """An instrument with no link to lose and no port to release."""

    def recover(self) -> None:
        """Do nothing."""

    def close(self) -> None:
        """Do nothing."""


class SimulatedRotator(_Faultless):
    """A stage as a `Rotator`. Like a real mount, it does not take the short way through 0°."""

    identity = Identity("simulated mount")

    def __init__(self, stage: Stage, *, shared_bus: bool = False, step_deg: float = 0.0) -> None:
        self.step_deg = step_deg
        self.tolerance_deg = 0.01 + 6 * stage.landing_error_deg
        self._stage = stage
        self._clock = stage.clock
        self._shared_bus = shared_bus
        self._put_off_deg: float | None = None

    def position_deg(self) -> float:
        """Read the encoder."""
        return self._stage.reading_deg() % 360.0

    def start_move(self, angle_deg: float) -> None:
        """Begin a move; on a shared bus, only note it."""
        if self._shared_bus:
            self._put_off_deg = angle_deg
        else:
            self._stage.move_to(angle_deg)

    def finish_move(self) -> float:
        """Wait for the stage and read the encoder."""
        stage = self._stage
        if self._put_off_deg is not None:
            stage.move_to(self._put_off_deg)
            self._put_off_deg = None
        while (left_s := stage.rest_at_s - self._clock.now_s()) > 0.0:
            self._clock.sleep(left_s)
        return stage.rest_reading_deg % 360.0

    def stop(self) -> None:
        """Halt the stage."""
        self._put_off_deg = None
        self._stage.stop()


class SimulatedCounter(_Faultless):
    """A `Counter` with any gate time and every pair of channels."""

    identity = Identity("simulated counter")

    def __init__(self, light: Light) -> None:
        self._light = light
        self._clock = light.clock

    def count(self, seconds: float) -> Reading:
        """Let the gate pass and count the light that fell in it."""
        return self._light.count(*self._gate(seconds))

    def _gate(self, seconds: float) -> tuple[float, float]:
        seconds = max(seconds, _SHORTEST_GATE_S)
        start_s = self._clock.now_s()
        self._clock.sleep(seconds)
        return start_s, seconds


class SimulatedPowerMeter(SimulatedCounter):
    """A power meter whose noise is known exactly."""

    identity = Identity("simulated power meter")

    def count(self, seconds: float) -> Reading:
        """Let the time pass and read the mean power."""
        start_s, seconds = self._gate(seconds)
        watts = self._light.power_w(start_s, seconds)
        return Reading(seconds, watts, std_w=dict.fromkeys(watts, self._light.power_std_w(seconds)))


class SimulatedBench:
    """Stages, light and instruments for one photon (one arm, 2×2 `rho`) or pairs (two arms, 4×4).

    `stages` and `rotators` are indexed by arm and then by element, such as "hwp". The emulators use `stages`
    and `light`; a dry run uses `rotators` and `counter`.
    """

    def __init__(
        self,
        settings: SimulationSettings,
        arms: Sequence[ArmLayout],
        wiring: Wiring,
        rho: ArrayLike,
        herald: int | None = None,
        seed: int | np.random.SeedSequence = 0,
        clock: Clock | None = None,
        analogue: bool = False,
    ) -> None:
        if len(settings.arm) > len(arms):
            raise SettingsError(
                f"There are {len(settings.arm)} [[simulation.arm]] tables but only {len(arms)} [[arm]]: "
                "remove the surplus one."
            )
        self.clock: Clock = VirtualClock() if clock is None else clock
        parent = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
        # Not `spawn`, which changes its parent: the same seed must give the same bench twice.
        seeds = (
            int(word) for word in parent.generate_state(1 + sum(len(arm.order) for arm in arms), np.uint64)
        )
        self.stages = [
            {
                plate: self._stage(settings, arm, plate, next(seeds))
                for plate in ELEMENTS
                if plate in arm.order
            }
            for arm in arms
        ]
        flaws = [*settings.arm, *[ArmFlaws()] * (len(arms) - len(settings.arm))]
        analysers = [Analyser(*parts) for parts in zip(arms, flaws, self.stages, strict=True)]
        self.light = Light(settings, analysers, wiring, rho, herald, self.clock, next(seeds))
        self.rotators: list[dict[str, Rotator]] = [
            {
                plate: SimulatedRotator(stage, shared_bus=arm.shared_bus, step_deg=arm.step_deg)
                for plate, stage in stages.items()
            }
            for arm, stages in zip(arms, self.stages, strict=True)
        ]
        self.counter: Counter = (SimulatedPowerMeter if analogue else SimulatedCounter)(self.light)

    def _stage(self, settings: SimulationSettings, arm: ArmLayout, plate: str, seed: int) -> Stage:
        overhead_s = settings.move_seconds
        return Stage(
            self.clock,
            speed_deg_s=settings.speed_deg_s or arm.speed_deg_s.get(plate, math.inf),
            overhead_s=arm.overhead_s.get(plate, 0.0) if overhead_s is None else overhead_s,
            backlash_deg=settings.backlash_deg,
            landing_error_deg=settings.landing_error_deg,
            seed=seed,
        )

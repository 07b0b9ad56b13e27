"""A whole simulated bench behind the drivers' protocols."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import SettingsError
from drivers.protocols import Clock, Counter, Identity, Reading, Wiring
from drivers.tags.stream import Take
from simulators.cell import Cell, Curve, nematic_curve
from simulators.channel import Channel, Matrix
from simulators.clock import VirtualClock
from simulators.fibre import BehindFibre, Piezo
from simulators.fixed_detectors import SimulatedDetectors
from simulators.light import Light
from simulators.optics import (
    ELEMENTS,
    ArmLayout,
    Birefringent,
    ElementLayout,
    RetarderLayout,
    SimulatedAnalyser,
    SimulatedElement,
    SimulatedPlate,
    SimulatedRetarder,
)
from simulators.path import OpticalPath
from simulators.settings import (
    ArmFlaws,
    ElementFlaws,
    FibreFlaws,
    MountFlaws,
    PlateFlaws,
    PreparationFlaws,
    RetarderFlaws,
    SimulationSettings,
    SqueezerFlaws,
)
from simulators.stage import RotationStage

__all__ = ["ArmLayout", "ElementLayout", "RetarderLayout", "SimulatedBench"]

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

    def __init__(self, stage: RotationStage, *, shared_bus: bool = False, step_deg: float = 0.0) -> None:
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


class SimulatedVoltageSource(_Faultless):
    """A cell's controller. Like a real one, it does not know when the cell has settled."""

    identity = Identity("simulated voltage source")
    tolerance_v = 1e-3

    def __init__(self, cell: Cell, overhead_s: float = 0.0, *, shared_bus: bool = False) -> None:
        self._cell, self._overhead_s, self._shared_bus = cell, overhead_s, shared_bus
        self._wanted_v, self._asked_s = cell.volts, -math.inf

    def voltage_v(self) -> float:
        """Read the output."""
        return self._cell.volts

    def start_move(self, volts: float) -> None:
        """Ask for an output."""
        self._wanted_v, self._asked_s = volts, self._cell.clock.now_s()

    def finish_move(self) -> float:
        """Wait until the command has arrived, and read the output. On a shared bus it is only sent now."""
        clock = self._cell.clock
        clock.sleep(max(self._overhead_s - (0.0 if self._shared_bus else clock.now_s() - self._asked_s), 0.0))
        self._cell.set_volts(self._wanted_v)
        return self._cell.volts

    def stop(self) -> None:
        """Leave the output as it is."""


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


class SimulatedTagger(SimulatedCounter):
    """A counter that also gives time tags. Its `count` draws none, so it takes the delays to be right."""

    def __init__(self, light: Light, tick_ps: int) -> None:
        super().__init__(light)
        self.tick_ps = tick_ps

    def stream(self, seconds: float, take: Take) -> float:
        """Let the gate pass and hand over the tags that fell in it."""
        start_s, seconds = self._gate(seconds)
        self._light.tags.restart(start_s, self.tick_ps)
        for tags in self._light.tags.slices_until(start_s + seconds):
            take(tags)
        return seconds


class SimulatedPowerMeter(SimulatedCounter):
    """A power meter whose noise is known exactly."""

    identity = Identity("simulated power meter")

    def count(self, seconds: float) -> Reading:
        """Let the time pass and read the mean power."""
        start_s, seconds = self._gate(seconds)
        watts = self._light.power_w(start_s, seconds)
        return Reading(seconds, watts, std_w=dict.fromkeys(watts, self._light.power_std_w(seconds)))


class SimulatedBench:
    """Stages, light and instruments for as many photons as there are arms, in the state `rho`.

    `stages` is indexed by arm and then by name, such as "hwp" or "compensator1". The emulators use the
    stages and `light`; a dry run uses `rotator_by_role` and `counter`. The channels follow from
    `channel_seed` alone, so that a resumed run can have new shot noise and the same fibre.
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
        *,
        preparation: ElementLayout | None = None,
        channel_seed: int | None = None,
        tick_ps: int | None = None,
    ) -> None:
        _refuse_surplus(settings, arms, preparation)
        self.clock: Clock = VirtualClock() if clock is None else clock
        self._settings = settings
        self.stage_by_role: dict[str, RotationStage] = {}
        """Every stage, under a name such as "arm1.hwp" or "preparation.qwp"."""
        self.cell_by_role: dict[str, Cell] = {}
        self.rotator_by_role: dict[str, Any] = {}
        seeds = _seeds(seed)
        flaws = [*settings.arm, *[ArmFlaws()] * (len(arms) - len(settings.arm))]
        analysers = [
            SimulatedDetectors(arm.detectors, own)
            if arm.detectors
            else SimulatedAnalyser(arm, own, self._elements(f"arm{number}", arm, own.analyser, own, seeds))
            for number, (arm, own) in enumerate(zip(arms, flaws, strict=True), 1)
        ]
        light_seed, own_channel_seed = next(seeds), next(seeds)
        channel_seed = own_channel_seed if channel_seed is None else channel_seed
        channels = [Channel.of_arm(each, channel_seed, arm) for arm, each in enumerate(settings.channel)]
        stated = settings.preparation or PreparationFlaws()
        preparing = self._elements(
            "preparation", preparation or ElementLayout(()), stated.elements, stated, seeds
        )
        paths = [
            OpticalPath(
                preparing if index == 0 else (),
                channels[index] if index < len(channels) else None,
                self._elements(f"arm{index + 1}", arm.compensator, flaws[index].compensator, None, seeds),
                drift_deg_s=settings.state_drift_deg_s if index == 0 else 0.0,
                drift_axis=settings.state_drift_axis,
                origin_s=self.clock.now_s(),
            )
            for index, arm in enumerate(arms)
        ]
        self.light = Light(settings, analysers, wiring, rho, herald, self.clock, light_seed, paths)
        self.stages = [
            {
                role.removeprefix(part): each
                for role, each in self.stage_by_role.items()
                if role.startswith(part)
            }
            for part in (f"arm{index + 1}." for index in range(len(arms)))
        ]
        self.counter: Counter = (SimulatedPowerMeter if analogue else SimulatedCounter)(self.light)
        if tick_ps:
            self.counter = SimulatedTagger(self.light, tick_ps)

    def true_bloch(self, time_s: float | None = None) -> Matrix:
        """Return the Bloch vector that reaches the analysers now or at a time.

        The channel is known at all times, but a stage remembers only its latest moves.
        """
        return self.light.arriving_bloch(self.clock.now_s() if time_s is None else time_s)

    def true_transfer(self, arm: int = 0, time_s: float | None = None) -> Matrix:
        """Return the Pauli transfer matrix of an arm's channel, without preparation and compensator.

        Its rows and columns are I, X, Y and Z. With polarization-dependent loss, the first entry is below 1.
        """
        time_s = self.clock.now_s() if time_s is None else time_s
        return self.light.paths[arm].channel_transfer(time_s, time_s)

    def _elements(
        self,
        part: str,
        layout: ElementLayout,
        listed: Sequence[ElementFlaws],
        named: ArmFlaws | PreparationFlaws | None,
        seeds: Iterator[int],
    ) -> list[Any]:
        """Make one part of the bench, as the light meets it. Flaws are `listed` in that order, or `named`."""
        flaws: dict[str, Any] = {name: getattr(named, name, ElementFlaws()) for name in layout.order}
        flaws |= _listed_flaws(part, layout, listed)
        made: dict[str, SimulatedElement | Birefringent] = {}
        for name in dict.fromkeys([*(name for name in ELEMENTS if name in flaws), *flaws]):
            role = f"{part}.{name}"
            if name in layout.retarders:
                made[name] = self._retarder(role, layout, name, flaws[name])
            else:
                stage = self._mount(role, layout, name, flaws[name], next(seeds))
                kind = SimulatedElement if name == "polarizer" else SimulatedPlate
                made[name] = kind(layout, name, stage, flaws[name])
        for place, (name, own) in enumerate(flaws.items()):
            if getattr(own, "fibre_deg", 0.0) and isinstance(element := made[name], Birefringent):
                seed = place if own.fibre_seed is None else own.fibre_seed
                made[name] = BehindFibre(element, own.fibre_deg, seed)
        return [made[name] for name in layout.order]

    def _retarder(
        self, role: str, layout: ElementLayout, name: str, flaws: ElementFlaws
    ) -> SimulatedRetarder:
        declared = layout.retarders[name]
        seed = len(self.cell_by_role) if flaws.curve_seed is None else flaws.curve_seed
        curve: Curve = declared.curve or nematic_curve(flaws.peak_retardance_deg, flaws.threshold_v, seed)
        low_v, high_v = declared.range_v
        if layout.kind.get(name) == "squeezer":
            curve = Piezo(declared.range_v, flaws.stroke_deg, flaws.hysteresis)
        cell = Cell(self.clock, curve, flaws.settle_s or declared.settle_s, min(max(0.0, low_v), high_v))
        source = SimulatedVoltageSource(cell, layout.overhead_s.get(name, 0.0), shared_bus=layout.shared_bus)
        self.cell_by_role[role], self.rotator_by_role[role] = cell, source
        return SimulatedRetarder(declared, cell, flaws)

    def _mount(
        self, role: str, layout: ElementLayout, name: str, own: MountFlaws, seed: int
    ) -> RotationStage:
        """Make a stage and its rotator."""
        settings = self._settings
        scatter_deg, overhead_s = own.landing_scatter_deg, settings.move_seconds
        stage = self.stage_by_role[role] = RotationStage(
            self.clock,
            speed_deg_s=settings.speed_deg_s or layout.speed_deg_s.get(name, math.inf),
            overhead_s=layout.overhead_s.get(name, 0.0) if overhead_s is None else overhead_s,
            backlash_deg=settings.backlash_deg if own.backlash_deg is None else own.backlash_deg,
            landing_error_deg=settings.landing_error_deg,
            landing_scatter_deg=settings.landing_scatter_deg if scatter_deg is None else scatter_deg,
            seed=seed,
        )
        self.rotator_by_role[role] = SimulatedRotator(
            stage, shared_bus=layout.shared_bus, step_deg=layout.step_deg
        )
        return stage


def _listed_flaws(
    part: str, layout: ElementLayout, listed: Sequence[ElementFlaws]
) -> dict[str, ElementFlaws]:
    """Return listed flaws by name. Refuse those that would silently have no effect."""
    if len(listed) > len(layout.order):
        raise SettingsError(
            f"[simulation] lists flaws for {len(listed)} elements of {part}, which has {len(layout.order)}: "
            "remove the surplus ones."
        )
    flaws = dict(zip(layout.order, listed, strict=False))
    for name, own in flaws.items():
        kind = (
            RetarderFlaws if name in layout.retarders else MountFlaws if name == "polarizer" else PlateFlaws
        )
        keys = [*(SqueezerFlaws if layout.kind.get(name) == "squeezer" else kind).model_fields]
        keys += FibreFlaws.model_fields if name.startswith("compensator") else ()
        if foreign := sorted(own.model_dump(exclude_defaults=True).keys() - keys):
            raise SettingsError(
                f"[simulation] gives {foreign[0]} for {part}.{name}, whose flaws are "
                f"{', '.join(keys)}: remove it."
            )
    return flaws


def _seeds(seed: int | np.random.SeedSequence) -> Iterator[int]:
    """Yield seeds without `spawn`, which changes its parent: one seed must give the same bench twice."""
    parent = seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
    return (int(parent.generate_state(count, np.uint64)[-1]) for count in itertools.count(1))


def _refuse_surplus(
    settings: SimulationSettings, arms: Sequence[ArmLayout], preparation: ElementLayout | None
) -> None:
    """Refuse flaws of something that the bench does not have, which would silently have no effect."""
    for name, tables in ("arm", settings.arm), ("channel", settings.channel):
        if len(tables) > len(arms):
            raise SettingsError(
                f"There are {len(tables)} [[simulation.{name}]] tables but only {len(arms)} [[arm]]: "
                "remove the surplus one."
            )
    parts: list[tuple[str, ArmFlaws | PreparationFlaws, ElementLayout]] = [
        ("the preparation", settings.preparation or PreparationFlaws(), preparation or ElementLayout(()))
    ]
    for number, (flaws, arm) in enumerate(zip(settings.arm, arms, strict=False), 1):
        parts.append((f"arm {number}", flaws, arm))
        _refuse_other_detectors(number, flaws, arm)
        if len(flaws.compensator) > len(arm.compensator.order):
            raise SettingsError(
                f"[[simulation.arm]] gives flaws for {len(flaws.compensator)} compensator plates, but arm "
                f"{number} has {len(arm.compensator.order)}: remove the surplus ones."
            )
    before: list[PlateFlaws] = [plate for arm in settings.arm for plate in arm.compensator]
    if preparing := settings.preparation:
        before += [preparing.qwp, preparing.hwp, *preparing.elements]
    if any(plate.transmitted_coupling or plate.reflected_coupling for plate in before):
        raise SettingsError(
            "[simulation] gives a coupling for a plate of a compensator or of the preparation, but only an "
            "analyser's elements steer the simulated beam: remove it."
        )
    for part, stated, layout in parts:
        for name in set(ELEMENTS) - set(layout.order):
            if (own := getattr(stated, name, None)) and own.model_dump(exclude_defaults=True):
                raise SettingsError(
                    f"[simulation] gives flaws for a {name}, but {part} has none: remove them."
                )


def _refuse_other_detectors(number: int, flaws: ArmFlaws, arm: ArmLayout) -> None:
    foreign = {"leak_h", "leak_v", "efficiency_ratio"} if arm.detectors else {"detectors"}
    if stated := sorted(foreign & flaws.model_dump(exclude_defaults=True).keys()):
        has = "fixed detectors, whose flaws go under detectors" if arm.detectors else "no fixed detectors"
        raise SettingsError(f"[[simulation.arm]] gives {stated[0]}, but arm {number} has {has}: remove it.")
    for key in "dark_hz", "dead_time_ns":
        values = getattr(flaws, key)
        if len(values) != (len(arm.detectors) or 2) and not (len(values) == 2 and values[0] == values[1]):
            raise SettingsError(
                f"[[simulation.arm]] gives {len(values)} numbers for {key} in arm {number}: give one for "
                "all its detectors, or one for each."
            )

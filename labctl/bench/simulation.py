"""Stand a simulated bench in for the one that a bench file describes."""

from typing import Any

import numpy as np

from calibration.analyser import Analyser
from calibration.elements import NOMINAL_RETARDANCE_DEG
from calibration.file import Calibration
from drivers.protocols import Clock
from drivers.registry import counter_driver, mount_driver
from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.pauli import rho_from_bloch
from labctl.base.states import StateLike, parse_state
from labctl.bench.description import Arm, Bench
from labctl.bench.instruments import Instruments, mount_settings, role
from labctl.designs.urs import random_axes
from simulators.bench import ArmLayout, SimulatedBench
from simulators.settings import ArmFlaws, PlateFlaws

_DEFAULT_VISIBILITY = 0.98


def source_state(bench: Bench, state: StateLike | None, seed: int) -> Floats:
    """Return the Bloch vector to simulate: the one asked for, the bench file's, or a nearly pure default."""
    if state is not None:
        return parse_state(state, len(bench.arm))
    if bench.simulation.state is not None:
        try:
            return parse_state(bench.simulation.state, len(bench.arm))
        except InputError as error:
            raise InputError(f"simulation.state in the bench file: {error}") from None
    if len(bench.arm) == 2:
        return _DEFAULT_VISIBILITY * parse_state("phi+", 2)
    return _DEFAULT_VISIBILITY * random_axes(np.random.default_rng([seed, 0]))


def simulated_bench(
    bench: Bench,
    bloch: Floats,
    seed: int | np.random.SeedSequence,
    calibration: Calibration | None = None,
    clock: Clock | None = None,
) -> SimulatedBench:
    """Build the simulator, on a virtual clock by default.

    Its optics have the flaws in `[[simulation.arm]]`. Without those tables they are as labctl believes
    them to be: as calibrated, or else as declared.
    """
    declared = [arm.analyser for arm in bench.arm]
    believed = [arm.analyser for arm in calibration.arms] if calibration else declared
    settings = bench.simulation
    optics = declared if settings.arm else believed
    flaws = [_flaws(analyser) for analyser in optics]
    for index, stated in enumerate(settings.arm[: len(flaws)]):
        flaws[index] = _with_stated(flaws[index], stated)
    return SimulatedBench(
        settings.model_copy(update={"arm": (*flaws, *settings.arm[len(flaws) :])}),
        [_layout(arm, analyser) for arm, analyser in zip(bench.arm, optics, strict=True)],
        bench.wiring,
        rho_from_bloch(bloch),
        bench.counter.herald,
        seed,
        clock,
        counter_driver(bench.counter.driver).analogue,
    )


def simulated_instruments(simulator: SimulatedBench) -> Instruments:
    """Return the simulator's instruments."""
    arms = enumerate(simulator.rotators)
    mounts = {role(index, plate): rotator for index, arm in arms for plate, rotator in arm.items()}
    return Instruments(mounts, simulator.counter, simulator.clock)


def _layout(arm: Arm, analyser: Analyser) -> ArmLayout:
    plates = analyser.elements
    drivers = {plate: mount_driver(mount.driver) for plate, mount in arm.mounts.items()}
    settings = [mount_settings(mount) for mount in arm.mounts.values()]
    one_port = len({each.endpoint() for each in settings}) == 1
    return ArmLayout(
        order=analyser.order,
        zero_deg={name: plate.zero_deg for name, plate in plates.items()},
        sense={name: plate.sense for name, plate in plates.items()},
        transmitted=arm.transmitted,
        reflected=arm.reflected,
        speed_deg_s={plate: driver.speed_deg_s for plate, driver in drivers.items()},
        overhead_s={plate: driver.overhead_s for plate, driver in drivers.items()},
        shared_bus=one_port and not all(getattr(each, "overlap", True) for each in settings),
        step_deg=max(getattr(each, "step_deg", 0.0) for each in settings),
    )


def _flaws(analyser: Analyser) -> ArmFlaws:
    """Describe an analyser to the simulator, whose plates are nominal unless told otherwise."""
    plates: dict[str, Any] = {
        name: PlateFlaws(retardance_error_deg=plate.retardance_deg - NOMINAL_RETARDANCE_DEG[name])
        for name, plate in analyser.plates.items()
    }
    return ArmFlaws(
        **plates,
        leak_h=analyser.leak_h,
        leak_v=analyser.leak_v,
        efficiency_ratio=analyser.efficiency_ratio,
        dark_hz=analyser.dark_hz,
        dead_time_ns=analyser.dead_time_ns,
    )


def _with_stated(declared: ArmFlaws, stated: ArmFlaws) -> ArmFlaws:
    """Add stated plate errors to the declared plates; stated detectors replace the declared ones."""
    plates = {
        name: PlateFlaws(
            zero_error_deg=error.zero_error_deg,
            retardance_error_deg=plate.retardance_error_deg + error.retardance_error_deg,
        )
        for name, plate, error in (("qwp", declared.qwp, stated.qwp), ("hwp", declared.hwp, stated.hwp))
    }
    return declared.model_copy(
        update={name: getattr(stated, name) for name in stated.model_fields_set} | plates
    )

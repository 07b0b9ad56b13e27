"""A whole bench of emulators that look at the same simulated light."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import NamedTuple

from drivers.errors import SettingsError
from drivers.protocols import Wiring
from drivers.registry import DriverSettings
from simulators.bench import SimulatedBench
from simulators.emulators.base import Emulator
from simulators.emulators.server import EmulatorServer
from simulators.emulators.table import COUNTER_EMULATORS, MOUNT_EMULATORS
from simulators.stage import Stage


class Device(NamedTuple):
    """A driver's name with its validated settings."""

    driver: str
    settings: DriverSettings


@dataclass(frozen=True)
class Devices:
    """The instruments of a bench. `mounts` is indexed by arm and then by "qwp" or "hwp"."""

    mounts: Sequence[Mapping[str, Device]]
    counter: Device

    def redirected(self, ports: Mapping[str, str]) -> "Devices":
        """Return the same devices with each port replaced by the one it maps to."""

        def moved(device: Device) -> Device:
            return Device(device.driver, device.settings.redirected(ports[_endpoint(device)]))

        arms = [{plate: moved(device) for plate, device in arm.items()} for arm in self.mounts]
        return Devices(arms, moved(self.counter))


def build_emulators(bench: SimulatedBench, devices: Devices, wiring: Wiring) -> dict[str, Emulator]:
    """Return one emulator for each port that the devices name. Mounts on one port share a bus."""
    buses: defaultdict[tuple[str, str], list[tuple[DriverSettings, Stage]]] = defaultdict(list)
    for arm, stages in zip(devices.mounts, bench.stages, strict=True):
        for plate, device in arm.items():
            buses[_endpoint(device), device.driver].append((device.settings, stages[plate]))
    counter = devices.counter
    counter_emulator = _factory(counter.driver, COUNTER_EMULATORS)(counter.settings, wiring, bench.light)
    emulators = {_endpoint(counter): counter_emulator}
    for (port, driver), mounts in buses.items():
        if port in emulators:
            raise SettingsError(f"Port {port} is given to two different kinds of device. Correct one.")
        emulators[port] = _factory(driver, MOUNT_EMULATORS)(mounts, bench.clock)
    return emulators


@contextmanager
def serve_lab(
    bench: SimulatedBench,
    devices: Devices,
    wiring: Wiring,
    *,
    pty: bool = False,
    wrap: Callable[[Emulator], Emulator] = lambda emulator: emulator,
) -> Iterator[Devices]:
    """Serve a bench that runs on the system clock, and yield its devices with the emulators' ports.

    `wrap` can put a `FaultInjector` in front of each emulator.
    """
    emulators = build_emulators(bench, devices, wiring)
    with EmulatorServer(pty=pty) as server:
        yield devices.redirected({port: server.add(wrap(emulator)) for port, emulator in emulators.items()})


def _endpoint(device: Device) -> str:
    return device.settings.endpoint() or device.driver


def _factory(driver: str, table: Mapping[str, str]) -> Callable[..., Emulator]:
    if driver not in table:
        raise SettingsError(
            f'There is no emulator for "{driver}", only for {", ".join(table)}. '
            "To rehearse this bench, use `labctl run --dry-run`."
        )
    factory: Callable[..., Emulator] = resolve_name(table[driver])
    return factory

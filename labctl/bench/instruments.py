"""Open a bench's instruments. This and `simulation` are the only places that know what they are."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from drivers.controls import Control
from drivers.protocols import Clock, Counter, Identity, Rotator, SystemClock, VoltageSource
from drivers.registry import Connections, DriverSettings
from labctl.bench.description import Bench
from labctl.bench.devices import Mount
from labctl.bench.drivers import control_of, counter_driver_of, mount_driver_of, shared_caller
from labctl.bench.fields import mount_fields
from labctl.bench.file import settings_of
from labctl.bench.hooks import Hook


@dataclass(frozen=True)
class Instruments:
    """What the loop works with."""

    mounts: dict[str, Rotator | VoltageSource]
    """By role, those of the analysers first: arm1.qwp, arm1.hwp, arm1.polarizer, arm2.qwp and so on."""
    counter: Counter
    clock: Clock
    hooks: dict[str, Hook] = field(default_factory=dict, kw_only=True)
    """By their keys in the bench file. A simulated bench has none."""
    held: dict[str, float] = field(default_factory=dict, kw_only=True)
    """The mounts that a sweep has set, by role. Its job must not send them anywhere else."""

    @property
    def identities(self) -> dict[str, Identity]:
        """What each instrument says it is, by role."""
        return {role: each.identity for role, each in (*self.mounts.items(), ("counter", self.counter))}

    def stop_mounts(self) -> None:
        """Halt every mount, even if some cannot be reached."""
        for mount in self.mounts.values():
            _quietly(mount.stop)


def role(arm: int, plate: str) -> str:
    """Return the name of a mount, for an arm counted from 0."""
    return f"arm{arm + 1}.{plate}"


def device_names(identities: dict[str, Identity]) -> dict[str, str]:
    """Return the model and serial number of each device, as calibration files keep them."""
    return {name: f"{identity.model} {identity.serial}".strip() for name, identity in identities.items()}


def mounts_by_role(bench: Bench) -> dict[str, Mount]:
    """Return a bench's mounts, in the order of `Instruments.mounts`."""
    return {placed.role: placed.mount for placed in bench.placed_mounts}


def controls_by_role(bench: Bench) -> dict[str, Control]:
    """Return what each element can be set to."""
    return {placed.role: control_of(placed.mount) for placed in bench.placed_mounts}


def longest_settling_s(bench: Bench) -> float:
    """Return the time after which every element has settled, whatever it was set to."""
    return max((max(each.settle_s) for each in controls_by_role(bench).values()), default=0.0)


def fields_by_role(bench: Bench) -> dict[str, tuple[str, str]]:
    """Return the journal's fields of each element: what it was sent to, and what was read back."""
    return {
        each.role: mount_fields(each.role, len(bench.arm), each.mount.unit) for each in bench.placed_mounts
    }


def analyser_roles(bench: Bench) -> list[str]:
    """Return the roles of the analysers' mounts, which leaves out any preparation and compensator."""
    return [role(index, name) for index, arm in enumerate(bench.arm) for name in arm.mounts]


def mount_settings(mount: Mount) -> DriverSettings:
    """Return the keys of a mount that belong to its driver."""
    return settings_of(mount, mount_driver_of(mount))


def move_one_by_one(mounts: Iterable[Mount]) -> bool:
    """Return whether these mounts share a port on which only one may move at a time."""
    settings = list(map(mount_settings, mounts))
    one_port = len({each.endpoint() for each in settings}) == 1
    return one_port and not all(getattr(each, "overlap", True) for each in settings)


def counter_settings(bench: Bench) -> DriverSettings:
    """Return the keys of the counter that belong to its driver."""
    return settings_of(bench.counter, counter_driver_of(bench.counter))


def device_ports(bench: Bench) -> dict[str, str | None]:
    """Return each device's port or VISA resource by role; None if it has neither."""
    ports = {name: mount_settings(mount).endpoint() for name, mount in mounts_by_role(bench).items()}
    return ports | {"counter": counter_settings(bench).endpoint()}


def open_counter(bench: Bench, connections: Connections) -> Counter:
    """Open the counter. It is closed with the connections."""
    driver, settings = counter_driver_of(bench.counter), counter_settings(bench)
    driver.check_wiring(settings, bench.wiring)
    counter = driver.open(settings, bench.wiring, connections)
    connections.on_close(lambda: _quietly(counter.close))
    return counter


def open_mount(bench: Bench, name: str, connections: Connections) -> Rotator | VoltageSource:
    """Open and home the mount in a role. It is stopped and closed with the connections."""
    _, _, label, mount = next(placed for placed in bench.placed_mounts if placed.role == name)
    # An earlier command, such as move or compensate, may have set it for those that follow.
    settings = mount_settings(mount).labelled(label).keeping_angle()
    rotator = mount_driver_of(mount, name).open(settings, connections)
    connections.on_close(lambda: _quietly(rotator.close))
    connections.on_close(lambda: _quietly(rotator.stop))
    return rotator


@contextmanager
def open_instruments(bench: Bench, connections: Connections | None = None) -> Iterator[Instruments]:
    """Open the counter and home the mounts. However the block ends, mounts are stopped and ports closed."""
    with connections or Connections(SystemClock()) as opened:
        hooks = {key: Hook(key, table, shared_caller(opened)) for key, table in bench.hooks.items()}
        for hook in hooks.values():
            hook.check()
        # The counter comes first: its faults show at once, while homing can take a minute.
        counter = open_counter(bench, opened)
        mounts = {name: open_mount(bench, name, opened) for name in mounts_by_role(bench)}
        # Opening may have switched a voltage on.
        opened.clock.sleep(longest_settling_s(bench))
        yield Instruments(mounts, counter, opened.clock, hooks=hooks)


def _quietly(action: Callable[[], None]) -> None:
    with suppress(Exception):  # must neither hide the fault that ended the run nor skip the other devices
        action()

"""Open a bench's instruments. This and `simulation` are the only places that know what they are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from drivers.errors import InstrumentError
from drivers.protocols import Clock, Counter, Identity, Rotator, SystemClock
from drivers.registry import Connections, counter_driver, mount_driver
from labctl.bench.description import Bench
from labctl.bench.file import settings_of


@dataclass(frozen=True)
class Instruments:
    """What the loop works with."""

    mounts: dict[str, Rotator]
    """By role, in the order arm1.qwp, arm1.hwp, arm2.qwp, arm2.hwp."""
    counter: Counter
    clock: Clock

    @property
    def identities(self) -> dict[str, Identity]:
        """What each instrument says it is, by role."""
        return {role: each.identity for role, each in (*self.mounts.items(), ("counter", self.counter))}

    def stop_mounts(self) -> None:
        """Halt every mount, even if some cannot be reached."""
        for mount in self.mounts.values():
            with suppress(InstrumentError):  # must not hide the fault that ended the run
                mount.stop()


def role(arm: int, plate: str) -> str:
    """Return the name of a mount, for an arm counted from 0."""
    return f"arm{arm + 1}.{plate}"


def device_names(identities: dict[str, Identity]) -> dict[str, str]:
    """Return the model and serial number of each device, as calibration files keep them."""
    return {name: f"{identity.model} {identity.serial}".strip() for name, identity in identities.items()}


@contextmanager
def open_instruments(bench: Bench, connections: Connections | None = None) -> Iterator[Instruments]:
    """Open the counter and home the mounts. However the block ends, mounts are stopped and ports closed."""
    with ExitStack() as cleanup:
        connections = cleanup.enter_context(connections or Connections(SystemClock()))
        # The counter comes first: its faults show at once, while homing can take a minute.
        driver = counter_driver(bench.counter.driver)
        counter = driver.open(settings_of(bench.counter, driver), bench.wiring, connections)
        cleanup.callback(_quietly_close, counter)
        mounts = {}
        for index, arm in enumerate(bench.arm):
            for plate, mount in arm.mounts.items():
                kind = mount_driver(mount.driver)
                label = f"the {plate.upper()}" + (f" of arm {index + 1}" if len(bench.arm) > 1 else "")
                mounts[role(index, plate)] = kind.open(settings_of(mount, kind).labelled(label), connections)
                cleanup.callback(_quietly_close, mounts[role(index, plate)])
        instruments = Instruments(mounts, counter, connections.clock)
        cleanup.callback(instruments.stop_mounts)
        yield instruments


def _quietly_close(instrument: Rotator | Counter) -> None:
    with suppress(InstrumentError):
        instrument.close()

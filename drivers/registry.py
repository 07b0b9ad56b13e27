"""What a driver declares, and how a name in a bench file finds it."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.metadata import EntryPoint, entry_points
from operator import attrgetter
from typing import Annotated, Any, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from drivers.connections import Connections
from drivers.controls import Control, Unit
from drivers.errors import SettingsError
from drivers.link import USB_PREFIX
from drivers.protocols import Counter, Rotator, VoltageSource, Wiring

__all__ = [
    "Connections",
    "CounterDriver",
    "DriverSettings",
    "MountDriver",
    "SerialSettings",
    "VoltageSettings",
    "controller_names",
    "counter_driver",
    "counter_names",
    "mount_driver",
    "mount_names",
]

_MOUNTS = {
    "elliptec": "drivers.mounts.elliptec:DRIVER",
    "apt": "drivers.mounts.apt:DRIVER",
    "kbd101": "drivers.mounts.kbd101:DRIVER",
    "esp": "drivers.mounts.esp:DRIVER",
    "smc100": "drivers.mounts.smc100:DRIVER",
    "standa": "drivers.mounts.standa:DRIVER",
    "manual": "drivers.mounts.manual:DRIVER",
}
_CONTROLLERS = {
    "lcc25": "drivers.voltages.lcc25:DRIVER",
    "mpc": "drivers.mounts.mpc:DRIVER",
    "epc": "drivers.voltages.epc:DRIVER",
}
"""The drivers of cells, paddles and squeezers."""
_COUNTERS = {
    "tdc1": "drivers.counters.tdc1:DRIVER",
    "abacus": "drivers.counters.abacus:DRIVER",
    "de2": "drivers.counters.de2:DRIVER",
    "sr400": "drivers.counters.sr400:DRIVER",
    "keysight53220": "drivers.counters.keysight53220:DRIVER",
    "pm100": "drivers.counters.pm100:DRIVER",
    "pax1000": "drivers.counters.pax1000:DRIVER",
    "swabian": "drivers.counters.swabian:DRIVER",
    "multiharp": "drivers.counters.picoquant:MULTIHARP",
    "hydraharp": "drivers.counters.picoquant:HYDRAHARP",
    "qutag": "drivers.counters.qutag:DRIVER",
}

_LONGEST_SETTLING_S = 10.0


def _two_limits(limits: object) -> object:
    if not (isinstance(limits, list | tuple) and len(limits) == 2):
        raise ValueError(f"must be the lowest and the highest value, such as [0, 10], not {limits!r}")
    return limits


def _lowest_first(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError(f"must be the lowest value and then a higher one, not {list(limits)}")
    return limits


def _rising_and_falling(given: object) -> object:
    times = given if isinstance(given, list | tuple) else (given, given)
    if len(times) != 2 or not all(
        isinstance(t, int | float) and 0 <= t <= _LONGEST_SETTLING_S for t in times
    ):
        raise ValueError(
            f"must be seconds from 0 to {_LONGEST_SETTLING_S:g}: one number, or [rising, falling] such as "
            f"[0.02, 0.1], not {given!r}"
        )
    return times


_Number = Annotated[float, Field(strict=True)]
Limits = Annotated[tuple[_Number, _Number], BeforeValidator(_two_limits), AfterValidator(_lowest_first)]
SettlingTimes = Annotated[tuple[_Number, _Number], BeforeValidator(_rising_and_falling)]


class DriverSettings(BaseModel):
    """A driver's own keys in a bench file.

    `labctl init` shows each field's `description`, and the first of its `examples` or else its default.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
    _keep_angle: bool = False

    @property
    def keep_angle(self) -> bool:
        """Whether a mount that homes when it is opened should then go back to where it stood."""
        return self._keep_angle

    def keeping_angle(self) -> Self:
        """Return these settings with `keep_angle` set. labctl sets it, so it is no key of a bench file."""
        settings = self.model_copy()
        settings._keep_angle = True
        return settings

    @property
    def control(self) -> Control:
        """What the device can be set to."""
        return Control()

    def endpoint(self) -> str | None:
        """Return the port or resource that these settings name, if any."""
        return None

    def redirected(self, port: str) -> Self:
        """Return these settings pointed at an emulator on `socket://HOST:PORT` or on a pty's path."""
        return self

    def labelled(self, plate: str) -> Self:
        """Return these settings knowing which plate they turn, for a driver that speaks to a person."""
        return self


class VoltageSettings(DriverSettings):
    """The settings of whatever drives a liquid-crystal cell or a fibre squeezer."""

    range_v: Limits = Field(description="The lowest and the highest voltage to send", examples=[[0, 10]])
    settle_s: SettlingTimes = Field((0.1, 0.3), description="The wait after the voltage rises, and falls")

    @property
    def control(self) -> Control:
        """The voltages that may be sent."""
        return Control("v", *self.range_v, period=None, settle_s=self.settle_s)


class SerialSettings(DriverSettings):
    """The settings of a device on a serial port."""

    port: str = Field(
        min_length=1,
        description='Serial port: "COM3", "/dev/ttyUSB0", or "usb:" and a USB serial number',
        examples=["COM3"],
    )

    @field_validator("port")
    @classmethod
    def _one_spelling(cls, port: str) -> str:
        """Make "com3" and "COM3" the same port, as they are to Windows; likewise USB serial numbers."""
        port = port.strip()
        if port.lower().startswith(USB_PREFIX):
            return USB_PREFIX + port[len(USB_PREFIX) :].strip().upper()
        windows = re.fullmatch(r"(?:\\\\\.\\)?(COM[0-9]+):?", port.upper())
        return windows[1] if windows else port

    def endpoint(self) -> str:
        """Return the port."""
        return self.port

    def redirected(self, port: str) -> Self:
        """Return these settings with another port."""
        return self.model_copy(update={"port": port})


@dataclass(frozen=True, kw_only=True)
class MountDriver:
    """A family of mounts or voltage sources. `open` takes an instance of `settings`, and homes a mount."""

    title: str
    settings: type[DriverSettings]
    open: Callable[[Any, Connections], Rotator | VoltageSource]
    speed_deg_s: float = math.inf
    """Typical speed. A dry run takes a move to last `overhead_s` + angle / speed."""
    overhead_s: float
    bus_key: str | None = None
    """The setting that tells apart mounts on one port, if they can share one."""
    plates: tuple[str, ...] = ()
    """The only kinds of element that it can set, such as "paddle". Empty means any with its unit."""

    @property
    def unit(self) -> Unit:
        """The unit of what it sets: volts if its settings are `VoltageSettings`."""
        return "v" if issubclass(self.settings, VoltageSettings) else "deg"


@dataclass(frozen=True, kw_only=True)
class CounterDriver:
    """A family of counters. Before `open`, `check_wiring` raises `SettingsError` for what cannot work."""

    title: str
    settings: type[DriverSettings]
    open: Callable[[Any, Wiring, Connections], Counter]
    check_wiring: Callable[[Any, Wiring], None]
    analogue: bool = False
    """Whether readings are watts and not counts."""
    example_channels: tuple[int, ...] = (1, 2)
    """The transmitted and (if it has a second input) reflected channels that `labctl init` proposes."""
    sets_window: bool = False
    """Whether the driver makes the window exactly `window_ns` wide. If not, the width must be measured."""
    tick_ps: int | None = None
    """For a counter that is also a `Tagger`, the usual step of its clock."""
    fixed_detectors: Mapping[str, int] | None = None
    """For a polarimeter, the channel that gives the power in each state."""
    accuracy: float | None = None
    """For a polarimeter, the standard deviation of each normalised Stokes parameter's systematic error."""


Driver = TypeVar("Driver", MountDriver, CounterDriver)


def mount_driver(name: str) -> MountDriver:
    """Import and return the mount driver of that name."""
    return _load(name, _table(_MOUNTS | _CONTROLLERS, "labctl.mounts", name), MountDriver, "mount")


def counter_driver(name: str) -> CounterDriver:
    """Import and return the counter driver of that name."""
    return _load(name, _table(_COUNTERS, "labctl.counters", name), CounterDriver, "counter")


def mount_names() -> list[str]:
    """Return the names of the drivers of rotation mounts, the built-in ones first."""
    return list(_table(_MOUNTS, "labctl.mounts"))


def controller_names() -> list[str]:
    """Return the names of the built-in drivers of cells, paddles and squeezers."""
    return list(_CONTROLLERS)


def counter_names() -> list[str]:
    """Return the names of the counter drivers, the built-in ones first."""
    return list(_table(_COUNTERS, "labctl.counters"))


def _table(built_in: Mapping[str, str], group: str, wanted: str = "") -> dict[str, EntryPoint]:
    table = {name: EntryPoint(name, target, group) for name, target in built_in.items()}
    if wanted not in table:  # the search reads a file of every installed package
        for point in entry_points(group=group):
            table.setdefault(point.name, point)
    return table


def _load(name: str, table: Mapping[str, EntryPoint], kind: type[Driver], noun: str) -> Driver:
    if name not in table:
        close = get_close_matches(name.lower(), table, n=1)
        guess = f' Did you mean "{close[0]}"?' if close else ""
        own = "turn" if kind is MountDriver else "count"
        raise SettingsError(
            f'There is no {noun} driver "{name}".{guess} Choose from: {", ".join(table)}. '
            f'Or name a function of your own, as in "my_lab.py:{own}".'
        )
    source = f'The {noun} driver "{name}" ({table[name].value})'
    point = table[name]
    try:
        # Unlike `point.load`, an import statement finds this package even if a lab's own module hides it.
        driver = attrgetter(point.attr)(__import__(point.module, fromlist=["__name__"]))
    except Exception as error:  # a third party's module can fail in any way
        raise SettingsError(f"{source} did not load: {error!r}. Reinstall its package.") from error
    if not isinstance(driver, kind):
        raise SettingsError(f"{source} is not a {kind.__name__}. Correct its entry point.")
    return driver

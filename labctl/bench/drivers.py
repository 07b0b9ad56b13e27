"""Find the driver of a device: one of labctl's, an installed package's, or a lab's own code."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

from pydantic import ConfigDict, ValidationError

from drivers.controls import Control
from drivers.errors import InstrumentError, SettingsError
from drivers.functions import (
    CellSettings,
    CountSettings,
    FunctionCounter,
    FunctionMount,
    PaddleSettings,
    SqueezerSettings,
    TurnSettings,
)
from drivers.own_calls import Caller
from drivers.own_code import SettingMemory, is_own, load_target, read_definition, reserve, short_name
from drivers.protocols import Counter, Rotator, VoltageSource, Wiring
from drivers.registry import (
    Connections,
    CounterDriver,
    DriverSettings,
    MountDriver,
    counter_driver,
    mount_driver,
)
from labctl.base.validation import problems
from labctl.bench.description import Bench
from labctl.bench.devices import Device, Mount

Driver = TypeVar("Driver", MountDriver, CounterDriver)

_LONGEST_IMPORT_S = 120.0
# What a dry run takes a function's mount to be, unless [simulation] says otherwise.
_SPEED_DEG_S, _OVERHEAD_S = 25.0, 0.3
_FUNCTION_SETTINGS: dict[str, type[DriverSettings]] = {
    "retarder": CellSettings,
    "squeezer": SqueezerSettings,
    "paddle": PaddleSettings,
}


@cache
def _with_any_keys(settings: type[DriverSettings]) -> type[DriverSettings]:
    """Admit the keys of own code that may be a full driver. They are checked once that has been loaded."""
    return type(settings.__name__, (settings,), {"model_config": ConfigDict(extra="allow")})


def _function_settings(mount: Mount) -> type[DriverSettings]:
    return _FUNCTION_SETTINGS.get(getattr(mount, "plate", ""), TurnSettings)


def control_of(mount: Mount) -> Control:
    """Return what an element can be set to. A lab's own file is not read, so a stored run needs none."""
    settings = _function_settings(mount)
    if settings is TurnSettings:
        return Control()
    if not is_own(mount.driver) or isinstance(getattr(mount.driver, "target", None), MountDriver):
        settings = mount_driver_of(mount).settings
    return _with_any_keys(settings).model_validate(mount.model_extra).control


def mount_driver_of(mount: Mount, role: str = "") -> MountDriver:
    """Return a mount's driver. A lab's own code is not run until the driver opens."""
    name = mount.driver
    if not is_own(name):
        return _fitting(mount_driver(name), mount)
    if isinstance(given := getattr(name, "target", None), MountDriver):
        return _fitting(given, mount)
    is_function, keywords = read_definition(name)
    settings, turns = _function_settings(mount), mount.unit == "deg"
    return MountDriver(
        title=short_name(name),
        settings=settings if is_function else _with_any_keys(settings),
        open=partial(_open_mount, mount, role),
        speed_deg_s=keywords.get("speed_deg_s", _SPEED_DEG_S if turns else math.inf),
        overhead_s=keywords.get("overhead_s", _OVERHEAD_S if turns else 0.0),
    )


def _fitting(driver: MountDriver, mount: Mount) -> MountDriver:
    plate = getattr(mount, "plate", "plate on a mount")
    if plate not in (driver.plates or [plate]) or driver.unit != mount.unit:
        sets = " or ".join(driver.plates) or ("voltage" if driver.unit == "v" else "plate's angle")
        raise SettingsError(
            f'The driver "{short_name(mount.driver)}" sets a {sets}, not a {plate}. Correct driver or plate.'
        )
    return driver


def counter_driver_of(counter: Device) -> CounterDriver:
    """Return a counter's driver. A lab's own code is not run until the driver opens."""
    name = counter.driver
    if not is_own(name):
        return counter_driver(name)
    if isinstance(given := getattr(name, "target", None), CounterDriver):
        return given
    is_function, keywords = read_definition(name)
    analogue = bool(keywords.get("analogue") or (counter.model_extra or {}).get("analogue"))
    return CounterDriver(
        title=short_name(name),
        settings=CountSettings if is_function else _with_any_keys(DriverSettings),
        open=partial(_open_counter, name, analogue),
        check_wiring=lambda settings, wiring: None,
        analogue=analogue,
    )


def is_analogue(bench: Bench) -> bool:
    """Return whether the bench reads powers, and not counts."""
    return counter_driver_of(bench.counter).analogue


def shared_caller(connections: Connections) -> Caller:
    """Return the thread on which a bench's own functions run."""

    def new_caller() -> Caller:
        caller = Caller()
        connections.on_close(caller.close)
        return caller

    return connections.shared(Caller, new_caller)


def own_function(name: str, connections: Connections) -> tuple[Any, Caller]:
    """Load a function of the lab's own, and return it with the thread that is to call it."""
    return _loaded(name, None, connections)


def _open_mount(
    mount: Mount, role: str, keys: DriverSettings, connections: Connections
) -> Rotator | VoltageSource:
    name = mount.driver
    target, caller = _loaded(name, MountDriver, connections)
    if isinstance(target, MountDriver):
        settings = _settings(name, _fitting(target, mount).settings, keys)
        return target.open(settings.keeping_angle() if keys.keep_angle else settings, connections)
    settings, memory = (
        _settings(name, _function_settings(mount), keys),
        SettingMemory(name, role, mount.unit),
    )
    return FunctionMount(short_name(name), target, caller, settings, memory)


def _open_counter(
    name: str, analogue: bool, keys: DriverSettings, wiring: Wiring, connections: Connections
) -> Counter:
    target, caller = _loaded(name, CounterDriver, connections)
    if not isinstance(target, CounterDriver):
        return FunctionCounter(short_name(name), target, caller, _settings(name, CountSettings, keys), wiring)
    if target.analogue != analogue:
        raise SettingsError(
            f"For {short_name(name)}, put analogue = {str(target.analogue).lower()} in [counter]."
        )
    settings = _settings(name, target.settings, keys, "analogue")
    target.check_wiring(settings, wiring)
    return target.open(settings, wiring, connections)


def _loaded(
    name: str, kind: type[Driver] | None, connections: Connections
) -> tuple[Driver | Callable[[float], Any], Caller]:
    """Return what a name stands for, and the thread on which a bench's own functions run."""
    caller = shared_caller(connections)
    if read_definition(name).is_function:  # before its file is run, which may reset the instruments
        reserve(name, connections)
    try:
        target = caller.call(f"Loading {short_name(name)}", partial(load_target, name), _LONGEST_IMPORT_S)
    except InstrumentError as error:
        if isinstance(error.__cause__, SettingsError):
            raise error.__cause__ from None
        raise
    if not (callable(target) or (kind and isinstance(target, kind))):
        what = f"neither a function nor a labctl.{kind.__name__}" if kind else "not a function"
        raise SettingsError(f"{short_name(name)} is {what}.")
    if callable(target):
        reserve(name, connections)
    return target, caller


def _settings(name: str, model: type[Any], keys: DriverSettings, *left_out: str) -> Any:
    try:
        return model.model_validate(keys.model_dump(exclude_unset=True, exclude=set(left_out)))
    except ValidationError as error:
        place, fault = problems(error, model)[0]
        raise SettingsError(": ".join((short_name(name), *map(str, place), fault))) from None

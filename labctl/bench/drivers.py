"""Find the driver of a device: one of labctl's, an installed package's, or a lab's own code."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from pydantic import ConfigDict, ValidationError

from drivers.errors import InstrumentError, SettingsError
from drivers.functions import CountSettings, FunctionCounter, FunctionMount, TurnSettings
from drivers.own_calls import Caller
from drivers.own_code import AngleMemory, is_own, load_target, read_definition, reserve, short_name
from drivers.protocols import Counter, Rotator, Wiring
from drivers.registry import (
    Connections,
    CounterDriver,
    DriverSettings,
    MountDriver,
    counter_driver,
    mount_driver,
)
from labctl.base.validation import problems
from labctl.bench.description import Bench, Device

Driver = TypeVar("Driver", MountDriver, CounterDriver)

_LONGEST_IMPORT_S = 120.0
# What a dry run takes a function's mount to be, unless [simulation] says otherwise.
_SPEED_DEG_S, _OVERHEAD_S = 25.0, 0.3


class _UncheckedSettings(DriverSettings):
    """The keys of own code that may be a full driver. They are checked once that has been loaded."""

    model_config = ConfigDict(extra="allow")


def mount_driver_of(mount: Device, role: str = "") -> MountDriver:
    """Return a mount's driver. A lab's own code is not run until the driver opens."""
    name = mount.driver
    if not is_own(name):
        return mount_driver(name)
    if isinstance(given := getattr(name, "target", None), MountDriver):
        return given
    is_function, keywords = read_definition(name)
    return MountDriver(
        title=short_name(name),
        settings=TurnSettings if is_function else _UncheckedSettings,
        open=partial(_open_mount, name, role),
        speed_deg_s=keywords.get("speed_deg_s", _SPEED_DEG_S),
        overhead_s=keywords.get("overhead_s", _OVERHEAD_S),
    )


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
        settings=CountSettings if is_function else _UncheckedSettings,
        open=partial(_open_counter, name, analogue),
        check_wiring=lambda settings, wiring: None,
        analogue=analogue,
    )


def is_analogue(bench: Bench) -> bool:
    """Return whether the bench reads powers, and not counts."""
    return counter_driver_of(bench.counter).analogue


def _open_mount(name: str, role: str, keys: DriverSettings, connections: Connections) -> Rotator:
    target, caller = _loaded(name, MountDriver, connections)
    if isinstance(target, MountDriver):
        settings = _settings(name, target.settings, keys)
        return target.open(settings.keeping_angle() if keys.keep_angle else settings, connections)
    memory = AngleMemory(name, role)
    return FunctionMount(short_name(name), target, caller, _settings(name, TurnSettings, keys), memory)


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
    name: str, kind: type[Driver], connections: Connections
) -> tuple[Driver | Callable[[float], Any], Caller]:
    """Return what a name stands for, and the thread on which a bench's own functions run."""

    def new_caller() -> Caller:
        caller = Caller()
        connections.on_close(caller.close)
        return caller

    caller = connections.shared(Caller, new_caller)
    if read_definition(name).is_function:  # before its file is run, which may reset the instruments
        reserve(name, connections)
    try:
        target = caller.call(f"Loading {short_name(name)}", partial(load_target, name), _LONGEST_IMPORT_S)
    except InstrumentError as error:
        if isinstance(error.__cause__, SettingsError):
            raise error.__cause__ from None
        raise
    if not (isinstance(target, kind) or callable(target)):
        raise SettingsError(f"{short_name(name)} is neither a function nor a labctl.{kind.__name__}.")
    if callable(target):
        reserve(name, connections)
    return target, caller


def _settings(name: str, model: type[Any], keys: DriverSettings, *left_out: str) -> Any:
    try:
        return model.model_validate(keys.model_dump(exclude_unset=True, exclude=set(left_out)))
    except ValidationError as error:
        place, fault = problems(error, model)[0]
        raise SettingsError(": ".join((short_name(name), *map(str, place), fault))) from None

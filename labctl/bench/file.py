"""Read and write a bench file, and check all that can be checked without opening a port."""

import json
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomli_w
from pydantic import BaseModel, ValidationError

from drivers.errors import SettingsError
from drivers.own_code import anchored, read_definition
from drivers.registry import CounterDriver, DriverSettings, MountDriver
from labctl.base.errors import InputError
from labctl.base.text import read_text
from labctl.base.validation import Place, problems
from labctl.bench.description import ArmTable, Bench
from labctl.bench.devices import CounterTable, Device, ElementEntry
from labctl.bench.drivers import control_of, counter_driver_of, mount_driver_of
from simulators.settings import ArmFlaws, SimulationSettings

_LIMIT_BYTES = 1_000_000
_TWO_KINDS = "port {} is given to two different kinds of device. Correct one"
_HOMES: dict[str, type[BaseModel]] = {
    "at the top of the file, above the first line in brackets": Bench,
    "under [[arm]]": ArmTable,
    "inside a mount's { }": ElementEntry,
    "under [counter]": CounterTable,
    "under [simulation]": SimulationSettings,
    "under [[simulation.arm]]": ArmFlaws,
}

_Device = TypeVar("_Device", bound=Device)
BenchSource = Bench | Mapping[str, Any] | str | os.PathLike[str]

_BUILT_IN = {
    "ideal_optics": True,
    "wavelength_nm": 810,
    "arm": [
        {
            "qwp": {"driver": "elliptec", "port": "COM3"},
            "hwp": {"driver": "elliptec", "port": "COM4"},
            "transmitted": 3,
            "reflected": 4,
        }
    ],
    "counter": {"driver": "tdc1", "port": "COM5"},
}


def built_in_bench() -> Bench:
    """Return the ideal one-photon bench that is simulated when no file is given."""
    return Bench.model_validate(_BUILT_IN)


def load_bench(source: BenchSource) -> Bench:
    """Return the bench in a file, or in a dictionary of the same shape; `InputError` lists all its faults."""
    if isinstance(source, Bench):
        return source
    if isinstance(source, Mapping):
        return _validated(source, "The bench", "", Path.cwd())
    text = read_text(Path(source), limit_bytes=_LIMIT_BYTES)
    # Lines pasted from a web page bring no-break spaces, which nobody can see. Quoted text keeps its own.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda found: found[1] or " ", text)
    text = re.sub(r"(?m)^[ \t]*```.*", "", text)  # and from Markdown, their code fence
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # also a number too long, or nesting too deep, for Python
        raise InputError(
            f"{source} is not valid TOML: {error}. Text goes in straight quotes (single ones for a Windows "
            "path), numbers have a decimal point, and a { } table stays on one line."
        ) from None
    return _validated(content, str(source), text, Path(source).absolute().parent)


def bench_toml(bench: Bench) -> str:
    """Return a bench file that loads as this bench."""
    return tomli_w.dumps(bench.model_dump(mode="json", exclude_unset=True, exclude_none=True))


def toml_value(value: Any) -> str:
    """Write a setting on one line, for the user to paste. tomli-w spreads a list or table over several."""
    if isinstance(value, Mapping) and value:
        return "{ " + ", ".join(f"{key} = {toml_value(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False, default=str)


def settings_of(device: Device, driver: MountDriver | CounterDriver) -> DriverSettings:
    """Return the keys of a device that belong to its driver."""
    return driver.settings.model_validate(device.model_extra)


def _validated(content: Mapping[str, Any], name: str, text: str, folder: Path) -> Bench:
    try:
        bench = Bench.model_validate(_with_files_resolved(content, folder, content.get("wavelength_nm")))
        faults = _driver_faults(bench)
    except ValidationError as error:
        faults = problems(error, Bench, homes=_HOMES)
    if faults:
        raise InputError("\n".join(_located(name, text, place) + fault for place, fault in faults))
    _complete_retarders(bench)
    if (accuracy := counter_driver_of(bench.counter).accuracy) and bench.arm[0].accuracy is None:
        bench = bench.model_copy(update={"arm": (bench.arm[0].model_copy(update={"accuracy": accuracy}),)})
    if bench.calibration is None:
        return bench
    return bench.model_copy(update={"calibration": str(_beside(folder, bench.calibration))})


def _complete_retarders(bench: Bench) -> None:
    """Write out the range and the settling times that drivers supply, for the optics and for stored runs."""
    for *_, mount in bench.placed_mounts:
        if mount.unit == "v" and mount.model_extra is not None:
            control = control_of(mount)
            mount.model_extra.update(range_v=[control.low, control.high], settle_s=list(control.settle_s))


def _with_files_resolved(content: Any, folder: Path, wavelength_nm: Any) -> Any:
    """Read each curve's table, and make drivers like "my_lab.py:turn" absolute, so runs resume anywhere."""
    if isinstance(content, list | tuple):
        return [_with_files_resolved(each, folder, wavelength_nm) for each in content]
    if not isinstance(content, Mapping):
        return content
    resolved = {key: _with_files_resolved(value, folder, wavelength_nm) for key, value in content.items()}
    if isinstance(driver := content.get("driver"), str):
        resolved["driver"] = anchored(driver, folder)
    if driver is not None and isinstance(name := content.get("curve"), str | os.PathLike):
        from labctl.tables.curve import read_curve  # slow to import

        column, known = (
            content.get("curve_column"),
            isinstance(wavelength_nm, int | float) and wavelength_nm > 0,
        )
        volts, degrees = read_curve(
            _beside(folder, name), wavelength_nm if known else None, None if column is None else str(column)
        )
        resolved["curve"] = {"volts": volts.tolist(), "retardance_deg": degrees.tolist()}
        resolved.pop("curve_column", None)
    return resolved


def _beside(folder: Path, name: str | os.PathLike[str]) -> Path:
    return folder / Path(os.fspath(name).replace("\\", "/")).expanduser()


def _driver_faults(bench: Bench) -> list[tuple[Place, str]]:
    faults = []
    for _, keys, _, mount in bench.placed_mounts:
        faults += _device_faults(bench, keys, mount, mount_driver_of)
    faults += _device_faults(bench, ("counter",), bench.counter, counter_driver_of)
    functions: dict[Place, Device] = {(key,): hook for key, hook in bench.hooks.items()}
    functions |= {("variables", name): variable for name, variable in bench.variables.items()}
    for place, table in functions.items():
        try:
            read_definition(table.driver)
        except SettingsError as error:
            faults.append((place, str(error)))
    return faults or list(_port_faults(bench))


def _port_faults(bench: Bench) -> Iterator[tuple[Place, str]]:
    """Find devices that cannot share the port they name. A dry run opens none, and would not notice."""
    first_user: dict[str, str] = {}
    taken: set[tuple[str, object]] = set()
    for _, keys, _, mount in bench.placed_mounts:
        driver = mount_driver_of(mount)
        settings, key = settings_of(mount, driver), driver.bus_key
        if not (port := settings.endpoint()):
            continue
        number = getattr(settings, key) if key else None
        if first_user.setdefault(port, mount.driver) != mount.driver:
            yield keys, _TWO_KINDS.format(port)
        elif (port, number) in taken:
            what = f"{key} {number} on port {port}" if key else f"port {port}"
            yield keys, f"{what} is given twice. Each mount needs its own"
        taken.add((port, number))
    port = settings_of(bench.counter, counter_driver_of(bench.counter)).endpoint()
    if port and first_user.get(port, bench.counter.driver) != bench.counter.driver:
        yield ("counter",), _TWO_KINDS.format(port)


def _device_faults(
    bench: Bench, place: Place, device: _Device, find: Callable[[_Device], MountDriver | CounterDriver]
) -> list[tuple[Place, str]]:
    try:
        driver = find(device)
        settings = settings_of(device, driver)
        if isinstance(driver, CounterDriver):
            driver.check_wiring(settings, bench.wiring)
    except ValidationError as error:
        found = problems(error, driver.settings, type(device).model_fields, _HOMES)
        return [((*place, *inner), fault) for inner, fault in found]
    except SettingsError as error:
        return [(place, str(error))]
    return []


def _located(name: str, text: str, place: Place) -> str:
    """Name the file and the key, and the line if the key is on only one."""
    keys = [step for step in place if isinstance(step, str)]
    pattern = rf"^[^#]*\b{re.escape(keys[-1])}\s*[=\]]" if keys else "(?!)"
    lines = [number for number, line in enumerate(text.split("\n"), 1) if re.search(pattern, line)]
    path = "".join(f".{step}" if isinstance(step, str) else f"[{step + 1}]" for step in place).lstrip(".")
    return name + (f", line {lines[0]}" if len(lines) == 1 else "") + (f": {path}: " if path else ": ")

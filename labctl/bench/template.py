"""A commented bench file for chosen devices, written from what their drivers declare."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from typing import Any

from calibration.analyser import KINDS
from drivers.errors import SettingsError
from drivers.protocols import Wiring
from drivers.registry import CounterDriver, DriverSettings, MountDriver, counter_driver, mount_driver
from labctl.base.errors import InputError
from labctl.bench.file import toml_value

_Channels = tuple[int, ...]
_Row = tuple[str, str]
"""A line and its comment."""

_COMMENT_COLUMN = 28
_WINDOW_NS = 10.0
_TWO_ARMS: tuple[tuple[_Channels, _Channels], ...] = (((1, 2), (3, 4)), ((1, 3), (2, 4)), ((1,), (2,)))


def bench_template(mount: str, counter: str, arms: int = 1, elements: Sequence[str] = KINDS[0]) -> str:
    """Return the text of a bench file. Its ports and zero angles are placeholders."""
    if tuple(elements) not in KINDS:
        kinds = "; ".join(map(",".join, KINDS))
        raise InputError(f"No analyser has the elements {','.join(elements)}. Choose one of: {kinds}.")
    mounts, detector = mount_driver(mount), counter_driver(counter)
    detectors = 1 if "polarizer" in elements else 2
    channels, needed = (
        ([detector.example_channels[:detectors]], {}) if arms == 1 else _pair_layout(detector, detectors)
    )
    ports = _ports()
    rows = [
        ("# Fill in the ports, channels and zero angles, then run `labctl check` on this file.", ""),
        ("# To use an option, remove the # before it.", ""),
        ("", ""),
        ("wavelength_nm = 810", ""),
        *(
            [("# pump_rate_hz = 0", "0 for a continuous pump, or else its rate, such as 80e6")]
            if arms == 2
            else []
        ),
        ('# calibration = "calibration.json"', "From `labctl calibrate`; relative to this file"),
        ("# ideal_optics = true", "The textbook analysis, with counting errors only"),
    ]
    for index, own in enumerate(channels):
        placed = zip(elements, _places(mounts, ports), strict=False)
        first, *others = (_element(element, mount, mounts, place) for element, place in placed)
        first = _arm(own, detector, elements) + first
        rows += _bare(first) if index else first
        # A polarizer's zero means something else than a plate's, so it keeps its comment.
        rows += [row for table in others for row in (_bare(table) if index or detectors == 2 else table)]
    rows += _counter(counter, detector, {"port": next(ports)} | needed, arms)
    rows += [
        ("", ""),
        ("[simulation]", "For `labctl run --dry-run` and `labctl emulate` only"),
        (f'# state = "{"D" if arms == 1 else "phi+"}"', ""),
        ("# power_w = 0.001" if detector.analogue else "# rate_hz = 100000", ""),
    ]
    return "".join(f"{text:<{_COMMENT_COLUMN}}  # {note}\n" if note else f"{text}\n" for text, note in rows)


def _arm(channels: _Channels, counter: CounterDriver, elements: Sequence[str]) -> list[_Row]:
    port = "the polarizer" if "polarizer" in elements else "the transmitted port of the splitter"
    rows = [
        ("", ""),
        ("[[arm]]", "One per analysed photon"),
        (f"order = {toml_value(tuple(elements))}", "As the light meets them"),
        (f"transmitted = {channels[0]}", f"Counter channel behind {port}"),
        *[(f"reflected = {each}", "Leave out on a bench with one detector") for each in channels[1:]],
    ]
    if not counter.analogue:
        rows += [
            ("# dark_hz = 100", "Dark counts per second; one number, or [transmitted, reflected]"),
            ("# dead_time_ns = 30", "Likewise"),
        ]
    return rows


def _element(element: str, name: str, driver: MountDriver, place: Mapping[str, Any]) -> list[_Row]:
    at_zero = "the polarizer passes H" if element == "polarizer" else "the plate's fast axis is horizontal"
    return [
        ("", ""),
        (f"[arm.{element}]", ""),
        (f"driver = {toml_value(name)}", driver.title),
        *_settings(driver.settings, place),
        ("zero_deg = 0.0", f"Mount reading at which {at_zero}"),
        ("# sense = -1", "If the mount turns the other way"),
    ]


def _places(driver: MountDriver, ports: Iterator[str]) -> Iterator[dict[str, Any]]:
    """Yield the connection of each mount of an arm: all on one port, if they can share it."""
    fields = driver.settings.model_fields
    if "port" not in fields:
        yield from ({}, {})
    elif driver.bus_key and len(numbers := fields[driver.bus_key].examples or []) >= 2:
        port = next(ports)
        yield from ({"port": port, driver.bus_key: number} for number in numbers)
    else:
        yield from ({"port": port} for port in ports)


def _counter(name: str, driver: CounterDriver, chosen: Mapping[str, Any], arms: int) -> list[_Row]:
    rows = [("", ""), ("[counter]", ""), (f"driver = {toml_value(name)}", driver.title)]
    # A counter with a setting of its own must keep it when window_ns is corrected to the measured width.
    own_window = {"window_setting_ns": round(_WINDOW_NS)} if arms == 2 else {}
    rows += _settings(driver.settings, {**chosen, **own_window})
    herald = next(channel for channel in count(1) if channel not in driver.example_channels)
    if arms == 2:
        rows += _window(driver)
    elif _can_pair(driver, (herald,), driver.example_channels, _examples(driver.settings)):
        rows.append((f"# herald = {herald}", "Count coincidences with this channel; needs window_ns"))
        rows += [(f"# {text}", note) for text, note in _window(driver)]
    if not driver.analogue:
        rows.append(("# max_rate_hz = 5e6", "A run stops if a detector counts faster"))
    return rows


def _window(driver: CounterDriver) -> list[_Row]:
    """Mark a width that the driver does not set as a guess, by an uncertainty as large as itself."""
    if driver.sets_window:
        return [(f"window_ns = {_WINDOW_NS}", "Full width of the coincidence window that labctl sets")]
    return [
        (f"window_ns = {_WINDOW_NS}", "A GUESS at the full width of the coincidence window. Measure it"),
        (f"window_std_ns = {_WINDOW_NS}", "Uncertainty of window_ns; runs warn while it is this large"),
    ]


def _settings(settings: type[DriverSettings], chosen: Mapping[str, Any]) -> Iterator[_Row]:
    shown = _examples(settings) | dict(chosen)
    for key, field in settings.model_fields.items():
        value = shown.get(key, None if field.is_required() else field.get_default(call_default_factory=True))
        off = "" if key in chosen or field.is_required() else "# "
        yield f"{off}{key} = {'...' if value is None else toml_value(value)}", field.description or ""


def _bare(rows: list[_Row]) -> list[_Row]:
    """Leave out the comments and options, for a table like one above."""
    return [(text, "") for text, _ in rows if not text.startswith("#")]


def _pair_layout(driver: CounterDriver, detectors: int) -> tuple[list[_Channels], dict[str, Any]]:
    """Return as many channels for two arms as the counter can pair up, and the settings that this takes."""
    examples = _examples(driver.settings)
    required = {key: examples[key] for key in examples if driver.settings.model_fields[key].is_required()}
    for first, second in ((first[:detectors], second[:detectors]) for first, second in _TWO_ARMS):
        for optional in ({}, {key: examples[key] for key in examples if key not in required}):
            if _can_pair(driver, first, second, required | optional):
                return [first, second], optional
    raise InputError(
        f"Two arms need coincidences, which the {driver.title} cannot count. Choose another --counter."
    )


def _can_pair(driver: CounterDriver, first: _Channels, second: _Channels, keys: Mapping[str, Any]) -> bool:
    pairs = tuple((min(a, b), max(a, b)) for a in first for b in second)
    try:
        settings = driver.settings.model_construct(**keys)
        driver.check_wiring(settings, Wiring((*first, *second), pairs, _WINDOW_NS))
    except SettingsError:
        return False
    return not driver.analogue


def _examples(settings: type[DriverSettings]) -> dict[str, Any]:
    return {key: field.examples[0] for key, field in settings.model_fields.items() if field.examples}


def _ports() -> Iterator[str]:
    return (f"COM{3 + index}" if sys.platform == "win32" else f"/dev/ttyUSB{index}" for index in count())

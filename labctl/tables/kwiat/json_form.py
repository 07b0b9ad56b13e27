"""The JSON form, with one record for each outcome, and its TOML settings."""

import tomllib
from collections import Counter
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from labctl.base.arrays import Floats
from labctl.base.errors import InputError
from labctl.base.formatting import counted
from labctl.tables.kwiat.model import (
    DETECTORS,
    Recording,
    amount,
    amounts,
    number,
    one_or_two,
    switch,
    table_from_recording,
)
from labctl.tables.kwiat.text_form import IGNORED_KEYS, Setting, key_of
from labctl.tables.options import TableOptions
from labctl.tables.table import PORT_SIGNS, Table, axes_from_kets

_FILE_KEYS = {
    *("n_qubits", "n_detectors_per_qubit", "n_measurements_per_qubit", "measurement_states", "data"),
    *("coincidence_window", "relative_efficiency", "crosstalk", "comment"),
}
_RECORD_KEYS = {"basis", "counts", "integration_time", "relative_intensity", "detectors_used"}


class _Record(NamedTuple):
    names: list[str]
    axes: Floats
    readings: list[float]
    """The singles of each arm, then the count, the seconds and the intensity."""
    port: int | None


def is_json_form(content: object) -> bool:
    """Say whether parsed JSON is meant as a Kwiat file."""
    return isinstance(content, dict) and (
        "measurement_states" in content or ("n_qubits" in content and "n_detectors_per_qubit" in content)
    )


def parse_toml(text: str, path: Path) -> dict[str, Setting]:
    """Return those of a TOML file's settings that bear on the model."""
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    settings = {key_of(key): Setting(value, f"{path}, {key}") for key, value in content.items()}
    for key in sorted(settings.keys() - IGNORED_KEYS - {"doaccidentalcorrection", "minimizerkwargs"})[:1]:
        raise InputError(
            f"{settings[key].place} is not a setting of a Kwiat file. Check its spelling, "
            "and that this is the right file."
        )
    return settings


def table_from_json(
    content: Any, settings: Mapping[str, Setting], path: Path, options: TableOptions
) -> Table:
    """Read the records, and with two detectors in an arm gather those that were counted together."""
    states = _states(_entry(content, "measurement_states", dict, str(path)), path)
    arms = one_or_two(_entry(content, "n_qubits", object, str(path)), f"{path}, n_qubits")
    detectors = one_or_two(content.get("n_detectors_per_qubit", 1), f"{path}, n_detectors_per_qubit")
    data = _entry(content, "data", list, str(path))
    records = [_record(entry, states, arms, f"{path}, record {index}") for index, entry in enumerate(data, 1)]
    for key in ("integration_time", "relative_intensity"):
        given = [key in entry for entry in data]
        if any(given) and not all(given):
            raise InputError(f"{path}, record {given.index(False) + 1} has no {key}, but others do. Add it.")
    trials = [(record.axes, {0: record}) for record in records] if detectors == 1 else _gather(records)
    ports = detectors**arms
    readings = np.zeros((len(trials), ports, arms + 3))
    for index, (_, outcomes) in enumerate(trials):
        for port, record in outcomes.items():
            readings[index, port] = record.readings
    correction = settings.get("doaccidentalcorrection")
    recording = Recording(
        axes=np.array([axes for axes, _ in trials]),
        labels=["".join(outcomes[min(outcomes)].names) for _, outcomes in trials],
        counts=readings[..., arms],
        singles=readings[..., :arms],
        seconds=readings[..., -2],
        intensity=readings[..., -1],
        efficiency=_per_port(content, "relative_efficiency", arms, path) if ports > 1 else np.ones(1),
        window_ns=_per_port(content, "coincidence_window", arms, path)[:ports]
        if arms > 1
        else np.zeros(ports),
        crosstalk=_crosstalk(content.get("crosstalk"), path),
        corrects_accidentals=switch(*correction) if correction else False,
    )
    table = table_from_recording(recording, path, options)
    if "comment" in content:
        table.notes.append(f"{path.name} says: {str(content['comment'])[:500]}")
    unknown = (content.keys() - _FILE_KEYS) | ({key for entry in data for key in entry} - _RECORD_KEYS)
    table.notes.extend(
        f"{path.name}: the key {key!r} is not known, and was ignored." for key in sorted(unknown)[:10]
    )
    return table


def _entry(content: object, key: str, kind: type, place: str) -> Any:
    if not isinstance(content, dict) or key not in content:
        raise InputError(f"{place} has no {key!r}. A JSON file of the Kwiat group's package needs it.")
    if not isinstance(content[key], kind) or content[key] in ([], {}):
        raise InputError(f"{place}, {key} must be {'a list' if kind is list else 'an object'} with entries.")
    return content[key]


def _states(kets: dict[str, Any], path: Path) -> dict[str, Floats]:
    axes = {}
    for name, ket in kets.items():
        place = f"{path}, measurement_states, {name!r}"
        amplitudes = [number(amplitude, place) for amplitude in ket] if isinstance(ket, list) else []
        if len(amplitudes) != 2 or not any(amplitudes):
            raise InputError(f'{place} must be two amplitudes that are not both zero, such as [1, "1j"].')
        axes[name] = axes_from_kets(np.array(amplitudes))
    return axes


def _record(entry: Any, states: dict[str, Floats], arms: int, place: str) -> _Record:
    names = _entry(entry, "basis", list, place)
    if len(names) != arms or not all(isinstance(name, str) and name in states for name in names):
        raise InputError(f"{place}: the basis {repr(names)[:60]} must name {arms} of the measurement_states.")
    counts = [amount(count, f"{place}, counts") for count in _entry(entry, "counts", list, place)]
    if len(counts) not in (1, 2 * arms - 1):
        form = "[count]" if arms == 1 else "[singles A, singles B, coincidences]"
        raise InputError(f"{place}: counts has {counted(len(counts), 'entry')}. Write {form}.")
    singles = counts[:-1] or [0.0] * arms
    factors = [
        amount(entry.get(key, 1), f"{place}, {key}", positive=True)
        for key in ("integration_time", "relative_intensity")
    ]
    port = None
    if "detectors_used" in entry:
        used = tuple(amounts(entry["detectors_used"], f"{place}, detectors_used").ravel().tolist())
        if used not in DETECTORS[arms]:
            choices = ", ".join(str(list(pair)) for pair in DETECTORS[arms])
            raise InputError(f"{place}: detectors_used must be one of {choices}.")
        port = DETECTORS[arms].index(tuple(map(int, used)))
    return _Record(names, np.array([states[name] for name in names]), [*singles, counts[-1], *factors], port)


def _gather(records: list[_Record]) -> list[tuple[Floats, dict[int, _Record]]]:
    """Group records into settings: the axes of the transmitted ports, and the record of each port."""
    signs = PORT_SIGNS[len(records[0].names)]
    trials: list[tuple[Floats, dict[int, _Record]]] = []
    repeats: dict[tuple[float, ...], list[dict[int, _Record]]] = {}
    seen: Counter[tuple[tuple[float, ...], int]] = Counter()
    for record in records:
        ports = range(len(signs)) if record.port is None else [record.port]
        keys = {port: tuple((record.axes * signs[port, :, None]).round(3).ravel()) for port in ports}
        port = next((port for port in ports if keys[port] in repeats), ports[0])
        same_setting, repeat = repeats.setdefault(keys[port], []), seen[keys[port], port]
        if repeat == len(same_setting):
            same_setting.append({})
            trials.append((record.axes * signs[port, :, None], same_setting[repeat]))
        same_setting[repeat][port] = record
        seen[keys[port], port] += 1
    return trials


def _per_port(content: dict[str, Any], key: str, arms: int, path: Path) -> Floats:
    """Pick each port's entry from an array indexed by detector numbers."""
    is_factor = key == "relative_efficiency"
    values = amounts(content.get(key, int(is_factor)), f"{path}, {key}")
    if values.size == 1:
        values = np.full((2 * arms,) * arms, values.item())
    if values.shape != (2 * arms,) * arms:
        form = "a list of 2 numbers" if arms == 1 else "a 4×4 matrix"
        raise InputError(f"{path}, {key} must be one number, or {form} indexed by detector.")
    picked = np.array([values[detectors] for detectors in DETECTORS[arms]])
    if is_factor and not picked.all():
        raise InputError(f"{path}, {key} is 0 for detectors that are used. Correct it.")
    return picked


def _crosstalk(value: object, path: Path) -> Floats | None:
    if value is None or value == -1:
        return None
    matrix = amounts(value, f"{path}, crosstalk")
    return reduce(np.kron, matrix) if matrix.ndim == 3 and len(matrix) <= 2 else matrix

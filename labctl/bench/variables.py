"""What a sweep can vary: a lab's own variables, the mounts and the prepared state."""

import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from labctl.base.errors import InputError
from labctl.bench.description import Bench
from labctl.bench.devices import Variable
from labctl.bench.instruments import controls_by_role, mounts_by_role
from labctl.bench.model import BenchModel
from labctl.bench.pointing import role_named
from labctl.bench.preparation import PreparationModel

Value = int | float | str
"""What a variable is set to. Only a prepared state can be text."""

PREPARE = "prepare"
"""The name of the prepared state as a variable."""
MOST_POINTS = 100_000

_FORMS = "Give a list such as 1,5,20, or START:STOP:N for N evenly spaced values, such as 30:35:11."
_UNITS = {unit.lower(): unit for unit in ("mW", "W", "nm", "mm", "fs", "ps", "ns", "Hz", "V", "mA", "dB")}
_UNITS |= {"uw": "µW", "um": "µm", "deg": "°", "c": "°C", "k": "K"}


class Caption(NamedTuple):
    """What plots and tables call a variable."""

    title: str
    unit: str


def caption_of(name: str, bench: Bench) -> Caption:
    """Return a variable's label and unit. Those that are not given follow from a name such as pump_mw."""
    if (variable := bench.variables.get(name)) is None:
        if name == PREPARE:
            return Caption("Prepared state", "")
        return Caption(name, _UNITS[mounts_by_role(bench)[_role_of(name, bench)].unit])
    stem, _, suffix = name.rpartition("_")
    implied = _UNITS.get(suffix.lower(), "") if stem else ""
    unit = implied if variable.unit is None else variable.unit
    return Caption(variable.label or (stem if unit and unit == implied else name), unit)


def is_parameter(target: object) -> bool:
    """Recognise a QCoDeS parameter, without importing QCoDeS."""
    return callable(getattr(target, "set", None)) and isinstance(getattr(target, "name", None), str)


def name_of(given: Any) -> str:
    """Return the name of a variable that is given by its name, as a function or as a QCoDeS parameter."""
    if isinstance(given, str):
        return given
    if is_parameter(given):
        return str(getattr(given, "full_name", given.name))
    if not callable(given):
        raise InputError(f"A variable is a name, a function or a QCoDeS parameter, not {given!r}.")
    name = getattr(getattr(given, "func", given), "__name__", "")  # a partial has that of its function
    return name if name.isidentifier() else "variable"


def with_objects(bench: Bench, given: Iterable[Any]) -> Bench:
    """Return the bench with any functions and parameters as variables. A table of that name still holds."""
    variables = dict(bench.variables)
    for target in (each for each in given if not isinstance(each, str)):
        words = {key: getattr(target, key, None) for key in ("label", "unit") if is_parameter(target)}
        keys = {key: text for key, text in words.items() if text and isinstance(text, str)}
        if table := variables.get(name := name_of(target)):
            keys |= table.model_dump(exclude_none=True)
        variables[name] = Variable.model_validate(keys | {"driver": target})
    return bench.model_copy(update={"variables": variables})


def grid_of(variables: Mapping[Any, Any]) -> dict[str, list[Value]]:
    """Return the values of each variable by its name, given lists, arrays or text such as "30:35:11"."""
    if not (isinstance(variables, Mapping) and variables):
        raise InputError("A sweep needs a variable and its values, such as pump_mw=1,5,20.")
    grid: dict[str, list[Value]] = {}
    for given, values in variables.items():
        if (name := name_of(given)) in grid:
            raise InputError(f"Two variables are called {name}. Give each a name of its own.")
        try:
            grid[name] = _values(values, text_allowed=name == PREPARE)
        except ValueError as error:
            raise InputError(f"{name}: {error}. {_FORMS}") from None
    if (size := math.prod(map(len, grid.values()))) > MOST_POINTS:
        raise InputError(f"This sweep has {size:,} points, and the limit is {MOST_POINTS:,}.")
    return grid


def check_grid(grid: Mapping[str, Sequence[Value]], model: BenchModel, moved_by_job: Sequence[str]) -> None:
    """Refuse an unknown variable, an element that the job moves, and a value that cannot be set."""
    bench, controls = model.bench, controls_by_role(model.bench)
    standing, set_before = dict.fromkeys(controls, 0.0), set[str]()
    for name, values in grid.items():
        if variable := bench.variables.get(name):
            _check_own(name, variable, values)
            continue
        for value in values:
            for role, wanted in (sent := mount_values(name, value, model, standing)).items():
                if not controls[role].allows(wanted):
                    raise InputError(f"{controls[role].refusal(role, wanted)} Nothing was set.")
        if taken := sorted(sent.keys() & moved_by_job):
            raise InputError(job_sets_it(taken[0]))
        if twice := sorted(set_before & sent.keys()):
            raise InputError(f"Two variables of this sweep would set {twice[0]}. Keep one of them.")
        set_before |= sent.keys()


def job_sets_it(role: str) -> str:
    """Return why an element cannot be swept."""
    return (
        f"This job sets {role} itself, so that cannot be swept. Sweep something else, or choose a job that "
        "leaves it alone, such as monitor."
    )


def mount_values(
    name: str, value: Value, model: BenchModel, standing: Mapping[str, float]
) -> dict[str, float]:
    """Return where to send the mounts, by role, for a variable that is a mount or the prepared state."""
    if name == PREPARE:
        return PreparationModel(model).angles_for(value, standing)
    return {_role_of(name, model.bench): float(value)}


def simulated_shares(bench: Bench, values: Mapping[str, Value]) -> tuple[float, float]:
    """Return the factors by which these values change a dry run's count rate and its Bloch vector."""
    factors = np.ones(2)
    for name, value in values.items():
        if variable := bench.variables.get(name):
            curves = variable.simulated_brightness, variable.simulated_visibility
            factors *= [np.interp(float(value), *np.array(sorted(each)).T) if each else 1 for each in curves]
    return float(factors[0]), float(factors[1])


def _role_of(name: str, bench: Bench) -> str:
    roles = list(mounts_by_role(bench))
    try:
        return role_named(name, roles)
    except InputError:
        known = [*bench.variables, *roles, *([PREPARE] if bench.preparation else [])]
        raise InputError(
            f"This bench has no variable called {name!r}. It can sweep {', '.join(known) or 'nothing'}. To "
            "add a variable, give it a [variables.NAME] table in the bench file."
        ) from None


def _check_own(name: str, variable: Variable, values: Sequence[Value]) -> None:
    low, high = variable.range or (-math.inf, math.inf)
    if outside := [value for value in values if not low <= float(value) <= high]:
        raise InputError(
            f"{name} = {outside[0]} is outside its range, which is {low:g} to {high:g}. Nothing was set."
        )
    target = getattr(variable.driver, "target", None)
    if is_parameter(target) and (validate := getattr(target, "validate", None)):
        try:
            for value in values:
                validate(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} cannot be {value}: {error}. Nothing was set.") from None


def _values(given: Any, text_allowed: bool) -> list[Value]:
    if isinstance(given, str):
        given = _evenly_spaced(given) if ":" in given else given.split(",")
    elif not isinstance(given, Iterable) or getattr(given, "ndim", 1) == 0:
        given = [given[()] if isinstance(given, np.ndarray) else given]
    values: list[Value] = []
    for each in given:
        values.append(_value(each, text_allowed))
        if len(values) > MOST_POINTS:
            raise ValueError(f"the limit is {MOST_POINTS:,} points")
    if not values:
        raise ValueError("there are no values")
    return values


def _evenly_spaced(text: str) -> list[Value]:
    if len(parts := text.split(":")) != 3:
        raise ValueError(f"{text!r} does not have three parts")
    start, stop, count = map(_number, parts)
    if count % 1 or not (2 if start != stop else 1) <= count <= MOST_POINTS:
        raise ValueError(f"the number of values must be whole, from 2 to {MOST_POINTS:,}, not {parts[2]}")
    values = np.linspace(start, stop, int(count))
    if isinstance(start + stop, int) and not np.any(values % 1):
        return list(map(int, values))
    # Rounded, so that 0:1:11 has 0.3 and not 0.30000000000000004.
    places = 13 - math.floor(math.log10(max(abs(start), abs(stop)) or 1))
    return [round(value, places) + 0.0 for value in values.tolist()]


def _value(given: Any, text_allowed: bool) -> Value:
    try:
        return _number(given)
    except ValueError:
        if not text_allowed:
            raise
    is_vector = isinstance(given, Iterable) and not isinstance(given, str)
    return ",".join(map(str, given)) if is_vector else str(given).strip()


def _number(given: Any) -> int | float:
    """Whole numbers stay whole, since some instruments take no others."""
    if isinstance(given, str | numbers.Real) and not isinstance(given, bool):
        with suppress(ValueError, OverflowError):
            number = float(given.replace("−", "-") if isinstance(given, str) else given)
            if math.isfinite(number):
                return int(number) if re.fullmatch(r"\s*[-+−]?\d{1,15}\s*", str(given)) else number
    raise ValueError(f"{given!r} is not a number")

"""The few figures by which a result of any experiment is compared with others of its kind."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from labctl.analysis.fringes import ScanResult
from labctl.analysis.measurement import Measurement
from labctl.analysis.optics.result import CalibrationResult
from labctl.analysis.optics.wording import parameter_rows
from labctl.analysis.partial_result import PartialResult
from labctl.analysis.result import Result
from labctl.base.formatting import BLOCH_NAMES, QUANTITY_NAMES, state_name, with_error

_KINDS = {
    "bell": "Bell tests",
    "scan": "Fringes",
    "monitor": "Count rates",
    "calibration": "Calibrations",
    "track": "Tracking",
    "compensate": "Compensation",
    "process": "Processes",
}
_SUMMARY_ROWS = 2
_TITLES = {name: QUANTITY_NAMES[name] for name in ("fidelity", "purity", "concurrence")} | {"s": "S"}


class Headline(NamedTuple):
    """A figure with its error. Figures of the same title can be compared."""

    title: str
    value: float
    std: float

    @property
    def text(self) -> str:
        """The figure as a table shows it."""
        return with_error(self.value, self.std, "+" if self.title in BLOCH_NAMES else "")


def kind_of(measurement: Measurement[Any]) -> str:
    """Return the heading under which a measurement is listed."""
    result, header = measurement.result, measurement.header
    if isinstance(result, Result):
        return "One photon" if result.arms == 1 else "Photon pairs"
    name: str = header.experiment if header else result.kind
    return _KINDS.get(name, name.capitalize())


def headlines(result: Any) -> list[Headline]:
    """Return a result's main figures. They are read from its JSON, whose keys all experiments share."""
    content = result.to_dict()
    found = list(_bloch(content))
    for name in _TITLES:
        if content.get(name) is not None and (std := content.get(f"{name}_std")) is not None:
            words = _title(name, result, content)
            found.append(Headline(words, content[name], std))
    for each in result.fringes if isinstance(result, ScanResult) else ():
        title = f"Visibility {each.name}".strip()
        found.append(Headline(title, each.visibility, each.visibility_std))
    return [each for each in found if math.isfinite(each.value + each.std)]


def bounds_of(result: PartialResult) -> dict[str, str]:
    """Return by title the range of each figure that a bench without a QWP can only narrow down."""
    content = result.to_dict()
    return {
        _title(
            name, result, content
        ): f"{math.floor(1e3 * low) / 1e3:.3f} to {math.ceil(1e3 * high) / 1e3:.3f}"
        for name, (low, high) in result.bounds.items()
    }


def summary_of(result: Any) -> str:
    """Return a line about a result that has no such figures, or nothing if there is nothing to say."""
    if isinstance(result, CalibrationResult):
        rows = parameter_rows(result.arms[0])[:1] if result.arms else []
    else:
        rows = [(name, str(text)) for name, text in result.rows if name]
    return "; ".join(f"{name}: {text}" for name, text in rows[:_SUMMARY_ROWS] if "\n" not in text)


def _bloch(content: dict[str, Any]) -> Iterator[Headline]:
    values, errors = content.get("bloch") or (), content.get("bloch_std") or ()
    if len(values) == len(errors) == len(BLOCH_NAMES):
        rows = zip(BLOCH_NAMES, values, errors, strict=True)
        yield from (Headline(*row) for row in rows if row[1] is not None)


def _title(name: str, result: Any, content: dict[str, Any]) -> str:
    """Name a fidelity's target too, so that fidelities to different states never share a column."""
    if name != "fidelity":
        return _TITLES[name]
    target = content.get("target", getattr(result, "target", None))
    if isinstance(target, list) and all(isinstance(each, float) for each in target):
        target = ",".join(f"{each:z.3g}" for each in target)
    return f"Fidelity to {state_name(target)}"

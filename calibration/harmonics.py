"""Functions of a mount's reading that repeat with each turn, as short Fourier series."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibration.arrays import plain


@dataclass(frozen=True)
class Harmonic:
    """The term ``cos × cos(order × reading) + sin × sin(order × reading)``."""

    order: int
    cos: float = 0.0
    sin: float = 0.0


Series = tuple[Harmonic, ...]


def evaluate(series: Series, reading_deg: Any) -> Any:
    """Return the sum of the terms at a reading, or at an array of them."""
    cos, sin = (np.cos, np.sin) if isinstance(reading_deg, np.ndarray) else (math.cos, math.sin)
    total = 0.0
    for term in series:
        phase = reading_deg * (term.order * math.pi / 180)
        total = total + term.cos * cos(phase) + term.sin * sin(phase)
    return total


def series_parameters(series: Series, pattern: str) -> dict[str, float]:
    """Return the coefficients, named by filling a pattern with cos1, sin1, cos2 and so on."""
    return {
        pattern.format(f"{part}{term.order}"): getattr(term, part)
        for term in series
        for part in ("cos", "sin")
    }


def changed_series(series: Series, pattern: str, changes: Mapping[str, Any]) -> Series:
    """Return the same terms, with those coefficients that `changes` names."""
    values = [plain(changes.get(name, value)) for name, value in series_parameters(series, pattern).items()]
    return tuple(Harmonic(term.order, *values[2 * i : 2 * i + 2]) for i, term in enumerate(series))


def series_fault(series: Series, largest: float) -> str | None:
    """Say what makes a series unusable, if anything."""
    orders = [term.order for term in series]
    if len(set(orders)) < len(orders) or min(orders, default=1) < 1:
        return "must list each order once, from 1 up"
    if sum(math.hypot(term.cos, term.sin) for term in series) >= largest:
        return f"must have amplitudes that add up to less than {largest:g}"
    return None

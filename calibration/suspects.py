"""The flaws of a rough bench that a sweep can reveal, and how each would move its readings.

The usual sizes come from the data sheets of small rotation mounts. They are only the middles of wide priors.
"""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from calibration.arrays import Floats
from calibration.elements import ElementName
from calibration.evidence import Effect
from calibration.readings import Readings
from calibration.scatter import flicker_covariance, flicker_variance

Kind = Literal["angle", "coupling", "backlash", "landing", "throughput", "flicker", "creep"]

FLICKER_TIMES_S = 2.0 ** np.arange(-1, 10)
_ORDINARY_ODDS = 0.3
"""On a bench that is rough at all, an ordinary flaw is kept unless the data speak against it."""
_UNUSUAL_ODDS = 15.0
_ORDINARY_ORDERS = (1, 2)
_HIGHER_ANGLE_ORDERS = range(3, 25)
_FIRST_FINE_ORDER = 9
_HIGHER_COUPLING_ORDERS = (3, 4)


class Suspect(NamedTuple):
    """A flaw of one size in some mounts. A periodic one has an `order`: its repeats in a turn."""

    kind: Kind
    mounts: tuple[ElementName, ...]
    order: int
    effect: Effect

    @property
    def ordinary(self) -> bool:
        """Whether a rough bench is expected to have it."""
        return self.effect.least_odds < 1

    @property
    def fine(self) -> bool:
        """Whether it is one of the many high harmonics, any of which would also show as landing scatter."""
        return self.order >= _FIRST_FINE_ORDER


def suspects(readings: Readings, turns: dict[ElementName, Floats], gains: Floats) -> Iterator[Suspect]:
    """Yield the flaws that these readings could show.

    There is one residual for each lit gate. `turns` says how it changes for each degree that a mount turns
    further, and the (gates, ports) `gains` how it changes with the relative light at each detector.
    """
    lit, mounts = readings.lit, tuple(turns)
    angles_rad = {name: np.radians(readings.angles_deg[name][lit]) for name in mounts}

    def suspect(
        kind: Kind,
        own: Sequence[ElementName],
        columns: Sequence[Floats],
        size: float,
        odds: float,
        order: int = 0,
    ) -> Suspect:
        return Suspect(kind, tuple(own), order, Effect([np.column_stack(columns)], size, odds))

    def waves(name: ElementName, order: int, response: Floats) -> list[Floats]:
        return [response * wave(order * angles_rad[name]) for wave in (np.cos, np.sin)]

    def angle(own: Sequence[ElementName], order: int, size_deg: float, odds: float) -> Suspect:
        columns = [column for name in own for column in waves(name, order, turns[name])]
        return suspect("angle", own, columns, size_deg, odds, order)

    def coupling(own: Sequence[ElementName], order: int, size: float, odds: float) -> Suspect:
        columns = [column for name in own for port in gains.T for column in waves(name, order, port)]
        return suspect("coupling", own, columns, size, odds, order)

    def landing(own: Sequence[ElementName], odds: float) -> Suspect:
        spread = np.linalg.norm([turns[name] for name in own], axis=0)
        return suspect("landing", own, [np.diag(spread)], 0.02, odds)

    unnormalised = readings.ports == 1 and not readings.heralded
    if unnormalised and readings.times_s is not None:
        yield Suspect("flicker", (), 0, flicker(readings, gains[:, 0]))
    yield landing(mounts, _ORDINARY_ODDS)
    yield suspect("throughput", (), [np.diag(np.linalg.norm(gains, axis=1))], 0.003, 3.0)
    for order in _ORDINARY_ORDERS:
        yield angle(mounts, order, 0.08, _ORDINARY_ODDS)
        yield coupling(mounts, order, 0.008 / order, _ORDINARY_ODDS)
    for name, travels_deg in zip(mounts, readings.travels_deg[:, lit], strict=True):
        if travels_deg.any():
            yield suspect("backlash", [name], [-turns[name] * np.sign(travels_deg) / 2], 0.08, 1.5)
        if len(mounts) > 1:
            yield landing([name], _UNUSUAL_ODDS)
        for order in _HIGHER_ANGLE_ORDERS:
            yield angle([name], order, 0.04, _UNUSUAL_ODDS / (3 if order < 5 else 1))
        for order in _HIGHER_COUPLING_ORDERS:
            yield coupling([name], order, 0.004, _UNUSUAL_ODDS)
        if readings.times_s is not None:
            creeping = turns[name][:, None] * _progress(readings)
            yield suspect("creep", [name], [creeping], 0.05, _ORDINARY_ODDS)


def flicker(readings: Readings, gains: Floats) -> Effect:
    """Return the effect of a flickering source on the lit gates, with a shape for each correlation time."""
    assert readings.times_s is not None
    lit = readings.lit
    times_s, seconds, sweeps = readings.times_s[lit], readings.seconds[lit], readings.sweep_index[lit]
    shapes = []
    for correlation_s in FLICKER_TIMES_S:
        covariance = flicker_covariance(times_s[:, None] - times_s, seconds, seconds.T, correlation_s)
        covariance *= sweeps[:, None] == sweeps
        np.fill_diagonal(covariance, flicker_variance(seconds[:, 0], correlation_s) + 1e-6)
        variances, directions = np.linalg.eigh(covariance)
        shapes.append(gains[:, None] * directions * np.sqrt(variances.clip(min=0)))
    return Effect(shapes, 0.01, _ORDINARY_ODDS)


def _progress(readings: Readings) -> Floats:
    """Return a column for each sweep, which rises from −1 to 0 during it.

    The fitted zeros are thus those at the end of the last sweep, which are the best guess for later runs.
    """
    assert readings.times_s is not None
    times_s, sweeps = readings.times_s[readings.lit], readings.sweep_index[readings.lit]
    columns = []
    for sweep in np.unique(sweeps):
        own_s = times_s[sweeps == sweep]
        during = (times_s - own_s.max()) / max(np.ptp(own_s), 1e-9)
        columns.append(np.where(sweeps == sweep, during, -1.0 * (sweeps < sweep)))
    return np.column_stack(columns)

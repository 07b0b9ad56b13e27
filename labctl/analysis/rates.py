"""Count rates, accidentals and heralding efficiencies: what one watches while aligning."""

import math
from typing import Any, NamedTuple

import numpy as np

from labctl.analysis.runs import RunResult, record_notes
from labctl.base.arrays import Floats
from labctl.base.formatting import error_key, with_error
from labctl.bench.fields import counts_field, power_fields
from labctl.bench.model import BenchModel, Fields
from labctl.records.run import Run

RATE, POWER, SHARE = "/s", "W", "%"
_PREFIXES = (("", 1.0), ("m", 1e-3), ("µ", 1e-6), ("n", 1e-9), ("p", 1e-12))


class Series(NamedTuple):
    """One figure over some gates. It is a ratio, so that gates are pooled by adding up each part."""

    key: str
    """The key of the JSON that holds it."""
    name: str | None
    """Its name under that key, if the key holds several."""
    label: str
    unit: str
    amount: Floats
    per: Floats
    """Seconds, or for an efficiency the heralds."""
    variance: Floats
    """Of the amount."""

    @property
    def mean(self) -> float | None:
        """The figure over all the gates, if there is anything to divide by."""
        return float(self.amount.sum() / total) if (total := self.per.sum()) > 0 else None

    @property
    def std(self) -> float | None:
        """The standard error of the mean, from counting noise or a meter's noise alone."""
        return float(math.sqrt(self.variance.sum()) / total) if (total := self.per.sum()) > 0 else None

    def scaled(self) -> tuple[float, str]:
        """Return the size of the unit in which people read the figure, and that unit."""
        if self.unit == POWER:
            watts = abs(self.mean or 0.0)
            prefix, size = next((each for each in _PREFIXES if watts >= each[1]), _PREFIXES[-1])
            return size, prefix + POWER
        return 0.01 if self.unit == SHARE else 1.0, self.unit


def rate_series(model: BenchModel, trials: Fields) -> list[Series]:
    """Return every figure that the bench gives, for one trial or many, with the most telling ones first."""

    def column(field: str) -> Floats:
        return np.atleast_1d(np.asarray(trials[field], float))

    seconds, wiring = column("seconds"), model.bench.wiring

    def rate(key: str, name: str | None, label: str, counts: Floats) -> Series:
        return Series(key, name, label, RATE, counts, seconds, counts)

    if model.analogue:
        readings = {each: [column(name) * seconds for name in power_fields(each)] for each in wiring.channels}
        return [
            Series("powers_w", str(channel), f"Power {channel}", POWER, joules, seconds, std_j**2)
            for channel, (joules, std_j) in readings.items()
        ]
    singles = {channel: column(counts_field(channel)) for channel in wiring.channels}
    by_channel = [rate("rates_hz", str(each), f"Singles {each}", counts) for each, counts in singles.items()]
    if not wiring.pairs:
        return by_channel
    pairs = {(a, b): column(counts_field((a, b))) for a, b in wiring.pairs}
    by_pair = [rate("rates_hz", f"{a}_{b}", f"Coincidences {a}&{b}", each) for (a, b), each in pairs.items()]
    total, chance = np.sum(list(pairs.values()), axis=0), model.observations(trials).background.sum(axis=1)
    accidentals = Series("accidentals_hz", None, "Accidentals", RATE, chance, seconds, 0 * chance)
    efficiencies = [
        _efficiency(name, label, total, chance, heralds)
        for name, label, heralds in _heralds(model, singles, seconds)
    ]
    if len(pairs) == 1:
        return [*by_pair, *efficiencies, *by_channel, accidentals]
    coincidences = rate("coincidences_hz", None, "Coincidences", total)
    return [coincidences, *efficiencies, accidentals, *by_channel, *by_pair]


def _heralds(model: BenchModel, singles: dict[int, Floats], seconds: Floats) -> list[tuple[str, str, Floats]]:
    """Return for each arm the clicks that announce a photon in it, less any dark counts that are known."""
    if (herald := model.bench.counter.herald) is not None:
        return [("arm1", "Heralding efficiency", singles[herald])]
    first, second = (
        np.sum(
            [singles[c] - dark_hz * seconds for c, dark_hz in zip(arm.channels, own.dark_hz, strict=False)], 0
        )
        for arm, own in zip(model.bench.arm, model.analysers, strict=True)
    )
    return [("arm1", "Heralding, arm 1", second), ("arm2", "Heralding, arm 2", first)]


def _efficiency(name: str, label: str, coincidences: Floats, chance: Floats, heralds: Floats) -> Series:
    """Return Klyshko's efficiency. Each herald has a partner or has none, so its noise is binomial."""
    missed = np.clip(1 - coincidences / np.maximum(heralds, 1.0), 0.0, 1.0)
    return Series(
        "heralding_efficiency", name, label, SHARE, coincidences - chance, heralds, coincidences * missed
    )


def as_values(series: list[Series], part: str = "mean") -> dict[str, Any]:
    """Return the mean or the std of each figure, as the JSON holds them."""
    values: dict[str, Any] = {"rates_hz": {}}
    for each in series:
        if each.name is None:
            values[each.key] = getattr(each, part)
        else:
            values.setdefault(each.key, {})[each.name] = getattr(each, part)
    return values


def in_digits(series: Series) -> tuple[str, str]:
    """Write a figure without its error, and return its unit too."""
    size, unit = series.scaled()
    if (mean := series.mean) is None:
        return "-", unit
    value = mean / size
    if series.unit == POWER:
        return f"{value:z.{3 if abs(value) < 10 else 2 if abs(value) < 100 else 1}f}", unit
    return f"{value:z,.{1 if series.unit == SHARE or 0 < value < 100 else 0}f}", unit


class RatesResult(RunResult):
    """The mean of each figure over a run. Those that the bench does not give are empty, or None."""

    def __init__(self, run: Run) -> None:
        self.series = rate_series(run.model, run.trials)
        """Each figure, gate by gate."""
        means = as_values(self.series)
        self.rates_hz: dict[str, float | None] = means["rates_hz"]
        """Of each channel, as "1", and of each pair's coincidences, as "1_3"."""
        self.powers_w: dict[str, float | None] = means.get("powers_w", {})
        self.coincidences_hz = _of_all_pairs(means)
        self.accidentals_hz: float | None = means.get("accidentals_hz")
        self.heralding_efficiency: dict[str, float | None] = means.get("heralding_efficiency", {})
        """Of "arm1" and "arm2": true coincidences over the singles on the other side."""
        stds = as_values(self.series, "std")
        self.rates_std_hz: dict[str, float | None] = stds["rates_hz"]
        self.powers_std_w: dict[str, float | None] = stds.get("powers_w", {})
        self.coincidences_std_hz = _of_all_pairs(stds)
        self.heralding_efficiency_std: dict[str, float | None] = stds.get("heralding_efficiency", {})
        measured = ("rates_hz", "powers_w", "coincidences_hz", "heralding_efficiency")
        keys = (*measured, *map(error_key, measured), "accidentals_hz")
        rows = [(each.label, _with_unit(each)) for each in self.series if each.mean is not None]
        super().__init__(run, {key: getattr(self, key) for key in keys}, [*rows, ("", "")])
        self.notes = _notes(run)  # those on a state's error bars do not apply


def _of_all_pairs(values: dict[str, Any]) -> float | None:
    """Return the figure for all coincidences together, which has no series of its own for a single pair."""
    pairs = (value for name, value in values["rates_hz"].items() if "_" in name)
    total: float | None = values.get("coincidences_hz", next(pairs, None))
    return total


def _with_unit(series: Series) -> str:
    size, unit = series.scaled()
    if series.mean is None or not series.std:
        return " ".join(in_digits(series))
    if series.unit == RATE and series.std >= 10:
        return f"{series.mean:,.0f} ± {series.std:,.0f} {unit}"
    return f"{with_error(series.mean / size, series.std / size)} {unit}"


def _notes(run: Run) -> list[str]:
    bench = run.model.bench
    notes = ["These are means over the whole run. Their error bars leave out any change of the light."]
    if bench.wiring.pairs and any(arm.reflected is None for arm in bench.arm):
        notes.append(
            "The heralding efficiency of an arm with one detector includes what its analyser blocks."
        )
    return notes + record_notes(run)
